"""Say where the year stands: what the archive holds, what is stale, and what comes next."""

import json
from collections.abc import Iterator
from dataclasses import dataclass
from os import PathLike

import polars as pl

from industrial_sae.archives.entries import RESTORE, Archive, Entry
from industrial_sae.archives.periods import (
    Period,
    descends,
    keys_of,
    period_of,
    periods_of,
    withdrawn,
)
from industrial_sae.archives.runs import SURVEY, entry_of, estimation_digest, lost_corrections
from industrial_sae.display.text import Page, Printable, quoted
from industrial_sae.errors import Fault, listed
from industrial_sae.reading.periods import period_key
from industrial_sae.runs.store.folder import problem_of
from industrial_sae.settings.base import LABELS, PREVIOUS
from industrial_sae.support.threads import in_parallel
from industrial_sae.support.writing import sha256_of

COLUMNS = {"number": pl.Int64} | dict.fromkeys(
    ("period", "kind", "about", "when", "who", "reason", "folder"), pl.String
)
RUN, PUBLISH = "industrial-sae run survey.toml", "industrial-sae publish"


@dataclass(frozen=True, repr=False, eq=False)
class Status(Printable):
    """A status says where an archive's periods stand.

    ``entries`` has a row for each plan, run, release and withdrawal. ``stale`` says what is out of
    date, and ``damage`` which files do not match their hashes. ``next`` is the command to give
    next, and ``key`` is the key's file, if there is one.
    """

    entries: pl.DataFrame
    stale: list[str]
    damage: list[str]
    next: str | None
    key: str | None

    def page(self) -> Page:
        """Lay the status out as text for the terminal."""
        page, shown = Page(), self.entries.drop("folder").cast(pl.String).fill_null("")
        shown = shown.with_columns(pl.col("when").str.head(16).str.replace("T", " "))
        page.table(shown.rename({"when": "when, UTC"}).columns, shown.rows(), text=range(1, 7))
        page.say(f"\nThe key is {self.key}." if self.key else "")
        for line in self.stale:
            page.say(f"stale: {line}")
        for line in self.damage:
            page.say(f"error: {line}")
        page.say(RESTORE if self.damage else "Every file matches its hash.")
        if not self.damage:
            page.say(f"Next: {self.next or 'nothing, until a correction or the next period.'}")
        return page

    def to_json(self) -> str:
        """Return the status as JSON, for programs."""
        return json.dumps(vars(self) | {"entries": self.entries.to_dicts()}, indent=2)


def status(archive: str | PathLike[str], period: str | None = None) -> Status:
    """Tell where an archive's periods stand, and check it against its hashes.

    ``archive`` is its folder. ``period`` is the one in hand, by default the latest.

    >>> import tempfile
    >>> import industrial_sae as sae
    >>> survey = sae.synthetic_survey(600)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     run = sae.estimate(survey.directory, survey.sample, period=2003, archive=folder)
    ...     sae.status(folder).next
    'industrial-sae publish'
    """
    kept = Archive(archive)
    periods = periods_of(kept)
    now = period_of(kept, period) if period or not periods else periods[-1]
    stale = [step for one in periods for step in _stale(kept, one, one.name == now.name)]
    commands = [command for _, command in stale if command]
    if not now.runs:
        commands.append(RUN)
    elif not now.releases:
        commands.append(PUBLISH)
    gone = withdrawn(kept)
    rows = [
        (
            *(entry.number, entry.period, entry.kind),
            "withdrawn" if entry.number in gone else _about(kept, entry),
            *(entry.when, entry.who, entry.reason, str(entry.folder)),
        )
        for entry in sorted(kept.entries, key=lambda one: period_key(one.period or "")[:2])
    ]
    return Status(
        pl.DataFrame(rows, COLUMNS, orient="row"),
        [text for text, _ in stale],
        [f"{fault.source}: {fault.problem}" for fault in (*kept.faults, *_changed_files(kept))],
        commands[0] if commands else None,
        next((str(path) for _, path in keys_of(kept)), None),
    )


def _changed_files(archive: Archive) -> list[Fault]:
    files = [(one.folder / name, sha) for one in archive.entries for name, sha in one.files.items()]
    problems = in_parallel(lambda file: problem_of(*file), files)
    return [
        Fault(str(path), problem, RESTORE)
        for (path, _), problem in zip(files, problems, strict=True)
        if problem
    ]


def _about(archive: Archive, entry: Entry) -> str:
    """Say in a few words what an entry is to the others."""
    facts, words = entry.facts, list[str]()

    def run(text: str, run_id: str | None) -> list[str]:
        return [f"{text} run {other.number}"] if (other := entry_of(archive, run_id)) else []

    if entry.kind == "run":
        words += run("corrects", facts["parents"][-1]) if facts["parents"] else []
        words += run("linked to", facts[PREVIOUS])
        words += ["the latest"] * (period_of(archive, entry.period).latest == entry)
    elif entry.kind == "release":
        words += [f"by {listed(facts['by'])}" if facts["by"] else facts["status"]]
        words += [facts["settings"]["protection"], *run("of", facts["run"])]
    elif entry.kind == "withdrawal":
        words += [f"of entry {facts['withdraws']}"]
    return ", ".join(filter(None, words + ["brought in"] * (entry.command == "archive")))


def _stale(archive: Archive, period: Period, is_now: bool) -> Iterator[tuple[str, str | None]]:
    """Yield what is out of date in a period, each with the command that mends it."""
    if not (latest := period.latest):
        return
    again = RUN if is_now else None
    if is_now and (changed := _changed_inputs(archive, period, latest)):
        caution = " A new run needs its corrections again." * bool(latest.facts["parents"])
        yield f"{listed(changed)} changed since {latest} was made.{caution}", again
    linked = entry_of(archive, latest.facts[PREVIOUS])
    if linked and (final := period_of(archive, linked.period).final) and final != linked:
        text = f"{linked.period} was revised in run {final.number}, after {latest} was linked"
        yield f"{text} to it.", again
    for run in lost_corrections(period, latest):
        yield (
            f"{latest}, the latest, lacks the corrections of run {run.number}. Make them again,"
            " or withdraw one of the two.",
            None,
        )
    if period.releases and period.published != latest:
        name = period.name if period.name and period.name[:2].isdigit() else latest.path
        command = PUBLISH if is_now else f"{PUBLISH} {quoted(name)}"
        yield f"{latest} is newer than its period's last release.", command
    elif is_now:
        last = {tuple(one.facts["by"]): one for one in period.releases}
        for by, release in last.items():
            if release.facts["run"] != latest.facts["id"]:
                table = f"table by {listed(by)}" if by else "yearbook"
                yield f"The {table} was last published from an earlier run, in {release}.", None


def _changed_inputs(archive: Archive, period: Period, latest: Entry) -> list[str]:
    """Name the files behind a run that now hold what neither it nor its corrections read.

    Labels and the settings of publish change no estimate.
    """
    chain = [run for run in period.runs if descends(latest, run)]
    read = {source["sha256"] for run in chain for source in run.inputs.values()}
    return [
        str(source["name"])
        for run in chain
        if not run.facts["parents"]
        for role, source in run.inputs.items()
        if source["path"]
        and role != LABELS
        and (path := archive.root / source["path"]).is_file()
        and sha256_of(path) not in read
        and (role != SURVEY or estimation_digest(path) != run.facts.get("estimation"))
    ]
