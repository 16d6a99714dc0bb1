"""Find a run's archive and the runs that go with it, and keep a new run or plan there."""

import json
from collections.abc import Mapping
from dataclasses import replace
from hashlib import sha256
from os import PathLike
from pathlib import Path, PureWindowsPath
from typing import Any, TypeVar

from industrial_sae.archives.entries import RECORD, Archive, Entry, copy_out, is_archive, say
from industrial_sae.archives.periods import (
    Period,
    descends,
    is_same,
    period_of,
    periods_before,
    periods_of,
    standing,
    withdrawn,
)
from industrial_sae.errors import Fault, InputError
from industrial_sae.inputs.toml_file import read_toml
from industrial_sae.reading.periods import period_key
from industrial_sae.runs.record import RunRecord, RunSource
from industrial_sae.runs.store.folder import opened, previous_folder, read_manifest, save_run
from industrial_sae.settings.base import INPUT_TABLES, LABELS, PREVIOUS
from industrial_sae.settings.publishing import PublishSettings
from industrial_sae.settings.yearly import Settings
from industrial_sae.support.writing import sha256_of

SURVEY = "settings"  # among an entry's inputs
SomeRun = TypeVar("SomeRun", bound=RunRecord)
SomePlan = TypeVar("SomePlan")
Named = str | PathLike[str] | None


def manifest_of(run: RunSource) -> dict[str, Any]:
    """Return a run's provenance with its settings and inputs, without opening its tables."""
    if not isinstance(run, RunRecord):
        return read_manifest(Path(run))
    settings = run.settings.model_dump(include={"period", "archive", "publish"})
    return run.provenance | {"settings": settings, "inputs": run.inputs.sources}


def entry_of(archive: Archive, run_id: str | None) -> Entry | None:
    """Return the entry that holds a run, even if it was withdrawn."""
    runs = (entry for entry in reversed(archive.entries) if entry.kind == "run")
    return next((entry for entry in runs if entry.facts["id"] == run_id), None)


def archive_of(run: RunSource, named: Named = None, at_hand: Named = None) -> Archive | None:
    """Return the archive that a run belongs to, or None if it has none.

    That is the one that it lies in, or one that holds it: the ``named`` one, that of the working
    folder, which is ``at_hand``, one beside it, or the one that it was made for. A run that was
    made for none goes to either of the first two.
    """
    manifest = manifest_of(run)
    folder = run.folder if isinstance(run, RunRecord) else Path(run)
    for around in (folder.parent.parent, folder.resolve().parent.parent) if folder else ():
        if is_archive(around) and folder and (folder.resolve().parent / RECORD).exists():
            return Archive(around)
    own, ids = manifest["settings"].get("archive"), [manifest["id"], *_parents(manifest)]
    if not own:
        return Archive(root) if (root := named or at_hand) else None
    # A copy of a run may have been moved or copied along with its archive.
    name = PureWindowsPath(own).name
    beside = [parent / name for parent in folder.resolve().parents[:3]] if folder else []
    for root in (named, at_hand, *beside, own):
        if root and is_archive(Path(root)):
            archive = Archive(root)
            if archive.faults or any(entry_of(archive, run_id) for run_id in ids):
                return archive
    problem = f"belongs to the archive {own}, which is not there any more"
    remedy = "Work in the folder of its survey.toml, or say where it is now with --archive."
    raise InputError(Fault(str(folder or "the run"), problem, remedy))


def _parents(manifest: Mapping[str, Any]) -> list[str]:
    return [step["parent"] for step in manifest["history"]]


def latest_run(archive: Archive, period: str | None) -> Entry:
    """Return a period's latest run, or else that of the latest period, and say so."""
    archive.require_whole()
    periods = [period_of(archive, period)] if period else periods_of(archive)
    if not (runs := [one.latest for one in periods if one.latest]):
        problem = f"has no run{f' of {period}' * bool(period)}"
        raise InputError(Fault(str(archive.root), problem, "Make one with the command run."))
    say(f"From the archive: {runs[-1]}, its latest.")
    return runs[-1]


def last_final(archive: Archive, period: str | None) -> Entry | None:
    """Return the final run of the last period before this one."""
    finals = (one.final for one in reversed(periods_before(archive, period)))
    return next(filter(None, finals), None)


def run_before(run: RunSource) -> Path | None:
    """Return the run to show beside this one: last period's final run, or its previous run."""
    try:
        archive = archive_of(run)
    except InputError:  # a run can be reviewed without its archive
        archive = None
    if archive and (before := last_final(archive, manifest_of(run)["settings"].get("period"))):
        say(f"From the archive: {before}, to compare with.")
        return before.path
    return previous_folder(opened(run, ()))


def previous_for(settings: Settings, previous: RunSource | None) -> RunSource | None:
    """Return the run to predict from. A preset whose totals must not move takes none itself."""
    if not settings.archive or not is_archive(Path(settings.archive)):
        return previous
    archive = Archive(settings.archive)
    archive.require_whole()
    before = last_final(archive, settings.period)
    if before and previous and manifest_of(previous)["id"] != before.facts["id"]:
        say(f"warning: The previous run is not last period's final one, which is {before}.")
    if previous or not before or settings.traits.is_frozen:
        return previous
    releases = period_of(archive, before.period).releases
    marks = {one.facts["status"] for one in releases if one.facts["run"] == before.facts["id"]}
    doubts = ["It has had no final release."] * ("final" not in marks)
    years = [period_key(period or "")[:1] for period in (before.period, settings.period)]
    if all(years) and years[1][0] - years[0][0] > 1:
        doubts.append("The archive has no year between the two.")
    say(" ".join([f"From the archive: {before}, to predict from.", *doubts]))
    return before.path


def archive_for(settings: Settings) -> Archive | None:
    """Open or begin the archive that a new run will go to, if it has one."""
    if not settings.archive:
        return None
    if not settings.period:
        remedy = 'Name it in survey.toml, as period = "2025", or with --period.'
        raise InputError(Fault("period", "is needed, since the archive goes by it", remedy))
    archive = Archive(settings.archive, may_be_new=True)
    archive.require_whole()
    return archive


def knowing(run: SomeRun, archive: Archive) -> SomeRun:
    """Return the run with its archive's place of today, which its corrections then inherit."""
    root = str(archive.root.resolve())
    return replace(run, settings=run.settings.model_copy(update={"archive": root}))


def kept(
    run: SomeRun, archive: Archive, reason: str | None = None, survey: Path | None = None
) -> SomeRun:
    """Add a new run to the archive, and return it with its folder there."""
    run, history = knowing(run, archive), run.provenance["history"]
    with archive.held():
        last = period_of(archive, run.settings.period).latest
        entry = add_run(run, archive, "recompute" if history else "run", reason, survey)
    if last and last.facts["parents"] and not descends(entry, last):
        say(f"warning: The corrections of {last} are not in this run, unless its files have them.")
    return replace(run, folder=entry.path.resolve())


def add_run(
    run: RunSource,
    archive: Archive,
    command: str,
    reason: str | None = None,
    survey: Path | None = None,
    period: str | None = None,
) -> Entry:
    """Write a run into an archive that is held, unless it stands there already.

    ``period`` serves for a run that has none.
    """
    manifest = manifest_of(run)
    if (entry := entry_of(archive, manifest["id"])) and entry.number not in withdrawn(archive):
        return entry
    step = manifest["history"][-1] if manifest["history"] else {}
    sources = {role: step[role] for role in INPUT_TABLES if isinstance(step.get(role), dict)}
    parent = entry_of(archive, manifest["parent"])
    period = manifest["settings"].get("period") or period or (parent.period if parent else None)
    with archive.adding("run", period, command, reason or step.get("reason")) as draft:
        if isinstance(run, RunRecord):
            save_run(run, draft.path)
        else:
            copy_out(Path(run), draft.path)
        draft.inputs = sources if step else dict(manifest["inputs"])
        if survey:
            draft.inputs[SURVEY] = {"name": str(survey), "sha256": sha256_of(survey)}
        draft.facts = {
            "id": manifest["id"],
            "created": manifest["created"],
            "parents": _parents(manifest),
            PREVIOUS: manifest["inputs"].get(PREVIOUS, {}).get("id"),
            "estimation": survey and estimation_digest(survey),
        }
    say(f"Kept in the archive as {archive.entries[-1]}.")
    return archive.entries[-1]


def estimation_digest(survey: Path) -> str:
    """Digest what a survey.toml says of the estimates, which is all but how they are published."""
    of_tables = (*PublishSettings.model_fields, "publish", LABELS, "language", "title", "archive")
    values = {name: value for name, value in read_toml(survey).items() if name not in of_tables}
    return sha256(json.dumps(values, sort_keys=True, default=str).encode()).hexdigest()


def lost_corrections(period: Period, latest: Entry) -> list[Entry]:
    """List the corrections that a run surely lacks, since it starts from the same answers."""

    def start(run: Entry) -> tuple[str | None, ...]:
        first = next(
            (one for one in period.runs if not one.facts["parents"] and descends(run, one)), None
        )
        hashes = (
            [first.inputs.get(role, {}).get("sha256") for role in INPUT_TABLES[:2]]
            if first
            else [None]
        )
        return tuple(hashes) if all(hashes) else tuple([*run.facts["parents"], run.facts["id"]][:1])

    # Correction files that were given again have been made good.
    given = {
        one["sha256"] for run in period.runs if descends(latest, run) for one in run.inputs.values()
    }
    return [
        run
        for run in period.runs
        if run.facts["parents"]
        and not descends(latest, run)
        and start(run) == start(latest)
        and not (run.inputs and all(one["sha256"] in given - {None} for one in run.inputs.values()))
    ]


def for_a_plan(
    archive: Archive, period: str | None, previous: RunSource | None, after: SomePlan | None
) -> tuple[RunSource | None, SomePlan | Path | None]:
    """Fill in the run to plan from, and the last plan that was for an earlier round.

    A plan is for its period, or for the next one if its period has been run already.
    """
    archive.require_whole()
    own = period_of(archive, period).final
    run = own or (last_final(archive, period) if period else None)
    if not period:
        run = next(filter(None, (one.final for one in reversed(periods_of(archive)))), None)

    def is_this_round(plan: Entry) -> bool:
        if "follows" not in plan.facts:  # it was brought in
            return bool(period) and not own and is_same(plan.period, period)
        follows = plan.facts["follows"]
        if not is_same(follows, run.period if run else None):
            return False
        return bool(own) or is_same(plan.period, period) or is_same(plan.period, follows)

    def is_later(plan: Entry) -> bool:
        return bool(period) and period_key(plan.period or "") > period_key(period or "")

    plans = [one for one in standing(archive, "plan") if not (is_this_round(one) or is_later(one))]
    plans.sort(key=lambda plan: period_key(plan.period or ""))
    run, last = None if previous else run, plans[-1] if plans and not after else None
    taken = [f"{run} to plan from"] * bool(run) + [f"{last} to rotate from"] * bool(last)
    if taken:
        say(f"From the archive: {', and '.join(taken)}.")
    return run.path if run else previous, last.path if last else after
