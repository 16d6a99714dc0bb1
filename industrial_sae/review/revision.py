"""What a recompute moved, and why."""

import polars as pl

from industrial_sae.display.text import Page, figure, percent
from industrial_sae.errors import counted
from industrial_sae.runs.record import RunRecord
from industrial_sae.runs.views import KEYS, area_table, under_provinces

SHOWN = 10
ROUNDING = 1e-10


def revision_page(before: RunRecord, after: RunRecord, subclass: str) -> Page:
    page = Page()
    both = after.estimates.join(before.estimates, on=KEYS, suffix="_before", maintain_order="left")
    both = both.with_columns(move=pl.col("total") - pl.col("total_before"))
    moved = both.filter(_differs("total") | _differs("rmse") | _differs("model_total"))
    own = both.filter(activity_level="subclass", activity=subclass)
    page.heading(f"Subclass {subclass}, before and after")
    _by_variable(page, before, after, own.filter(area_level="region"), subclass)
    if moved.is_empty():
        page.say("\nNo figure moved.")
        return page
    for variable in moved["variable"].unique(maintain_order=True):
        page.heading(f"{variable} of {subclass}")
        rows = own.filter(pl.col("area_level") != "region", variable=variable)
        area_table(page, HEADERS, under_provinces(rows), _figures)
    _other_subclasses(page, after, moved, subclass)
    _controls(page, before, after)
    _largest(page, moved.filter(activity_level="all", area_level="district"))
    return page


def _differs(column: str) -> pl.Expr:
    now, then = pl.col(column), pl.col(f"{column}_before")
    return (now - then).abs() > ROUNDING * pl.max_horizontal(now.abs(), then.abs())


def _figures(row: dict) -> list[str]:
    return [
        *(figure(row[name]) for name in ("total_before", "total", "move")),
        *(percent(row[name]) for name in ("cv_before", "cv")),
    ]


HEADERS = ["before", "after", "change", "CV before", "CV after"]


def _by_variable(
    page: Page, before: RunRecord, after: RunRecord, rows: pl.DataFrame, subclass: str
) -> None:
    def fit(run: RunRecord, variable: str) -> str:
        fits = run.fits.filter(variable=variable, subclass=subclass, stratum="small")
        return "".join(f"{model} on {code}" for model, code in fits["model", "fitted_on"].rows())

    page.table(
        ["variable", "fit before", "fit after", *HEADERS],
        (
            [
                row["variable"],
                *(fit(run, row["variable"]) for run in (before, after)),
                *_figures(row),
            ]
            for row in rows.iter_rows(named=True)
        ),
        text=(0, 1, 2),
    )


def _other_subclasses(page: Page, after: RunRecord, moved: pl.DataFrame, subclass: str) -> None:
    cells = moved.filter(activity_level="subclass", area_level="district")
    others = (
        cells.filter(pl.col("activity") != subclass)
        .group_by("variable", "activity")
        .agg(
            pl.col("move").sum(),
            size=pl.col("move").abs().sum(),
            borrows=(_differs("model_total") | _differs("model_rmse")).any(),
        )
        .sort("size", "variable", "activity", descending=[True, False, False])
    )
    borrowers = others.filter("borrows")["activity"].n_unique()
    page.heading("Other subclasses that moved")
    page.say(
        f"{counted(borrowers, 'subclass', 'subclasses')} through a fit that borrows these units;"
        f" {others['activity'].n_unique() - borrowers:,} through calibration alone."
    )
    sector = dict(after.inputs.sectors.select("nace", after.calibrate_by).rows())

    def why(variable: str, code: str, borrows: bool) -> str:
        if not borrows:
            return f"calibration of {sector[code]}"
        levels = after.fits.filter(variable=variable, subclass=code)["fitted_on"].unique().sort()
        return f"borrows these units (fitted on {', '.join(levels)})"

    rows = [
        [variable, code, figure(move), why(variable, code, borrows)]
        for variable, code, move, _, borrows in others.head(SHOWN).rows()
    ]
    if rows:
        page.table(["variable", "subclass", "change", "why"], rows, text=(0, 1, 3))
        page.more(len(rows), len(others))


def _controls(page: Page, before: RunRecord, after: RunRecord) -> None:
    keys = ["variable", "sector", "province"]
    both = after.calibration.join(before.calibration, keys, suffix="_before", maintain_order="left")
    moved = both.filter(_differs("control") | _differs("model_total"))
    if moved.is_empty():
        return
    page.heading("Calibration that changed")
    figures = ["control_before", "control", "factor_before", "factor"]
    shown = moved.sort((pl.col("factor") - pl.col("factor_before")).abs(), descending=True)
    page.table(
        [*keys, "source", "control before", "after", "factor before", "after"],
        (
            [*r[:4], *map(figure, r[4:])]
            for r in shown.select(*keys, "source", *figures).rows()[:SHOWN]
        ),
        text=(0, 1, 2, 3),
    )
    page.more(SHOWN, len(moved))


def _largest(page: Page, districts: pl.DataFrame) -> None:
    share = (pl.col("move") / pl.col("total_before")).abs()
    page.heading("District totals over all activities, most moved first")
    page.table(
        ["variable", "district", *HEADERS],
        (
            [row["variable"], row["area"], *_figures(row)]
            for row in districts.sort(share, descending=True).head(SHOWN).iter_rows(named=True)
        ),
        text=(0, 1),
    )
    page.more(SHOWN, len(districts))
