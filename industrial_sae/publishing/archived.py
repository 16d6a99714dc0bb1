"""What an archive tells publish of the past, and what it keeps of each release."""

import shutil
from collections.abc import Sequence
from dataclasses import replace
from itertools import filterfalse
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import polars as pl

from industrial_sae.archives.entries import CONTENT, Archive, Draft, Entry, copy_out, say
from industrial_sae.archives.periods import keys_of, period_of, periods_before, standing, withdrawn
from industrial_sae.archives.runs import add_run, entry_of, manifest_of
from industrial_sae.confidentiality.key import RESTORE, open_key
from industrial_sae.errors import Fault, InputError, counted, listed
from industrial_sae.inputs.auxiliary.groups import open_groups
from industrial_sae.publishing.figures.noisy import DANGER
from industrial_sae.publishing.released.folders import Origin, Released, digests_in, read_released
from industrial_sae.reading.table import Findings, Source
from industrial_sae.reading.values.keys import match_names
from industrial_sae.runs.record import RunRecord, RunSource
from industrial_sae.runs.store.folder import MANIFEST, opened
from industrial_sae.settings.base import validated
from industrial_sae.settings.publishing import PublishSettings
from industrial_sae.support.writing import sha256_of

# A period keeps these from one release to the next, and hands the first two on to the next period.
OF_OFFICE = ("protection", "p_percent")
OF_PERIOD = (
    *OF_OFFICE,
    *("min_enterprises", "controls_public", "same_cells", "waivers", "placeholders", "not_owners"),
)
GROUPS = "groups"


class Past(NamedTuple):
    """Every release that there has been, and the runs that may lie behind them."""

    released: list[Released]
    runs: list[Path]


def bring_in_named(
    archive: Archive, run: RunSource, earlier: Sequence[RunSource], settings: dict[str, Any]
) -> Entry:
    """Add to a held archive the run, and all that was named by hand, so it is never forgotten."""
    own = add_run(run, archive, "archive")
    known = {source["name"] for entry in archive.entries for source in entry.inputs.values()}

    def has_gone(source: RunSource) -> bool:
        """A run's own settings may still name the original of what was brought in."""
        return (
            not isinstance(source, RunRecord) and str(source) in known and not Path(source).exists()
        )

    for source in filterfalse(has_gone, (*earlier, *named_releases(settings))):
        if isinstance(source, RunRecord) or source in earlier or (Path(source) / MANIFEST).exists():
            add_run(source, archive, "archive")
        else:
            add_release(Path(source), archive)
    if (key := settings.get("key")) and not has_gone(key):
        add_key(Path(key), archive)
    return own


def named_releases(settings: dict[str, Any]) -> list[RunSource]:
    """List what ``released`` names, which may be one thing or several."""
    named = settings.get("released") or []
    return list(named) if isinstance(named, list | tuple) else [named]


def add_release(
    folder: Path, archive: Archive, reason: str | None = None, period: str | None = None
) -> Entry:
    """Copy a public folder into a held archive, unless it stands there already."""
    if entry := release_in(archive, folder):
        return entry
    latest = read_released(folder)[0]
    run = entry_of(archive, latest.origin.run)
    period = latest.period or period or (run.period if run else None)
    with archive.adding("release", period, "archive", reason) as draft:
        copy_out(folder, draft.path)
        draft.inputs = {"folder": {"name": str(folder), "sha256": None}}
        by = () if latest.axes.is_yearbook else latest.axes.names
        describe(
            draft,
            latest.origin,
            by,
            {"protection": "noise" if latest.origin.key else "suppression"},
        )
    say(f"Kept {folder} in the archive as {archive.entries[-1]}.")
    return archive.entries[-1]


def release_in(archive: Archive, folder: Path) -> Entry | None:
    """Return the standing release of which a public folder is a copy."""
    book = folder / "tables.xlsx"
    digest, name = book.is_file() and sha256_of(book), f"{CONTENT['release']}/{book.name}"
    same = [entry for entry in standing(archive, "release") if entry.files[name] == digest]
    return same[-1] if same and digests_in(same[-1].path) == digests_in(folder) else None


def describe(draft: Draft, origin: Origin, by: Sequence[str], settings: dict[str, Any]) -> None:
    """Set down what later commands need to know of a release, without opening it."""
    draft.facts = {
        "run": origin.run,
        "status": origin.status,
        "by": list(by),
        "revises": len(origin.after),
        "is_blurred": bool(origin.blur),
        "settings": settings,
    }


def add_key(path: Path, archive: Archive, reason: str | None = None) -> None:
    """Take an office's key into a held archive, if it is its first or a later state of that."""
    if not path.is_file():
        remedy = "Check the path, or leave it out: the archive keeps the key."
        raise InputError(Fault(str(path), "does not exist", remedy))
    given, own = open_key(path), next((open_key(file) for _, file in keys_of(archive)), None)
    if own and set(given.editions) <= set(own.editions):
        return
    if own and not set(own.editions) <= set(given.editions):
        remedy = "Leave it out. With two keys, each firm would be published with two noises."
        raise InputError(Fault(str(path), f"is not the archive's key, {own.path}", remedy))
    with archive.adding("key", None, "archive", reason) as draft:
        shutil.copyfile(path, draft.path)
        draft.inputs = {"key": {"name": str(path), "sha256": None}}
    say(f"Kept {path} in the archive as {archive.entries[-1]}.")


def settings_for(
    archive: Archive, period: str | None, stored: dict[str, Any], given: dict[str, Any]
) -> dict[str, Any]:
    """Return the settings of a release: those ``given``, the period's, and then the run's own."""
    releases = period_of(archive, period).releases
    last = [release for one in periods_before(archive, period) for release in one.releases][-1:]
    handed = {n: v for one in last for n, v in one.facts["settings"].items() if n in OF_OFFICE}
    kept = {name: value for one in releases for name, value in one.facts["settings"].items()}
    settings = handed | stored | kept | given
    settings = {name: value for name, value in settings.items() if name not in ("released", "key")}
    asked = validated(PublishSettings, settings)
    dangers = {
        "protection": DANGER,
        "p_percent": "Two amounts of doubt on one firm would narrow its figure down.",
        "controls_public": "What is public stays so." * kept.get("controls_public", False),
    }
    for name, danger in dangers.items():
        if danger and name in kept and getattr(asked, name) != kept[name]:
            problem = f"was {kept[name]} in {releases[-1]}, and must stay so"
            remedy = (
                f"{danger} If that release was never made public, withdraw it first: industrial-sae"
                f" archive --withdraw {releases[-1].number} --reason TEXT"
            )
            raise InputError(Fault(name, problem, remedy))
    # A waiver that was used cannot be taken back, so a new one adds to the period's.
    return settings | {"waivers": list(dict.fromkeys([*kept.get("waivers", ()), *asked.waivers]))}


def lend_key(archive: Archive, draft: Draft, asked: PublishSettings) -> Path | None:
    """Put the key into a release's draft, where it may grow, and return its place if it has one."""
    gone, path = withdrawn(archive), draft.folder / CONTENT["key"]
    # Only a withdrawn draft's key may be passed over, to try another p.
    usable = (
        file
        for entry, file in keys_of(archive)
        if entry.number not in gone or open_key(file).p_percent == asked.p_percent
    )
    if file := next(usable, None):
        shutil.copyfile(file, path)
        return path
    releases = standing(archive, "release")
    if asked.protection != "noise":
        return None
    if noisy := [one for one in releases if one.facts["settings"]["protection"] == "noise"]:
        remedy = f"Bring it in with: industrial-sae archive FILE. {RESTORE}"
        raise InputError(Fault(str(archive.root), f"lacks the key of {noisy[0]}", remedy))
    return path


def drop_unchanged_key(archive: Archive, draft: Draft) -> None:
    """Keep a release's copy of the key only if the key is new or has grown."""
    path = draft.folder / CONTENT["key"]
    last = next(
        (file for entry, file in keys_of(archive) if entry.number not in withdrawn(archive)), None
    )
    if path.exists() and last and last.read_bytes() == path.read_bytes():
        path.unlink()


def earlier_runs(
    archive: Archive, run: Entry, asked: PublishSettings, named: Sequence[RunSource]
) -> Sequence[RunSource]:
    """List the earlier periods' published runs that may stand beside this one, or those named."""
    runs, left_out = [], list[str]()
    periods = [] if asked.by or named else periods_before(archive, run.period)
    variables = _variables(run) if periods else []
    for period in periods:
        then, shown = [one.facts for one in period.releases], period.published
        if not then:
            why = "was never published"
        elif not shown or not manifest_of(shown.path)["settings"].get("period"):
            why = "has no run that is known to be behind its release"
        elif then[-1]["settings"]["protection"] != asked.protection:
            why = "has another protection"
        elif any(
            one["is_blurred"] and one["settings"].get("p_percent") not in (None, asked.p_percent)
            for one in then
        ):
            why = "has another p"
        elif not any(match_names(variables, _variables(shown))):
            why = "has other variables"
        else:
            runs.append(shown)
            continue
        left_out.append(f" {period.name} {why}, and is left out.")
    count, names = len(standing(archive, "release")), [str(one.period) for one in runs]
    say(
        f"From the archive: {counted(count, 'release')} to protect against"
        f"{f', and {listed(names)} to show' * bool(names)}; {asked.protection}, with a p of"
        f" {asked.p_percent:g}%.{''.join(left_out)}"
    )
    return named or [one.path for one in runs]


def _variables(run: Entry) -> list[str]:
    with (run.path / "estimates.parquet").open("rb") as file:
        return pl.read_parquet(file, columns=["variable"])["variable"].unique().to_list()


def past_of(archive: Archive) -> Past:
    """Read every release that was not withdrawn."""
    released, entries = list[Released](), standing(archive, "release")
    for entry in sorted(entries, key=lambda entry: entry.facts["revises"]):
        latest, *earlier = read_released(entry.path)
        files = [entry.folder / name for name in entry.files if name.startswith(GROUPS)]
        run, groups = entry_of(archive, entry.facts["run"]), None
        if files and run:
            reading = opened(run.path, ()).settings.with_reading({})
            groups = open_groups(files[0], reading, Findings())
        latest = replace(latest, period=latest.period or entry.period)
        released += [replace(one, groups=groups) for one in (latest, *earlier)]
    behind = {entry.facts["run"] for entry in entries}
    runs = [entry for entry in archive.entries if entry.kind == "run"]
    runs.sort(key=lambda run: run.facts["id"] not in behind)
    return Past(released, [run.path for run in runs])


def keep_groups(draft: Draft, groups: "Source | None") -> None:
    """Keep a table of groups with its release, since a public folder cannot list its ids."""
    if isinstance(groups, str | PathLike):
        shutil.copyfile(groups, draft.folder / f"{GROUPS}{''.join(Path(groups).suffixes[-2:])}")
        draft.inputs[GROUPS] = {"name": str(groups), "sha256": sha256_of(Path(groups))}
    elif groups is not None:
        table = groups.lazy().collect() if isinstance(groups, pl.LazyFrame) else groups
        pl.DataFrame(table).write_parquet(draft.folder / f"{GROUPS}.parquet")


def last_yearbook(archive: Archive, run: RunSource) -> tuple[RunSource, Path]:
    """Return the last yearbook of a run's period, and the run behind it."""
    archive.require_whole()
    manifest = manifest_of(run)
    entry = entry_of(archive, manifest["id"])
    period = period_of(archive, entry.period if entry else manifest["settings"].get("period"))
    if not (releases := [release for release in period.releases if not release.facts["by"]]):
        problem = f"has no yearbook of {period.name or 'this period'} for the page to come from"
        raise InputError(Fault(str(archive.root), problem, "Publish the run first."))
    say(f"From the archive: {releases[-1]}, its last.")
    behind = entry_of(archive, releases[-1].facts["run"])
    return behind.path if behind else run, releases[-1].path
