"""Each establishment's codes, groupings and values, for an analyst's own tools."""

import logging
import re
from os import PathLike
from pathlib import Path

import polars as pl

from industrial_sae.errors import Fault, InputError, listed
from industrial_sae.inputs.survey.groupings import SECOND_NACE
from industrial_sae.inputs.wording.labels import VARIABLE
from industrial_sae.reading.values.spelling import fold
from industrial_sae.runs.fitted import RunEstablishments
from industrial_sae.runs.groupings import codes_in, groupings_of
from industrial_sae.runs.names import names_of
from industrial_sae.runs.record import FOR_UNIT_VALUES, RunRecord, RunSource
from industrial_sae.runs.store.folder import opened
from industrial_sae.support.writing import new_file, save_table

NOTICE = "Confidential: figures of single firms"
# By the end of a file's name: pyreadstat's writer, and the longest name that a column may have.
STATISTICAL = {".xpt": ("write_xport", 32), ".sav": ("write_sav", 64), ".dta": ("write_dta", 32)}
RESERVED = ("all", "and", "by", "if", "in", "long", "not", "or", "to", "using", "with")


def values(run: RunSource, out: str | PathLike[str] | None = None) -> pl.DataFrame:
    """Return a row for each establishment, with its codes, groupings and final values.

    Beside each variable, ``NAME_source`` says whether it was answered, shared, imputed or
    predicted. The table is confidential, and its sums are the run's. ``run`` is a run, or its
    folder. ``out`` names a file to write: .parquet, .csv, .xlsx, .xpt for SAS, .sav or .dta.

    >>> import industrial_sae as sae
    >>> survey = sae.synthetic_survey(600)
    >>> run = sae.estimate(survey.directory, survey.sample, variables="net_sales")
    >>> sae.values(run).columns[-3:]
    ['net_sales', 'net_sales_source', 'disclosure']
    """
    path = None if out is None else Path(out)
    if path and path.suffix.lower() not in (".parquet", ".csv", ".xlsx", *STATISTICAL):
        remedy = "End the name in .parquet, .csv, .xlsx, .sav or .dta; for SAS, in .xpt."
        raise InputError(Fault(str(path), "is not a kind of file that can be written", remedy))
    record = opened(run, FOR_UNIT_VALUES)
    fitted, columns = RunEstablishments(record), _codes(record)
    final = fitted.calibrated(record.variables)
    for name in record.variables:
        columns += [pl.Series(name, final[name])]
        columns += [fitted.sources(name).cast(pl.String).alias(f"{name}_source")]
    columns.append(pl.repeat("confidential", len(columns[0]), eager=True).alias("disclosure"))
    # A variable keeps its name, whatever else is called so.
    names = _distinct([column.name for column in columns][::-1], 1000)[::-1]
    table = pl.DataFrame(dict(zip(names, columns, strict=True)))
    if path and path.suffix.lower() in STATISTICAL:
        _write_statistical(table, path, record)
    elif path:
        save_table(table, path)
    return table


def _codes(run: RunRecord) -> list[pl.Series]:
    """Return the directory's columns, with every grouping. A second code in doubt stays blank."""
    directory, sectors = run.inputs.directory, run.inputs.sectors
    units = directory.select(pl.col("^(id|enterprise|province|district|nace)$").cast(pl.String))
    columns = units.join(sectors, on="nace", how="left", maintain_order="left").get_columns()
    for name, (column, group_of) in groupings_of(run).items():
        coded = codes_in(run, column).grouped(group_of)
        groups = pl.Series(name, coded.labels).gather(coded.of_unit)
        heirs = pl.DataFrame({"row": coded.shares.row, "code": coded.shares.code})
        in_doubt = heirs.filter(pl.col("code").n_unique().over("row") > 1)["row"]
        groups = groups.scatter(in_doubt, None) if len(in_doubt) else groups
        columns.append(groups.alias(SECOND_NACE if name == "second_subclass" else name))
    return [*columns, directory["employment"]]


def _distinct(names: list[str], longest: int) -> list[str]:
    """Cut the names to a length, and number those that are then alike in any case."""
    taken = list[str]()
    for name in names:
        text, copy = name[:longest], 1
        while text.lower() in map(str.lower, taken):
            copy += 1
            text = f"{name[: longest - len(str(copy)) - 1]}_{copy}"
        taken.append(text)
    return taken


def _write_statistical(table: pl.DataFrame, path: Path, run: RunRecord) -> None:
    """Write a SAS, SPSS or Stata file, in which each column's label has its full name."""
    import pyreadstat

    writer, longest = STATISTICAL[path.suffix.lower()]
    plain = [name if name.isascii() else fold(name) for name in table.columns]
    plain = [re.sub(r"\W", "_", name, flags=re.ASCII) for name in plain]
    plain = [f"v_{n}" if not n[:1].isalpha() or n.lower() in RESERVED else n for n in plain]
    renamed = dict(zip(table.columns, _distinct(plain, longest), strict=True))
    if changed := [f"{old} to {new}" for old, new in renamed.items() if old != new]:
        logging.getLogger(__name__).info(f"info: renamed for this format: {listed(changed)}.")
    names = names_of(run)
    labels = [names.label(VARIABLE, name)[:40] for name in table.columns]
    options = {"table_name": "UNITS", "file_format_version": 8} if writer == "write_xport" else {}
    with new_file(path) as draft:
        try:
            getattr(pyreadstat, writer)(
                table.rename(renamed), str(draft), NOTICE, labels, **options
            )
        except (pyreadstat.PyreadstatError, pyreadstat.ReadstatError) as error:
            remedy = "Check the free space, or write it as .parquet or .csv."
            raise InputError(Fault(str(path), f"cannot be written: {error}", remedy)) from None
