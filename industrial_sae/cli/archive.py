"""The archive's own commands, and how the others find their run in it."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, NamedTuple

import typer

import industrial_sae as sae
from industrial_sae.cli.options import ArchiveFolder, Reason
from industrial_sae.errors import Fault, InputError, listed

if TYPE_CHECKING:
    from industrial_sae.archives.entries import Archive

SURVEY = Path("survey.toml")
DAMAGED = 1


class Working(NamedTuple):
    """The archive to work with, and the period in hand."""

    root: Path | None
    period: str | None


def working(named: Path | None) -> Working:
    """Read the archive and the period from the working folder's survey.toml, if it has one."""
    from industrial_sae.inputs.toml_file import read_survey_file

    # Without the word, even a file that cannot be read is none of this command's business.
    if not SURVEY.is_file() or b"archive" not in SURVEY.read_bytes().replace(b"\0", b""):
        return Working(named, None)
    values = read_survey_file(SURVEY)[1]
    own = Path(values["archive"]) if "archive" in values else None
    if not own or (named and named.resolve() != own.resolve()):
        return Working(named, None)
    return Working(own, str(values["period"]) if "period" in values else None)


def chosen_run(run: Path | None, named: Path | None, as_published: bool = False) -> Path:
    """Return the run that was named, or a period's latest one, or the one that was published."""
    from industrial_sae.archives.entries import CONTENT, RECORD, Archive, is_archive
    from industrial_sae.archives.periods import period_of
    from industrial_sae.archives.runs import latest_run
    from industrial_sae.runs.store.folder import MANIFEST

    if run and (run / MANIFEST).exists():
        return run
    if run and (run / RECORD).exists():
        return run / CONTENT["run"]
    if run and is_archive(run):
        return latest_run(Archive(run), working(run).period).path
    root, period = working(named)
    if run:
        is_period = root and is_archive(root) and len(run.parts) == 1
        is_period = is_period and any(map(str.isdigit, run.name[:2]))
        if not (root and is_period and period_of(Archive(root), run.name).runs):
            return run  # which is refused where it is opened
        if as_published and (shown := period_of(Archive(root), run.name).published):
            return shown.path
    elif not root:
        remedy = "Give a run's folder, or work beside a survey.toml that names an archive."
        raise InputError(Fault("RUN", "is missing", remedy))
    return latest_run(Archive(root), run.name if run else period).path


def chosen_runs(runs: list[Path] | None, named: Path | None) -> list[Path]:
    """Return the runs that were named, or else each period's final run."""
    from industrial_sae.archives.entries import Archive, say
    from industrial_sae.archives.periods import periods_of

    if runs:
        return [chosen_run(run, named) for run in runs]
    finals = [one.final for one in periods_of(Archive(_root(named)[0])) if one.name and one.final]
    say(f"From the archive: {listed(list(map(str, finals)))}.")
    return [final.path for final in finals]


def last_period(run: Path) -> Path:
    """Return the run to compare this one with."""
    from industrial_sae.archives.runs import run_before

    if not (before := run_before(run)):
        raise InputError(Fault(str(run), "has no period before it", "Name the earlier run."))
    return before


def run_and_names(
    run: Path | None, more: list[str] | None, has_by: bool, named: Path | None
) -> tuple[Path, list[str]]:
    """Tell the run from the further names for --by, of which the first may stand in its place."""
    is_name = run and has_by and not run.exists() and run.name.isidentifier()
    if is_name and run and len(run.parts) == 1 and working(named).root:
        return chosen_run(None, named), [run.name, *(more or ())]
    return chosen_run(run, named), more or []


def archive_with(run: Path, named: Path | None) -> "Archive | None":
    """Return the archive that a command on this run must respect."""
    from industrial_sae.archives.runs import archive_of

    return archive_of(run, named, working(None).root)


def _root(named: Path | None) -> tuple[Path, str | None]:
    root, period = working(named)
    if not root:
        remedy = 'Write archive = "archive" in this folder\'s survey.toml, or give --archive DIR.'
        raise InputError(Fault("archive", "is not named", remedy))
    return root, period


def status(
    folder: Annotated[
        Path | None, typer.Argument(metavar="[DIR]", help="The archive, as for --archive.")
    ] = None,
    archive: ArchiveFolder = None,
    json: Annotated[bool, typer.Option("--json", help="Write it as JSON.")] = False,
) -> None:
    """Tell where the year stands, and check the archive. Exit status 1 if it is damaged."""
    root, period = _root(archive or folder)
    result = sae.status(root, period)
    typer.echo(result.to_json()) if json else result.page().show()
    if result.damage:
        raise typer.Exit(DAMAGED)


def archive(
    folders: Annotated[
        list[Path] | None,
        typer.Argument(metavar="[FOLDER]...", help="Plans, runs, public folders, or the key."),
    ] = None,
    archive: ArchiveFolder = None,
    withdraw: Annotated[
        str | None,
        typer.Option(metavar="N", help="An entry that should not count, such as a draft release."),
    ] = None,
    reason: Reason = None,
    period: Annotated[
        str | None, typer.Option(metavar="TEXT", help="The period of those that name none.")
    ] = None,
) -> None:
    """Bring what you have made so far into the archive, or withdraw a draft."""
    root = _root(archive)[0]
    sae.archive(root, folders or (), withdraw=withdraw, reason=reason, period=period).page().show()
