"""Bring into an archive what was made without it, and withdraw what should not count."""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path

from industrial_sae.archives.entries import CONTENT, MARK, RECORD, Archive, Entry, copy_out, say
from industrial_sae.archives.periods import standing, withdrawn
from industrial_sae.archives.runs import add_run, entry_of
from industrial_sae.archives.status import Status, status
from industrial_sae.confidentiality.key import open_key
from industrial_sae.errors import Fault, InputError
from industrial_sae.planning import result as plans
from industrial_sae.publishing.archived import add_key, add_release, release_in
from industrial_sae.publishing.released.folders import read_released
from industrial_sae.runs.store.folder import MANIFEST, DamagedRun, damage, read_manifest
from industrial_sae.support.writing import sha256_of

Folder = str | PathLike[str]
SIGNS = {"plan": plans.MANIFEST, "run": MANIFEST, "release": "tables.csv"}


def archive(
    archive: Folder,
    folders: Folder | Sequence[Folder] = (),
    *,
    withdraw: int | Folder | None = None,
    reason: str | None = None,
    period: str | int | None = None,
) -> Status:
    """Bring plans, runs, public folders and a key into an ``archive``, and return its status.

    ``folders`` are searched for all of these, which are copied. ``period`` is for those that name
    none. Or ``withdraw`` one entry, such as a release that was never made public, by its number or
    its folder. That needs a ``reason``.

    >>> import tempfile
    >>> import industrial_sae as sae
    >>> survey = sae.synthetic_survey(600)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     sae.estimate(survey.directory, survey.sample, period=2003).save(f"{folder}/2003")
    ...     sae.archive(f"{folder}/archive", f"{folder}/2003").entries["kind"].to_list()
    ['run']
    """
    named = [folders] if isinstance(folders, str | PathLike) else folders
    if bool(named) == (withdraw is not None):
        remedy = "Give the folders to bring in, or --withdraw with an entry's number."
        raise InputError(Fault("archive", "needs to know what to do", remedy))
    found = _checked([Path(folder) for folder in named], Path(archive))
    kept = Archive(archive, may_be_new=withdraw is None)
    label, count = None if period is None else str(period), len(kept.entries)
    with kept.held():
        if withdraw is not None:
            _withdraw(kept, _entry(kept, withdraw), reason)
        for kind, path in found:
            if kind == "run":
                add_run(path, kept, "archive", reason, period=label)
            elif kind == "release":
                add_release(path, kept, reason, label)
            elif kind == "plan":
                _add_plan(path, kept, reason, label)
            else:
                add_key(path, kept, reason)
    if count == len(kept.entries):
        say("The archive has all of these already.")
    return status(archive)


def _checked(folders: list[Path], root: Path) -> list[tuple[str, Path]]:
    """Find and open all that the folders hold, before anything is written, the oldest first."""
    found = list[tuple[tuple[str | int, ...], str, Path]]()
    for folder in folders:
        keys = [folder] if folder.is_file() else sorted(folder.rglob(CONTENT["key"]))
        places = [("key", key) for key in keys] + [
            (kind, path.parent)
            for kind, sign in SIGNS.items()
            for path in sorted(folder.rglob(sign))
        ]
        places = [
            (kind, path)
            for kind, path in places
            if not any(part.startswith(".") for part in path.relative_to(folder).parts)
        ]
        if not places:
            problem = "holds no plan, run or public folder" if folder.exists() else "does not exist"
            raise InputError(Fault(str(folder), problem, "Give a folder that --out named."))
        found += [
            (_age(kind, path), kind, path)
            for kind, path in places
            if not path.resolve().is_relative_to(root.resolve()) and not _was_withdrawn(path)
        ]
    return [(kind, path) for _, kind, path in sorted(found)]


def _was_withdrawn(path: Path) -> bool:
    """Say whether this lies in another archive, which has withdrawn it."""
    if not (path.parent / RECORD).exists() or not (path.parent.parent / MARK).exists():
        return False
    other = Archive(path.parent.parent)
    return any(one.path == path and one.number in withdrawn(other) for one in other.entries)


def _age(kind: str, path: Path) -> tuple[str | int, ...]:
    """Check a folder, and return its place in the order in which things are brought in."""
    if kind == "run":
        manifest = read_manifest(path)
        if faults := damage(path, manifest):
            raise DamagedRun(*faults)
        return 0, manifest["created"], len(manifest["history"])
    if kind == "key":
        return 1, len(open_key(path).editions)
    if kind == "plan":
        plans.opened_plan(path)
        return 2, (path / plans.MANIFEST).stat().st_mtime_ns
    return 3, len(read_released(path)[0].origin.after), (path / "tables.csv").stat().st_mtime_ns


def _add_plan(folder: Path, kept: Archive, reason: str | None, period: str | None) -> None:
    name, digest = f"{CONTENT['plan']}/{plans.MANIFEST}", sha256_of(folder / plans.MANIFEST)
    if any(entry.files[name] == digest for entry in standing(kept, "plan")):
        return
    period = plans.opened_plan(folder).summary.get("settings", {}).get("period") or period
    with kept.adding("plan", period, "archive", reason) as draft:
        copy_out(folder, draft.path)
        draft.inputs = {"folder": {"name": str(folder), "sha256": None}}
    say(f"Kept {folder} in the archive as {kept.entries[-1]}.")


def _entry(kept: Archive, name: int | Folder) -> Entry:
    """Find an entry by its number, its own folder, or a copy of its run or tables."""
    path, found = Path(str(name)), None
    if (path / MANIFEST).exists():
        found = entry_of(kept, read_manifest(path)["id"])
    for entry in kept.entries:
        is_there = path.resolve().is_relative_to(entry.folder.resolve())
        if is_there or str(name).lstrip("0") == str(entry.number) or name == entry.folder.name:
            return entry
    if not (found := found or release_in(kept, path)):
        remedy = "Give its number, which the command status shows."
        raise InputError(Fault(str(name), "is no entry of the archive", remedy))
    return found


def _withdraw(kept: Archive, entry: Entry, reason: str | None) -> None:
    if not (reason and reason.strip()):
        remedy = "Give --reason. Withdraw a release only if it has never left the office."
        raise InputError(Fault("withdraw", "needs a reason, for the record", remedy))
    if entry.kind in ("key", "withdrawal") or entry.number in withdrawn(kept):
        remedy = "Only a plan, run or release can be, and only once. To undo it, bring in a copy."
        raise InputError(Fault(str(entry), "cannot be withdrawn", remedy))
    for release in standing(kept, "release") if entry.kind == "run" else ():
        if release.facts["run"] == entry.facts["id"]:
            remedy = "If that was never made public, withdraw it first."
            raise InputError(Fault(str(entry), f"is the run behind {release}", remedy))
    with kept.adding("withdrawal", entry.period, "withdraw", reason) as draft:
        draft.facts = {"withdraws": entry.number}
    caution = " Delete any copy of it: later releases are not protected against it."
    say(f"Withdrew {entry}.{caution * (entry.kind == 'release')}")
