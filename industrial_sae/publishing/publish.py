"""Write the tables that are safe to publish."""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import polars as pl

from industrial_sae.errors import listed
from industrial_sae.publishing.figures.already_public import read_released
from industrial_sae.publishing.figures.earlier_periods import history
from industrial_sae.publishing.figures.protected_run import release
from industrial_sae.publishing.formats.csv_tables import main_table, series_table
from industrial_sae.publishing.formats.json_stat import write_json_stat
from industrial_sae.publishing.formats.public_content import edition_of
from industrial_sae.publishing.formats.px import write_px
from industrial_sae.publishing.formats.workbook.book import write_workbook
from industrial_sae.publishing.office_statement import Publication, below_reported, statement
from industrial_sae.reading.table import Source
from industrial_sae.runs.names import Names, names_of
from industrial_sae.runs.record import FOR_PUBLISHING, RunRecord, RunSource
from industrial_sae.runs.store.folder import opened
from industrial_sae.settings.base import validated
from industrial_sae.settings.publishing import PublishSettings
from industrial_sae.settings.yearly import Settings
from industrial_sae.support.writing import new_folder, require_unused, write_csv

FORMATS = {"px": (write_px, "tables.px"), "json-stat": (write_json_stat, "tables.json")}


def publish(
    run: RunSource,
    out: str | PathLike[str],
    earlier: RunSource | Sequence[RunSource] | None = None,
    *,
    labels: "Source | None" = None,
    language: str | PathLike[str] | None = None,
    **settings: Any,
) -> Publication:
    """Write tables.xlsx and tables.csv to a new folder, with confidential cells hidden.

    With an ``earlier`` run, they show both periods. With several, series.csv has them all.
    ``labels`` and ``language`` replace the run's own. The other keywords are the settings of
    docs/publishing.md.

    >>> import tempfile
    >>> import industrial_sae as sae
    >>> survey = sae.synthetic_survey(600)
    >>> run = sae.estimate(survey.directory, survey.sample, variables="net_sales")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     table = sae.publish(run, f"{folder}/tables", min_enterprises=5).table
    >>> table.filter(flag="confidential")["total"].is_null().all()
    True
    """
    folder = Path(out)
    require_unused(folder)
    later = opened(run, FOR_PUBLISHING)
    before = [earlier] if isinstance(earlier, str | PathLike | RunRecord) else list(earlier or ())
    asked = validated(PublishSettings, later.settings.publish | settings)
    spoken = None if language is None else validated(Settings, {"language": language}).language
    names = names_of(later, labels, spoken)
    released = [each for path in asked.released for each in read_released(Path(path))]
    now = release(later, asked, released)
    past = history(before, later, now.table, asked, released) if before else None
    edition = edition_of(later, now.table, past, names, asked)
    table = main_table(edition, later.settings.period)
    with new_folder(folder, private=False) as draft:
        write_csv(table, draft / "tables.csv")
        if len(before) > 1:
            write_csv(series_table(edition), draft / "series.csv")
        write_workbook(edition, draft / "tables.xlsx")
        for write, name in map(FORMATS.__getitem__, set(asked.formats)):
            write(edition, draft / name)
    return Publication(
        table,
        pl.concat([now.hidden, past.unprotected]) if past else now.hidden,
        now.linked,
        now.enterprises,
        statement(asked, released, later, edition.periods[:-1]),
        list(later.settings.ratios),
        names.warnings + _missing_units(later, names) + (past.warnings if past else []),
        below_reported(later, table),
    )


def _missing_units(run: RunRecord, names: Names) -> list[str]:
    missing = [variable for variable in run.variables if not names.unit(variable)]
    if not missing:
        return []
    return [
        f"The tables name no unit for {listed(missing)}. Give --labels a table with the columns"
        f" kind, code and unit, and rows such as: variable,{missing[0]},euros"
    ]
