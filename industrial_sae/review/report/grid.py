"""The report's grid of areas by sectors, and all that a click on one of its cells shows."""

import json
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from markupsafe import Markup

from industrial_sae.display.html import decimals_for
from industrial_sae.display.text import plain, quoted
from industrial_sae.inputs.survey.directory import directory_rows
from industrial_sae.inputs.wording.labels import VARIABLE
from industrial_sae.notes import SUSPECT
from industrial_sae.reading.values.spelling import factorize
from industrial_sae.runs.fitted import RunEstablishments
from industrial_sae.runs.names import Names
from industrial_sae.runs.record import RunRecord, by_sector
from industrial_sae.runs.views import KEYS, all_activities, cv_of
from industrial_sae.settings.publishing import CAUTION, UNRELIABLE
from industrial_sae.support.threads import in_parallel
from industrial_sae.support.types import Floats, Integers
from industrial_sae.survey.names import ALL

MOST_FIRMS, ALL_FIRMS = 5, 250_000  # to list for a cell, and over the page


class Colouring(NamedTuple):
    """A measure by which the grid can be coloured, with the sizes at which each shade begins."""

    label: str
    limits: tuple[float, float, float]
    is_signed: bool


COLOURINGS = {
    "change": Colouring("Change", (0.1, 0.25, 0.5), True),
    "shift": Colouring("Calibration shift", (0.05, 0.1, 0.25), True),
    "cv": Colouring("CV", (CAUTION, UNRELIABLE, 0.5), False),
    "predicted": Colouring("Predicted share", (0.25, 0.5, 0.75), False),
}


@dataclass(frozen=True)
class ReviewGrid:
    """The grid's axes, its first view for a reader without scripts, and the data for the rest."""

    areas: list[dict[str, Any]]
    sectors: list[dict[str, Any]]
    colourings: dict[str, Colouring]
    first: list[list[tuple[str, str]]]  # [area][sector] its text and its shade
    data: Markup


def review_grid(run: RunRecord, names: Names, changes: pl.DataFrame | None) -> ReviewGrid:
    """Lay out every variable's published cells. Each list of figures runs area by area."""
    rows = by_sector(run)
    if changes is not None:
        beside = changes.select(
            *KEYS, "earlier_total", "change_pct", "robustly_significant", "series_break"
        )
        rows = rows.join(beside, on=KEYS, how="left", maintain_order="left")
    places = all_activities(rows, run.variables[0]).select("area_level", "area", "province")
    codes = [ALL, *run.inputs.sectors[run.calibrate_by].unique().sort()]
    keys = places.drop("province").join(
        pl.DataFrame({"activity": codes}), how="cross", maintain_order="left_right"
    )
    areas = [
        {"level": level, "code": area, "province": province, "label": names.label(level, area)}
        | {
            "flag": f" --area {quoted(f'province={area}' if level == 'province' else area)}"
            * (area != ALL)
        }
        for level, area, province in places.rows()
    ]
    sectors = [
        {"code": code, "label": names.with_code(run.calibrate_by, code) if at else "All activities"}
        | {"flag": f" --sector {quoted(code)}" * bool(at)}
        for at, code in enumerate(codes)
    ]
    offered = {"change": changes is not None, "shift": not run.calibration.is_empty()}
    colourings = {name: one for name, one in COLOURINGS.items() if offered.get(name, True)}
    tables = [
        keys.join(table, on=keys.columns, how="left", maintain_order="left")
        for table in rows.partition_by("variable")
    ]
    fitted, cell = RunEstablishments(run), _cells(run, places, codes)
    firms = min(max(ALL_FIRMS // (len(keys) * len(tables)), 1), MOST_FIRMS)
    decimals = {
        name: 1 if name in run.settings.counts else decimals_for(table["total"])
        for name, table in zip(run.variables, tables, strict=True)
    }

    def of_group(group: list[str]) -> dict[str, dict[str, Any]]:
        values = fitted.calibrated(group)
        return {
            name: _largest(fitted, name, values[name], cell, firms, decimals[name])
            for name in group
        }

    largest = {
        name: found
        for group in in_parallel(of_group, fitted.groups(run.variables), fitted.is_large)
        for name, found in group.items()
    }
    variables = [
        _variable(run, names, name, table, cell, decimals[name]) | {"firms": largest[name]}
        for name, table in zip(run.variables, tables, strict=True)
    ]
    data = {
        "areas": areas,
        "sectors": sectors,
        "units": tables[0]["units"].to_list(),
        "colourings": {name: one._asdict() for name, one in colourings.items()},
        "variables": variables,
        "mostFirms": firms,
        "run": quoted(run.folder) if run.folder else "RUN",
        "out": "" if run.settings.archive else " --out NEW",
    }
    text = json.dumps(data, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")
    first = _shown(tables[0], *next(iter(colourings.items())))
    by_area = [first[at : at + len(codes)] for at in range(0, len(first), len(codes))]
    return ReviewGrid(areas, sectors, colourings, by_area, Markup(text))


def _cells(run: RunRecord, places: pl.DataFrame, codes: list[str]) -> Integers:
    """Return each establishment's position in the lists: that of its district and sector."""
    districts = places.with_row_index().filter(area_level="district")
    sector = run.inputs.sectors[run.calibrate_by].replace_strict(codes, range(len(codes)))
    directory = run.inputs.directory
    area = factorize(directory["district"]).positions_in(districts["area"].to_list())
    subclass = factorize(directory["nace"]).positions_in(run.inputs.sectors["nace"].to_list())
    return np.asarray(
        districts["index"].to_numpy()[area] * len(codes) + sector.to_numpy()[subclass]
    )


def _listed(values: pl.Series, decimals: int = 3) -> list[float | None]:
    """Return figures for JSON, with no more decimals than are shown."""
    rounded = values.cast(pl.Float64).round(decimals)
    rounded = rounded.set(~rounded.is_finite().fill_null(False), None)
    return [
        int(one) if one is not None and one.is_integer() and abs(one) < 1e15 else one
        for one in rounded
    ]


def _measures(table: pl.DataFrame) -> pl.DataFrame:
    """Return each of the colourings' measures. A change across a break is not given."""
    total, model = pl.col("total"), pl.col("model_total")
    predicted = (model - pl.col("observed")).abs()
    change = pl.col("change_pct") / 100 if "change_pct" in table else pl.lit(None, pl.Float64)
    return table.select(
        change=change,
        shift=(total - model) / model.abs(),
        cv=cv_of("total", pl.col("robust_rmse")),
        predicted=predicted / (predicted + pl.col("observed").abs()),
    )


def _shown(table: pl.DataFrame, name: str, colouring: Colouring) -> list[tuple[str, str]]:
    """Return each cell's text and shade, as grid.js does for the other views."""
    cells = []
    marks = _marks(table) if name == "change" else [""] * len(table)
    for total, value, mark in zip(
        table["total"], _listed(_measures(table)[name]), marks, strict=True
    ):
        if value is None:
            cells.append(("" if total is None else "·", ""))
            continue
        whole, steps = (
            min(int(100 * abs(value) + 0.5), 999),
            sum(abs(value) > limit for limit in colouring.limits),
        )
        sign = ("−" if value < 0 else "+") * (colouring.is_signed and whole > 0)
        shade = f"{'down' if value < 0 else 'up'}{steps}" * bool(steps)
        cells.append((f"{sign}{whole}{mark if mark == '†' else ''}", shade))
    return cells


def _marks(table: pl.DataFrame) -> list[str]:
    """Return each change's reason for a break, or its mark if it is significant."""
    if "series_break" not in table:
        return []
    mark = pl.coalesce(
        "series_break", pl.when("robustly_significant").then(pl.lit("†")), pl.lit("")
    )
    return table.select(mark).to_series().to_list()


def _variable(
    run: RunRecord, names: Names, name: str, table: pl.DataFrame, cell: Integers, decimals: int
) -> dict[str, Any]:
    columns = ["total", "lower", "upper", "observed", "model_total", "sampled"]
    columns += ["earlier_total"] * ("earlier_total" in table)
    measures = _measures(table)
    doubts = run.notes.filter(kind=SUSPECT, variable=name).sort("relative", descending=True)
    row = directory_rows(run.inputs.directory, doubts["id"])
    controls = run.calibration.filter(variable=name)
    return {
        "name": name,
        "flag": f" --variable {quoted(name)}",
        "label": names.label(VARIABLE, name),
        "unit": names.unit(name),
        "decimals": decimals,
        **{column: _listed(table[column], decimals) for column in columns},
        **{one.name: _listed(one) for one in measures if one.count()},
        "marks": _marks(table),
        "doubts": [
            [int(cell[at]), unit, plain(message).plain]
            for at, unit, message in zip(row, doubts["id"], doubts["message"], strict=True)
            if at >= 0
        ],
        "controls": list(
            zip(
                *controls["sector", "province", "source"],
                *(
                    _listed(one, max(decimals, 3))
                    for one in controls["model_total", "control", "factor"]
                ),
                strict=True,
            )
        ),
    }


def _largest(
    fitted: RunEstablishments,
    variable: str,
    values: Floats,
    cell: Integers,
    count: int,
    decimals: int,
) -> dict[str, Any]:
    """List the largest establishments of each district and sector. A margin's are among them."""
    rest, chosen = np.abs(values), []
    for _ in range(count):
        most, first = np.zeros(cell.max() + 1), np.full(cell.max() + 1, -1)
        np.maximum.at(most, cell, rest)
        rows = np.flatnonzero((rest == most[cell]) & (rest > 0))
        first[cell[rows[::-1]]] = rows[::-1]
        chosen.append(first[first >= 0])
        rest[chosen[-1]] = 0
    row = np.sort(np.concatenate(chosen))
    return {
        "cell": cell[row].tolist(),
        "id": fitted.run.inputs.directory["id"].gather(row).to_list(),
        "value": _listed(pl.Series(values[row]), decimals),
        "source": fitted.sources(variable)
        .gather(row)
        .cast(pl.String)
        .str.head(1)
        .str.join()
        .item(),
    }
