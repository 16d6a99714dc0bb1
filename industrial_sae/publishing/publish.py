"""Write the tables that are safe to publish."""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from time import monotonic
from typing import Any, Unpack

import polars as pl

from industrial_sae.confidentiality.deadline import Deadline
from industrial_sae.display.text import stage
from industrial_sae.errors import Fault, InputError, listed
from industrial_sae.inputs.auxiliary.groups import open_groups, require_used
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
from industrial_sae.runs.store.folder import MANIFEST, opened, read_manifest
from industrial_sae.settings.base import validated
from industrial_sae.settings.keywords import PublishKeywords
from industrial_sae.settings.publishing import PublishSettings
from industrial_sae.settings.signatures import lists_settings
from industrial_sae.settings.yearly import Settings
from industrial_sae.support.writing import new_folder, require_unused, write_csv

FORMATS = {"px": (write_px, "tables.px"), "json-stat": (write_json_stat, "tables.json")}


@lists_settings(PublishSettings)
def publish(
    run: RunSource,
    out: str | PathLike[str],
    earlier: RunSource | Sequence[RunSource] | None = None,
    *,
    labels: "Source | None" = None,
    language: str | PathLike[str] | None = None,
    groups: "Source | None" = None,
    **settings: Unpack[PublishKeywords],
) -> Publication:
    """Write the tables and their quality report to a new folder, with confidential cells hidden.

    ``run`` is a run, or its folder. ``out`` is the new folder. With an ``earlier`` run, the tables
    show both periods. With several, series.csv has them all. ``labels`` add to the run's own, and
    ``language`` replaces its own. With ``by``, and ``groups`` as in ``tabulate``, another table
    takes the yearbook's place. A setting that is left out here is taken from the run, if it was
    named there.

    >>> import tempfile
    >>> import industrial_sae as sae
    >>> survey = sae.synthetic_survey(600)
    >>> run = sae.estimate(survey.directory, survey.sample, variables="net_sales")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     table = sae.publish(run, f"{folder}/tables", min_enterprises=5).table
    >>> table.filter(flag="confidential")["total"].is_null().all()
    True
    """
    start, folder = monotonic(), Path(out)
    require_unused(folder)
    edition, result = prepared(run, folder, earlier, labels, language, groups, dict(settings))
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
    return result


def prepared(
    run: RunSource,
    folder: Path | None,
    earlier: RunSource | Sequence[RunSource] | None,
    labels: "Source | None",
    language: str | PathLike[str] | None,
    groups: "Source | None",
    settings: dict[str, Any],
) -> tuple[Edition, Publication]:
    """Work out what ``publish`` writes, and what it tells the office."""
    before = [earlier] if isinstance(earlier, str | PathLike | RunRecord) else list(earlier or ())
    later, request = _request(run, folder, before, groups, settings)
    spoken = None if language is None else validated(Settings, {"language": language}).language
    names = names_of(later, labels, spoken)
    now = protected(later, request)
    past = history(before, later, now, request) if before else None
    request.deadline.require_time()
    warnings = key_warnings(request.key) + names.warnings + _missing_units(later, names)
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


def _request(
    run: RunSource,
    out: Path | None,
    earlier: list[RunSource],
    groups: "Source | None",
    settings: dict[str, Any],
) -> tuple[RunRecord, Request]:
    """Open the run, and gather what is asked of it."""
    start, named = monotonic(), settings.get("released") or []
    named = list(named) if isinstance(named, list | tuple) else [named]
    records = [entry for entry in named if isinstance(entry, RunRecord)]
    if records:
        settings = settings | {
            "released": [entry for entry in named if not isinstance(entry, RunRecord)]
        }
    stored = (
        run.settings.publish
        if isinstance(run, RunRecord)
        else read_manifest(Path(run))["settings"].get("publish", {})
    )
    asked = validated(PublishSettings, stored | settings)
    later = opened(run, needs_of(asked))
    folders = [Path(entry) for entry in asked.released]
    runs = [folder for folder in folders if (folder / MANIFEST).exists()]
    released = [
        release for folder in folders if folder not in runs for release in read_released(folder)
    ]
    if (runs or records) and not released:
        remedy = "Name the folder of tables that was published from it too."
        raise InputError(Fault("released", "names a run, but no tables", remedy))
    findings, source = Findings(), asked.groups if groups is None else groups
    reader = (
        None if source is None else open_groups(source, later.settings.with_reading({}), findings)
    )
    if reader and not released:
        require_used(reader, asked.by)
    key, deadline = key_for(asked, released, out), Deadline(start, asked.time_limit)
    at_hand = [*records, *runs, *earlier, later]
    return later, Request(asked, released, at_hand, reader, key, secret_for(asked, key), deadline)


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
