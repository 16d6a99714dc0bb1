"""Check the controls: the published total of each variable, sector and province."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from industrial_sae.errors import Fault, InputError, listed, suggest
from industrial_sae.inputs.survey.qualifiers import CURRENCY, require_like_amounts
from industrial_sae.reading.reader import Reader, mapping_for
from industrial_sae.reading.values.keys import match_names
from industrial_sae.reading.values.spelling import Labels, fold

REQUIRED = ("sector", "province")
TOTALS = ("total", "totales", "total_general", "guztira", "all", "todos", "todas")
SCHEMA = {
    "sector": pl.String,
    "province": pl.String,
    "variable": pl.String,
    "total": pl.Float64,
    "row": pl.Int64,
}


@dataclass(frozen=True)
class Controlled:
    """The variables, sectors and provinces that controls may be given for."""

    variables: list[str]
    grouping: str
    pairs: set[tuple[str, str]]  # the sectors and provinces that have establishments


def check_controls(reader: Reader, wanted: Controlled) -> pl.DataFrame:
    """Return the checked controls in long form, with the row that each came from.

    The table may be long, or wide by variables or by provinces.
    """
    if not reader.header("province"):
        _stack_provinces(reader, wanted)
    reader.require(*REQUIRED)
    require_like_amounts(reader, [CURRENCY])
    sector = _matched(reader, "sector", {sector for sector, _ in wanted.pairs})
    province = _matched(reader, "province", {province for _, province in wanted.pairs})
    keys = pl.DataFrame({"sector": sector.series(), "province": province.series()}).cast(pl.String)
    mapped = mapping_for("sample", reader.settings)
    estimated = {fold(mapped.get(name, name)): name for name in wanted.variables}
    estimated |= {fold(name): name for name in wanted.variables}

    if reader.header("variable"):
        reader.require("total")
        given = reader.labels("variable")
        names = given.names
        variable = given.renamed([estimated.get(fold(name)) for name in names]).series()
        parts = {"total": keys.with_columns(variable=variable.cast(pl.String))}
    else:
        names = reader.others(REQUIRED)
        parts = {
            header: keys.with_columns(variable=pl.lit(estimated[fold(header)]))
            for header in names
            if fold(header) in estimated
        }
    _report_unused(reader, names, [n for n in names if fold(n) not in estimated], wanted)

    reader.settle_decimal(list(parts), [n for n in reader.others(REQUIRED) if n not in parts])
    empty = np.array([None not in key and key not in wanted.pairs for key in keys.rows()])
    checked = [_with_totals(reader, name, rows) for name, rows in parts.items()]
    _report_unbacked(reader, sector, province, checked, empty, wanted)
    row = pl.Series([reader.table.row_number(at) for at in range(len(keys))], dtype=pl.Int64)
    usable = [rows.with_columns(row=row).filter(~empty).drop_nulls() for rows in checked]
    return pl.concat([pl.DataFrame(schema=SCHEMA), *usable]).sort("variable", "sector", "province")


def grouping_of(reader: Reader, sectors: pl.DataFrame) -> str:
    """Return the first grouping, unless the controls' sectors fit one other and not the first."""
    groupings = sectors.columns[1:]
    names = reader.distinct("sector", False).names if reader.header("sector") else []
    names = [name for name in names if not _is_total(name)]
    fitting = [g for g in groupings if all(match_names(names, set(sectors[g].drop_nulls()), True))]
    alike = all(sectors[grouping].equals(sectors[fitting[0]]) for grouping in fitting)
    return fitting[0] if fitting and alike else groupings[0]


def _stack_provinces(reader: Reader, wanted: Controlled) -> None:
    headers = [reader.raw(name).name for name in reader.others(["sector", "variable"])]
    known = match_names(headers, {province for _, province in wanted.pairs})
    if not any(known):
        return
    # A column without numbers is a remark, where one with them may be a misspelt province.
    headers = [
        h
        for h, spelling in zip(headers, known, strict=True)
        if spelling or reader.cells(h).either.count()
    ]
    if reader.header("variable"):
        reader.lay_out(reader.table.stacked(headers, "province", "total"))
    elif len(wanted.variables) == 1:
        reader.lay_out(reader.table.stacked(headers, "province", wanted.variables[0]))
    else:
        problem = "has a column for each province, but does not say of which variable"
        raise InputError(Fault(reader.table.name, problem, "Add a column 'variable'."))


def _is_total(name: str) -> bool:
    return fold(name) in TOTALS or fold(name).startswith("total_")


def _matched(reader: Reader, name: str, known: set[str]) -> Labels:
    """Read names in the directory's spelling. A subtotal's row comes back blank, and is unused."""
    labels = reader.distinct(name)
    pairs = list(zip(labels.names, match_names(labels.names, known, name == "sector"), strict=True))
    reader.note_changes("spelling", name, [(old, new or "") for old, new in pairs])
    sums = [new is None and _is_total(old) for old, new in pairs]
    if rows := int(labels.where(sums).sum()):
        reader.note("rows_skipped.totals", name, count=rows)
    return labels.renamed(
        [None if is_sum else new or old for (old, new), is_sum in zip(pairs, sums, strict=True)]
    )


def _report_unused(reader: Reader, names: list[str], unused: list[str], wanted: Controlled) -> None:
    if len(unused) == len(names):
        raise InputError(
            Fault(
                reader.table.name,
                f"has no control for any variable of the run; it has: {listed(names) or 'none'}",
                f"Use the sample's names: {listed(wanted.variables)}.",
            )
        )
    if unused:
        reader.findings.notes.add("control_unused.variables", place=reader.table.name, names=unused)


def _with_totals(reader: Reader, name: str, rows: pl.DataFrame) -> pl.DataFrame:
    complete = rows.select(pl.all_horizontal(pl.all().is_not_null())).to_series()
    reader.fault(
        name,
        rows.is_duplicated() & complete,
        "is one of several for the same variable, sector and province",
        "Keep one row for each.",
        lambda position: " for {2}, sector {0}, {1}".format(*rows.row(position)),
    )
    return rows.with_columns(total=reader.numbers(name))


def _report_unbacked(
    reader: Reader,
    sector: Labels,
    province: Labels,
    checked: list[pl.DataFrame],
    empty: np.ndarray,
    wanted: Controlled,
) -> None:
    """Refuse a non-zero control that has no establishment behind it, and note the zero ones."""
    if not empty.any() or not wanted.pairs:  # no pairs: another table is at fault
        return
    non_zero = np.any(
        [(rows["total"].fill_null(0) != 0) & rows["variable"].is_not_null() for rows in checked],
        axis=0,
    )
    sectors, provinces = (sorted(set(names)) for names in zip(*wanted.pairs, strict=True))

    def hint(position: int) -> str:
        name, area = sector.names[sector.index[position]], province.names[province.index[position]]
        if name not in sectors:
            return f" in {area} is no sector of '{wanted.grouping}'. {suggest(name, sectors)}"
        if area not in provinces:
            return f" in {area}, which is no province. {suggest(area, provinces)}"
        return f" in {area}"

    reader.fault(
        "sector",
        empty & non_zero,
        "a non-zero control has no establishment behind it",
        "Correct the sector or province, add the establishments to the directory,"
        " or set calibrate_by to the grouping that the controls use.",
        hint,
    )
    if zeros := int((empty & ~non_zero).sum()):
        reader.findings.notes.add("control_unused.empty", place=reader.table.name, count=zeros)
