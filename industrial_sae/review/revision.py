"""What a recompute moved, and why."""

import polars as pl

from industrial_sae.diagnostics.ranking import unranked
from industrial_sae.display.text import Page, figure, percent
from industrial_sae.errors import counted
from industrial_sae.runs.record import RunRecord, other_method
from industrial_sae.runs.unchanged import method_moves, variable_blocks
from industrial_sae.runs.views import KEYS, area_table, under_provinces
from industrial_sae.survey.names import area_label

SHOWN, MOST_ROWS = 10, 40
ROUNDING = 1e-10
HEADERS = ["before", "after", "change", "CV before", "CV after"]


def revision_page(before: RunRecord, after: RunRecord) -> Page:
    """Write the account of a recompute, as the terminal shows it."""
    page, subclasses = Page(), after.provenance["history"][-1]["subclasses"]
    both = _side_by_side(before, after)
    moved = both.filter(_differs("total") | _differs("rmse") | _differs("model_total"))
    if moved.is_empty():
        page.say("No figure moved.")
        return page
    recomputed = both.filter(pl.col("activity").is_in(subclasses), activity_level="subclass")
    if subclasses:
        corrected = counted(len(subclasses), "corrected subclass", "corrected subclasses")
        page.heading(f"{corrected}, before and after")
        _by_variable(page, before, after, recomputed.filter(area_level="region"))
    for variable in moved["variable"].unique(maintain_order=True) if len(subclasses) == 1 else ():
        page.heading(f"{variable} of {subclasses[0]}")
        rows = under_provinces(
            recomputed.filter(pl.col("area_level") != "region", variable=variable)
        )
        area_table(page, HEADERS, rows.head(MOST_ROWS), _figures)
        page.more(MOST_ROWS, len(rows))
    _other_subclasses(page, after, moved, subclasses)
    _controls(page, before, after)
    _largest(page, moved.filter(activity_level="all", area_level="district"))
    return page


def method_page(before: RunRecord, renewed: RunRecord) -> Page:
    """Write what today's method moved, on the earlier run's own inputs."""
    page, rows = Page(), method_moves(before, renewed)
    page.heading("What the method moved")
    page.say(f"The run was made by {other_method(before)}. With no correction, today's gives:")
    share = (pl.col("move") / pl.col("total_before")).abs().fill_nan(0)
    region = rows.filter(area_level="region")
    districts = rows.filter(area_level="district").sort(share, descending=True, maintain_order=True)
    figures = ["total_before", "total", "move", "robust_rmse_before", "robust_rmse"]
    page.table(
        ["variable", "area", "before", "after", "change", "robust error before", "after"],
        (
            [
                row["variable"],
                area_label(row["area_level"], row["area"]),
                *(figure(row[name]) for name in figures),
            ]
            for row in pl.concat([region, districts.head(SHOWN)]).to_dicts()
        ),
        text=(0, 1),
    )
    page.more(SHOWN, len(districts), " districts, which moved less")
    page.heading("What the correction moved, with today's method before and after")
    return page


def news(before: RunRecord, after: RunRecord) -> pl.DataFrame:
    """Return the correction's own notes, the new warnings, and the controls still in doubt."""
    subject, kind = ["kind", "variable", "subclass", "id", "sector", "area"], pl.col("kind")
    made = after.inputs.notes.filter(kind != "stale_control")
    made = made.join(
        before.inputs.notes, on=made.columns, how="anti", nulls_equal=True, maintain_order="left"
    )
    notes = unranked(after.notes)
    warned = notes.filter(kind != "stale_control", severity="warning").join(
        pl.concat([before.notes, made]),
        on=subject,
        how="anti",
        nulls_equal=True,
        maintain_order="left",
    )
    return pl.concat([made, warned, notes.filter(kind="stale_control")])


def _side_by_side(before: RunRecord, after: RunRecord) -> pl.DataFrame:
    """Put both runs' totals side by side, for the variables that differ.

    A total that came or went counts as 0 in the run that lacks it.
    """
    figures = ["total", "rmse", "model_total", "model_rmse"]
    then, now = (run.estimates[[*KEYS, "province", "cv", *figures]] for run in (before, after))
    if before.inputs.directory is after.inputs.directory:  # so the rows are the same
        pairs = zip(variable_blocks(then).values(), variable_blocks(now).values(), strict=True)
        blocks = [
            new.hstack([old[name].alias(f"{name}_before") for name in ("cv", *figures)])
            for old, new in [(then.clear(), now.clear()), *pairs]
            if new.is_empty() or not new[figures].equals(old[figures])
        ]
        return pl.concat(blocks).with_columns(move=pl.col("total") - pl.col("total_before"))
    both = now.join(
        then, on=KEYS, how="full", coalesce=True, suffix="_before", maintain_order="left_right"
    )
    both = both.with_columns(
        pl.col(*figures, *(f"{name}_before" for name in figures)).fill_null(0),
        province=pl.coalesce("province", "province_before"),
    )
    return both.with_columns(move=pl.col("total") - pl.col("total_before"))


def _differs(column: str) -> pl.Expr:
    now, then = pl.col(column), pl.col(f"{column}_before")
    return (now - then).abs() > ROUNDING * pl.max_horizontal(now.abs(), then.abs())


def _figures(row: dict) -> list[str]:
    return [
        *(figure(row[name]) for name in ("total_before", "total", "move")),
        *(percent(row[name]) for name in ("cv_before", "cv")),
    ]


def _by_variable(page: Page, before: RunRecord, after: RunRecord, rows: pl.DataFrame) -> None:
    def fit(run: RunRecord, row: dict) -> str:
        fits = run.fits.filter(variable=row["variable"], subclass=row["activity"], stratum="small")
        return "".join(f"{model} on {code}" for model, code in fits["model", "fitted_on"].rows())

    shown = rows.sort("activity", maintain_order=True).head(MOST_ROWS).to_dicts()
    page.table(
        ["subclass", "variable", "fit before", "fit after", *HEADERS],
        (
            [row["activity"], row["variable"], fit(before, row), fit(after, row), *_figures(row)]
            for row in shown
        ),
        text=range(4),
    )
    page.more(MOST_ROWS, len(rows))


def _other_subclasses(
    page: Page, after: RunRecord, moved: pl.DataFrame, subclasses: list[str]
) -> None:
    cells = moved.filter(activity_level="subclass", area_level="district")
    others = (
        cells.filter(~pl.col("activity").is_in(subclasses))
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
            return f"calibration of {sector.get(code)}"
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
