"""The public figures for programs: tables.csv, series.csv, and the cube that data banks load."""

import json
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import reduce
from pathlib import Path
from typing import Any, NamedTuple

import polars as pl

from industrial_sae.inputs.formulas.parsing import EMPLOYMENT
from industrial_sae.inputs.survey.groupings import NO_GROUP
from industrial_sae.inputs.wording.labels import VARIABLE
from industrial_sae.publishing.formats.public_content import Edition, decimals_to_show
from industrial_sae.publishing.marks import (
    CONFIDENTIAL,
    FIGURES,
    FLAGS,
    NOISY,
    NOISY_CAUTION,
    RAISED,
    has_mark,
)
from industrial_sae.publishing.tables.table import Axes
from industrial_sae.survey.names import ALL

CHANGE = ["change", "significant", "series_break"]


def main_table(edition: Edition, period: str | None) -> pl.DataFrame:
    """Return the rows of tables.csv: the latest period, with its changes from any earlier one."""
    *earlier, table = edition.tables
    nothing = pl.lit(None, pl.String)
    return (
        table.with_columns(_flag_label(edition))
        .select(
            *(*edition.axes.public_keys, "total", "cv", "robust_cv", "flag"),
            pl.lit(period, pl.String).alias("period"),
            *["province"] * edition.axes.is_yearbook,
            *("lower", "upper"),
            (pl.lit(edition.periods[-2]) if earlier else nothing).alias("earlier_period"),
            (earlier[-1]["total"] if earlier else nothing.cast(pl.Float64)).alias("earlier_total"),
            (earlier[-1]["flag"] if earlier else nothing).alias("earlier_flag"),
            *CHANGE,
            *_labels(edition),
            *("rounded_to", RAISED),
            status=pl.lit(edition.origins[-1].status),
            reliability=_reliability(),
            classification=pl.lit(edition.classification, pl.String),
        )
        .with_columns(pl.col("flag", "earlier_flag").replace(NOISY_CAUTION, NOISY))
        .filter(pl.col("variable") != EMPLOYMENT)
    )


def series_table(edition: Edition) -> pl.DataFrame:
    """Return the rows of series.csv, which has each cell's periods in turn."""
    columns = [
        "row",
        *edition.axes.public_keys,
        "period",
        "total",
        "flag",
        *CHANGE,
        *_labels(edition),
    ]
    tables = (
        table.with_row_index("row")
        .with_columns(_flag_label(edition), period=pl.lit(period))
        .select(*columns, reliability=_reliability())
        .with_columns(pl.col("flag").replace(NOISY_CAUTION, NOISY))
        for period, table in zip(edition.periods, edition.tables, strict=True)
    )
    return pl.concat(tables).sort("row", maintain_order=True).drop("row")


def _reliability() -> pl.Expr:
    """Return a weak figure's warning, which so stands beside any other mark."""
    return pl.coalesce(pl.when(has_mark(mark)).then(pl.lit(mark)) for mark in FLAGS[:2])


def _labels(edition: Edition) -> list[str]:
    return [*(f"{name}_label" for name in ("variable", *edition.axes.names)), "unit", "flag_label"]


def _flag_label(edition: Edition) -> pl.Expr:
    words = {flag: edition.say(f"mark.{flag}") for flag in FLAGS}
    return pl.col("flag").replace(words).alias("flag_label")


NIL, MISSING = "nil", "missing"  # no establishment; no such figure
FRACTIONS, FRACTION_DECIMALS = ("cv", "robust_cv", "change"), 3
Clean = Callable[[str], str]


class Dimension(NamedTuple):
    """One side of the cube, such as the areas, with any hierarchy among its codes."""

    name: str
    label: str
    codes: list[str]
    labels: list[str]
    parents: Sequence[int | None] = ()  # [code] the position of what it adds up to


class Cube(NamedTuple):
    """A figure or a mark for every combination of the dimensions' codes."""

    # The table's axes, contents (a variable's total, CV and so on), and period if there is one.
    dimensions: list[Dimension]
    units: list[tuple[str, int]]  # of the contents, with the decimals to show
    cells: pl.DataFrame  # value and status; the last dimension runs fastest
    title: str
    notes: list[str]


def cube_of(edition: Edition, clean: Clean = str, clean_code: Clean = str) -> Cube:
    """Arrange the edition's figures as a cube.

    ``clean`` makes a text fit for the format, and ``clean_code`` a code in a hierarchy. Codes and
    labels stay distinct after that.
    """
    say = edition.say
    edition = replace(edition, tables=[_crossed(table, edition.axes) for table in edition.tables])
    axes = {name: _members(edition, name) for name in edition.axes.names}
    grid = reduce(
        lambda outer, inner: outer.join(inner, how="cross", maintain_order="left_right"),
        (categories.select(f"{name}_level", name) for name, categories in axes.items()),
    )
    contents, units, columns = [], [], list[pl.DataFrame]()
    for variable, tables in edition.variables.items():
        if variable == EMPLOYMENT:
            continue
        full = [
            grid.join(table, on=grid.columns, how="left", maintain_order="left") for table in tables
        ]
        unknown = say("column.ratio" if variable in edition.ratios else "unit.unknown")
        variable_unit = edition.unit(variable) or unknown, edition.decimals(variable)
        for figure in [*FIGURES, *["change"] * (len(tables) > 1)]:
            word = edition.figure_word(variable) if figure == "total" else say(f"column.{figure}")
            label = edition.names.label(VARIABLE, variable)
            contents.append((f"{variable}.{figure}", f"{label}: {word}"))
            is_sum = figure == "total" and variable not in edition.ratios
            by_period = [_cells(table, figure, is_sum and table is full[-1]) for table in full]
            unit, least = (
                (say("unit.fraction"), FRACTION_DECIMALS) if figure in FRACTIONS else variable_unit
            )
            units.append((unit, decimals_to_show(pl.concat(by_period)["value"], least)))
            columns += by_period
    members = {name: _codes(categories, say("name.province")) for name, categories in axes.items()}
    members["contents"] = contents
    if any(edition.periods):
        members["period"] = list(zip(edition.periods, edition.period_labels, strict=True))
    headings = _distinct(
        [edition.axis_name(name) if name in axes else say(f"column.{name}") for name in members],
        clean,
    )
    dimensions = []
    for (name, pairs), heading in zip(members.items(), headings, strict=True):
        codes = _distinct([code for code, _ in pairs], clean_code if name in axes else clean)
        labels = _distinct([label for _, label in pairs], clean)
        dimensions.append(
            Dimension(name, heading, codes, labels, _parents(axes[name]) if name in axes else ())
        )
    cells = pl.concat(column.with_row_index("row") for column in columns).sort(
        "row", maintain_order=True
    )
    notes = [f"{term}: {text}" for term, text in edition.paragraphs]
    notes += map(edition.heading, edition.ratios)
    title = ", ".join(filter(None, [edition.title, *edition.period_labels, edition.status]))
    return Cube(dimensions, units, cells.drop("row"), title, notes)


def _crossed(table: pl.DataFrame, axes: Axes) -> pl.DataFrame:
    """Repeat each row of a nested grouping under the totals of the areas that it lies in."""
    for wider in axes.nested[-2::-1]:
        finer = axes.nested[axes.nested.index(wider) + 1 :]
        total = table.filter(pl.col(wider) == ALL)[f"{wider}_label"][0]
        rows = table.filter(
            pl.any_horizontal(pl.col(finer) != ALL), pl.col(axes.nested[-1]) != NO_GROUP
        )
        whole = dict.fromkeys((wider, f"{wider}_level"), pl.lit(ALL)) | {
            f"{wider}_label": pl.lit(total)
        }
        table = pl.concat([table, rows.with_columns(**whole)])
    return table


def _members(edition: Edition, axis: str) -> pl.DataFrame:
    """List an axis's levels, codes and labels: its total, then each province and its districts."""
    table = edition.tables[-1]
    others = [name for name in edition.axes.names if name not in (axis, *edition.axes.nested)]
    margin = table.filter(True, *(pl.col(name) == ALL for name in others))
    return margin.select(f"{axis}_level", axis, f"{axis}_label").unique(maintain_order=True)


def _parents(members: pl.DataFrame) -> list[int | None]:
    parents, province = list[int | None](), 0
    for at, level in enumerate(members.to_series()):
        parents.append(None if not at else province if level == "district" else 0)
        province = at if level == "province" else province
    return parents


def _codes(members: pl.DataFrame, province: str) -> list[tuple[str, str]]:
    """Return distinct codes and labels, though a province may have those of a district."""
    codes, labels = (Counter(members.to_series(at)) for at in (1, 2))
    return [
        (
            f"province:{code}" if level == "province" and codes[code] > 1 else code,
            f"{label} ({province})" if level == "province" and labels[label] > 1 else label,
        )
        for level, code, label in members.rows()
    ]


def _cells(rows: pl.DataFrame, figure: str, absent_is_nil: bool) -> pl.DataFrame:
    value = pl.col(figure) if figure in rows else pl.lit(None, pl.Float64)
    mark = pl.col("verdict" if figure == "change" else "flag")
    status = (
        pl.when(mark.is_in([CONFIDENTIAL, "break"]))
        .then(mark)
        .when(pl.col("variable").is_null() & absent_is_nil)
        .then(pl.lit(NIL))
        .when(value.is_null())
        .then(pl.lit(MISSING))
        .when(figure in ("total", "change"))
        .then(mark)
        .when(pl.col(RAISED) if RAISED in rows else False)
        .then(pl.lit(RAISED))
    )
    return rows.select(value=value, status=status)


def _distinct(texts: list[str], clean: Clean) -> list[str]:
    """Clean the texts, and number those that clash. One that needs no cleaning keeps its name."""
    cleaned, taken = list(map(clean, texts)), set[str]()
    for at in sorted(range(len(texts)), key=lambda at: cleaned[at] != texts[at]):
        text, copy = cleaned[at], 1
        while cleaned[at] in taken:
            copy += 1
            cleaned[at] = f"{text} ({copy})"
        taken.add(cleaned[at])
    return cleaned


ROLES = {"geo": ("area", "province", "district"), "metric": ("contents",), "time": ("period",)}


def write_json_stat(edition: Edition, path: Path) -> None:
    """Write the edition to ``path`` as a JSON-stat 2 dataset."""
    cube, symbol = cube_of(edition), edition.settings.confidential_symbol
    dimensions: dict[str, Any] = {
        dimension.name: {"label": dimension.label, "category": _category(dimension)}
        for dimension in cube.dimensions
    }
    contents = dimensions["contents"]["category"]
    contents["unit"] = {
        code: {"label": unit, "decimals": decimals}
        for code, (unit, decimals) in zip(contents["index"], cube.units, strict=True)
    }
    marked = cube.cells.with_row_index().drop_nulls("status")
    status = marked.select(
        pl.col("index").cast(pl.String), pl.col("status").replace(CONFIDENTIAL, symbol)
    )
    meanings = {
        symbol if key == CONFIDENTIAL else key: edition.say(f"mark.{key}")
        for key in marked["status"].unique().sort()
    }
    dataset = {
        "version": "2.0",
        "class": "dataset",
        "label": cube.title,
        "updated": edition.made,
        "note": cube.notes,
        "id": list(dimensions),
        "size": [len(dimension.codes) for dimension in cube.dimensions],
        "role": {
            role: in_role
            for role, names in ROLES.items()
            if (in_role := [name for name in names if name in dimensions])
        },
        "dimension": dimensions,
        "value": cube.cells["value"].to_list(),
        "status": dict(status.rows()),
        "extension": {
            "language": edition.say.code,
            "release": edition.origins[-1].status,
            "status": {"label": meanings},
        },
    }
    path.write_bytes(json.dumps(dataset, ensure_ascii=False, allow_nan=False).encode() + b"\n")


def _category(dimension: Dimension) -> dict[str, Any]:
    codes, children = dimension.codes, dict[str, list[str]]()
    for code, parent in zip(codes, dimension.parents, strict=False):
        if parent is not None:
            children.setdefault(codes[parent], []).append(code)
    category = {"index": codes, "label": dict(zip(codes, dimension.labels, strict=True))}
    return category | ({"child": children} if children else {})
