"""Write the tables that are safe to publish."""

from collections.abc import Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from time import monotonic
from typing import Any, NamedTuple, Unpack

import polars as pl

from industrial_sae.archives.entries import Archive, copy_out, require_outside, say
from industrial_sae.archives.periods import period_of
from industrial_sae.archives.runs import archive_of, lost_corrections, manifest_of
from industrial_sae.confidentiality.deadline import Deadline
from industrial_sae.display.text import stage
from industrial_sae.errors import Fault, InputError, listed
from industrial_sae.inputs.auxiliary.groups import open_groups, require_used
from industrial_sae.publishing import archived
from industrial_sae.publishing.figures.earlier_periods import history, needs_of, protected
from industrial_sae.publishing.figures.noisy import key_for, key_warnings, secret_for
from industrial_sae.publishing.figures.request import Request
from industrial_sae.publishing.formats.cube import main_table, series_table, write_json_stat
from industrial_sae.publishing.formats.public_content import Edition, edition_of
from industrial_sae.publishing.formats.px import write_px
from industrial_sae.publishing.formats.workbook import write_workbook
from industrial_sae.publishing.office_statement import Publication, publication
from industrial_sae.publishing.quality import quality_table, selected_units, write_quality_page
from industrial_sae.publishing.released.folders import read_released
from industrial_sae.reading.table import Findings, Source
from industrial_sae.runs.names import Names, names_of
from industrial_sae.runs.record import RunRecord, RunSource
from industrial_sae.runs.store.folder import MANIFEST, opened
from industrial_sae.settings.base import validated
from industrial_sae.settings.keywords import PublishKeywords
from industrial_sae.settings.publishing import PublishSettings
from industrial_sae.settings.signatures import lists_settings
from industrial_sae.settings.yearly import Settings
from industrial_sae.support.writing import new_folder, require_unused, write_csv

FORMATS = {"px": (write_px, "tables.px"), "json-stat": (write_json_stat, "tables.json")}


class Asked(NamedTuple):
    """The arguments of one publication."""

    run: RunSource
    earlier: Sequence[RunSource]
    labels: "Source | None"
    language: str | PathLike[str] | None
    groups: "Source | None"
    settings: dict[str, Any]
    past: archived.Past | None = None  # from an archive


@lists_settings(PublishSettings)
def publish(
    run: RunSource,
    out: str | PathLike[str] | None = None,
    earlier: RunSource | Sequence[RunSource] | None = None,
    *,
    labels: "Source | None" = None,
    language: str | PathLike[str] | None = None,
    groups: "Source | None" = None,
    archive: str | PathLike[str] | None = None,
    reason: str | None = None,
    **settings: Unpack[PublishKeywords],
) -> Publication:
    """Write the tables and their quality report to a new folder, with confidential cells hidden.

    ``run`` is a run, or its folder. ``out`` is the new folder. With an ``earlier`` run, the tables
    show both periods. With several, series.csv has them all. ``labels`` add to the run's own, and
    ``language`` replaces its own. With ``by``, and ``groups`` as in ``tabulate``, another table
    takes the yearbook's place. A setting that is left out here is taken from the run, if it was
    named there.

    A run's archive supplies the earlier periods, the releases and the key. It keeps the tables with
    the ``reason``, and ``out`` is then only a copy. Name the ``archive`` if it has moved.

    >>> import tempfile
    >>> import industrial_sae as sae
    >>> survey = sae.synthetic_survey(600)
    >>> run = sae.estimate(survey.directory, survey.sample, variables="net_sales")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     table = sae.publish(run, f"{folder}/tables", min_enterprises=5).table
    >>> table.filter(flag="confidential")["total"].is_null().all()
    True
    """
    before = [earlier] if isinstance(earlier, str | PathLike | RunRecord) else list(earlier or ())
    asked = Asked(run, before, labels, language, groups, dict(settings))
    folder = None if out is None else Path(out)
    if folder:
        require_unused(folder)
    if kept := archive_of(run, archive):
        return _into_archive(asked, kept, folder, reason)
    if not folder:
        remedy = 'Give --out a new folder, or write archive = "archive" in survey.toml.'
        raise InputError(Fault("publish", "needs a place for the tables", remedy))
    return _written(asked, folder)[1]


def _into_archive(
    asked: Asked, archive: Archive, out: Path | None, reason: str | None
) -> Publication:
    """Publish against all that an archive holds. The copy follows the entry, so none is unknown."""
    require_outside(out, archive.root)
    stored = manifest_of(asked.run)["settings"].get("publish", {})
    with archive.held():
        run = archived.bring_in_named(archive, asked.run, asked.earlier, stored | asked.settings)
        settings = archived.settings_for(archive, run.period, stored, asked.settings)
        checked = validated(PublishSettings, settings)
        earlier = archived.earlier_runs(archive, run, checked, asked.earlier)
        with archive.adding("release", run.period, "publish", reason) as draft:
            key = archived.lend_key(archive, draft, checked)
            settings |= {"protection": checked.protection, "key": key, "released": ()}
            asked = asked._replace(
                earlier=earlier, settings=settings, past=archived.past_of(archive)
            )
            edition, result = _written(asked, draft.path)
            result.warnings[:0] = [
                f"This run lacks the corrections of run {lost.number}."
                for lost in lost_corrections(period_of(archive, run.period), run)
            ]
            archived.drop_unchanged_key(archive, draft)
            archived.keep_groups(draft, checked.groups if asked.groups is None else asked.groups)
            of_period = checked.model_dump(mode="json", include=set(archived.OF_PERIOD))
            archived.describe(draft, edition.origins[-1], checked.by, of_period)
    entry = archive.entries[-1]
    say(f"Kept in the archive as {entry}. It now counts as public, unless you withdraw it.")
    if out:
        copy_out(entry.path, out, private=False)
    return replace(result, folder=out or entry.path)


def _written(asked: Asked, folder: Path) -> tuple[Edition, Publication]:
    start = monotonic()
    edition, result = prepared(asked, folder)
    deadline = Deadline(start, edition.settings.time_limit)
    with new_folder(folder, private=False) as draft, stage("Writing the tables"):
        write_csv(result.table, draft / "tables.csv")
        if len(edition.periods) > 2:
            write_csv(series_table(edition), draft / "series.csv")
        write_csv(result.quality, draft / "quality.csv")
        deadline.require_time()
        write_workbook(edition, draft / "tables.xlsx")
        deadline.require_time()
        write_quality_page(edition, result.quality, draft / "quality.html")
        for kind in deadline.timed(set(edition.settings.formats)):
            write, name = FORMATS[kind]
            write(edition, draft / name)
        deadline.require_time()
    return edition, replace(result, folder=folder)


def prepared(asked: Asked, folder: Path | None) -> tuple[Edition, Publication]:
    """Work out what ``publish`` writes, and what it tells the office."""
    (later, request), before, language = _request(asked, folder), asked.earlier, asked.language
    spoken = None if language is None else validated(Settings, {"language": language}).language
    names = names_of(later, asked.labels, spoken)
    now = protected(later, request)
    past = history(before, later, now, request) if before else None
    request.deadline.require_time()
    warnings = [] if request.knows_all else key_warnings(request.key)
    warnings += names.warnings + _missing_units(later, names)
    warnings += _unknown_giants(later)
    if request.groups:
        notes = request.groups.findings.notes.table().filter(severity="warning")
        warnings += notes["message"].unique(maintain_order=True).to_list()
    if request.key:
        request.key.save()
    selected = selected_units(later)
    edition = edition_of(now, past, names, request, selected)
    tables = (
        main_table(edition, later.settings.period),
        quality_table(edition, now, request, selected),
    )
    request.deadline.require_time()
    return edition, publication(*tables, now, past, request, warnings)


def _request(asked: Asked, out: Path | None) -> tuple[RunRecord, Request]:
    """Open the run, and gather what is asked of it."""
    start, given = monotonic(), asked.settings
    named = archived.named_releases(given)
    if records := [entry for entry in named if isinstance(entry, RunRecord)]:
        given = given | {"released": [entry for entry in named if not isinstance(entry, RunRecord)]}
    stored = manifest_of(asked.run)["settings"].get("publish", {})
    settings, past = validated(PublishSettings, stored | given), asked.past or archived.Past([], [])
    folders = [Path(entry) for entry in settings.released]
    runs = [folder for folder in folders if (folder / MANIFEST).exists()]
    released = past.released + [
        release for folder in folders if folder not in runs for release in read_released(folder)
    ]
    if (runs or records) and not released:
        remedy = "Name the folder of tables that was published from it too."
        raise InputError(Fault("released", "names a run, but no tables", remedy))
    later = opened(asked.run, needs_of(settings, released))
    findings, source = Findings(), settings.groups if asked.groups is None else asked.groups
    reader = (
        None if source is None else open_groups(source, later.settings.with_reading({}), findings)
    )
    if reader and not released:
        require_used(reader, settings.by)
    key, deadline = key_for(settings, released, out), Deadline(start, settings.time_limit)
    at_hand = [*records, *runs, *asked.earlier, later, *past.runs]
    secret, knows_all = secret_for(settings, key), asked.past is not None
    return later, Request(settings, released, at_hand, reader, key, secret, deadline, knows_all)


def _missing_units(run: RunRecord, names: Names) -> list[str]:
    missing = [variable for variable in run.variables if not names.unit(variable)]
    if not missing:
        return []
    return [
        f"The tables name no unit for {listed(missing)}. Give --labels a table with the columns"
        f" kind, code and unit, and rows such as: variable,{missing[0]},euros"
    ]


def _unknown_giants(run: RunRecord) -> list[str]:
    """Warn of exact controls that are mostly gap, which one firm outside the sample may make."""
    is_mostly_gap = (pl.col("control") - pl.col("model_total")).abs() > pl.col("control").abs() / 2
    rows = run.calibration.filter(
        is_mostly_gap, pl.col("control").abs() > pl.col("model_total").abs(), source="given"
    )
    if rows.is_empty() or not run.settings.exact_controls:
        return []
    places = [
        f"{row['variable']} of {row['sector']} in {row['province']}" for row in rows.to_dicts()
    ]
    return [
        f"The survey explains less than half of these exact controls: {listed(places)}. If one firm"
        " outside the sample makes the rest, it is not protected. Add its value to the sample."
    ]
