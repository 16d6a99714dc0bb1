"""Each total of two runs side by side, with its change and that change's errors."""

from itertools import chain
from typing import NamedTuple

import numpy as np
import polars as pl

from industrial_sae.display.text import figure
from industrial_sae.estimation.estimator import mean_squared_error
from industrial_sae.estimation.method import ROUNDING
from industrial_sae.estimation.survey import ALL, NORMAL_95
from industrial_sae.inputs.formulas import EMPLOYMENT
from industrial_sae.review.years.breaks import MATERIAL, SharedRows, break_reasons, moved_share
from industrial_sae.review.years.codes import match_codes
from industrial_sae.review.years.errors import Overlap, Side, errors_of, side_of
from industrial_sae.review.years.scope import scope_breaks
from industrial_sae.runs.link_notes import OTHER_UNIT
from industrial_sae.runs.record import RunRecord
from industrial_sae.runs.unit_values import UnitValues
from industrial_sae.runs.views import AREA_RANK, KEYS
from industrial_sae.settings.base import PREVIOUS
from industrial_sae.support.arrays import divide
from industrial_sae.support.threads import in_parallel
from industrial_sae.support.types import Flags, Floats
from industrial_sae.tables.values.keys import match_names

REFITTED = 0.8  # how alike two models are in the rows that a change of codes left alone
SHOWN = ("total", "cv", "rmse")


class Changes(NamedTuple):
    """``table`` has the later run's keys, by its sectors and for all activities."""

    table: pl.DataFrame
    warnings: list[str]
    is_revision: bool  # one run was recomputed from the other, or both from a third
    respelt: dict[
        str, dict[str, str]
    ]  # by level, and for variables: earlier labels as they are here


def changes(earlier: RunRecord, later: RunRecord, todays_codes: bool = False) -> Changes:
    rows = SharedRows(match_codes(earlier, later))
    codes, keys, runs = rows.codes, rows.keys(), (earlier, later)
    share = moved_share(rows, earlier.inputs.directory[EMPLOYMENT].to_numpy())
    reasons, warnings = break_reasons(rows, share, todays_codes)
    out_of_scope, said_of_scope = scope_breaks(rows, [run.inputs.directory for run in runs])
    reasons, warnings = (
        reasons.set(pl.Series(out_of_scope), "the scope changed"),
        warnings + said_of_scope,
    )
    is_revision = bool(_lineage(earlier) & _lineage(later))
    if is_revision:  # a corrected directory is part of the revision
        reasons, warnings = reasons.clear(len(reasons)), []
    regrouped = (share > 0) & (todays_codes and not is_revision)
    sides = [
        side_of(UnitValues(run), rows, which)
        for run, which in zip(
            runs, ("today" if regrouped.any() else "earlier", "later"), strict=True
        )
    ]
    overlap, respelt = (
        Overlap(sides, codes.pairs),
        {
            codes.levels[0]: codes.sector.respelt,
            "district": codes.district.respelt,
            "province": codes.province.respelt,
        },
    )
    as_earlier = dict(
        zip(later.variables, match_names(later.variables, earlier.variables), strict=True)
    )
    respelt["variable"] = {first: name for name, first in as_earlier.items() if first}
    is_linked = later.inputs.sources.get(PREVIOUS, {}).get("id") in _lineage(earlier)
    units = sides[0].add_up(np.ones(len(sides[0].slot)))

    def block(names: tuple[str | None, str | None]) -> tuple[pl.DataFrame, list[str]]:
        first, name = names
        then, now = (
            _stored(earlier, first, keys, codes.levels[0], respelt),
            _stored(later, name, keys, codes.levels[1], {}),
        )
        if first and regrouped.any():
            then = _regrouped(then, sides[0], first, regrouped, units)
        error, reason, said = np.full(len(keys), np.nan), reasons, []
        if first and name and name != EMPLOYMENT and not is_revision:
            a, b = (
                errors_of(side, side.values.model(own))
                for side, own in zip(sides, (first, name), strict=True)
            )
            gap = now["total"].to_numpy() - b.reference - (then["total"].to_numpy() - a.reference)
            gap[np.abs(gap) <= ROUNDING * np.abs(b.reference)] = 0
            # Models with other districts, activities or covariates share less of their error.
            alike = np.where(share <= MATERIAL, REFITTED if share.any() else 1.0, 0.0)
            if _covariates(earlier, first) != _covariates(later, name):
                alike = 0 * alike
                said = [
                    f"The runs predict {name} from different covariates, which may show as a"
                    " change."
                ]
            error = np.sqrt(overlap.variance(a, b, is_linked, alike) + gap**2)
            if not 1 / OTHER_UNIT < (growth := overlap.growth(a, b)) < OTHER_UNIT:
                said = [
                    f"The answers on {name} are {figure(growth, 3)} times the earlier ones, as if"
                    " in another unit, so no change is given."
                ]
                reason = reasons.fill_null("the unit changed")
        both = keys.with_columns(
            now["province"].fill_null(then["province"]),
            *then.select(pl.col(SHOWN).name.prefix("earlier_")),
            *now.select(SHOWN),
            variable=pl.lit(name or first),
            change_robust_rmse=pl.Series(error, nan_to_null=True),
            series_break=reason,
        )
        return both.filter(
            pl.col("total").is_not_null() | pl.col("earlier_total").is_not_null()
        ), said

    names: list[tuple[str | None, str | None]] = [
        (EMPLOYMENT, EMPLOYMENT),
        *((first, name) for name, first in as_earlier.items()),
    ]
    names += [(first, None) for first in earlier.variables if first not in as_earlier.values()]
    blocks, said = zip(*in_parallel(block, names, sides[1].values.survey.is_large), strict=True)
    return Changes(
        _with_tests(pl.concat(blocks), is_revision),
        [*warnings, *chain(*said)],
        is_revision,
        respelt,
    )


def _covariates(run: RunRecord, variable: str) -> set[str]:
    return set(run.size_measures.filter(variable=variable)["covariate"].drop_nulls())


def _lineage(run: RunRecord) -> set[str]:
    return {run.provenance["id"], *(step["parent"] for step in run.provenance["history"])}


def _stored(
    run: RunRecord,
    variable: str | None,
    keys: pl.DataFrame,
    level: str,
    respelt: dict[str, dict[str, str]],
) -> pl.DataFrame:
    """The run's own figures for each row; empty where it has none."""
    rows = run.estimates.filter(
        pl.col("activity_level").is_in([level, ALL]),
        variable=run.variables[0] if variable == EMPLOYMENT else variable or "",
    )
    if variable == EMPLOYMENT:
        rows = rows.with_columns(pl.col("cv", "rmse") * None, total=EMPLOYMENT)
    rows = in_later_labels(rows, respelt).with_columns(whole=pl.col("activity_level") == ALL)
    on = ["whole", *KEYS[2:]]
    return (
        keys.with_columns(whole=pl.col("activity_level") == ALL)
        .join(rows, on=on, how="left", maintain_order="left")
        .select("province", *SHOWN)
    )


def in_later_labels(rows: pl.DataFrame, respelt: dict[str, dict[str, str]]) -> pl.DataFrame:
    for level, names in respelt.items():
        if level == "variable":
            rows = rows.with_columns(pl.col(level).replace(names))
            continue
        column = "area" if level in AREA_RANK else "activity"
        own = (
            pl.when(pl.col(f"{column}_level") == level)
            .then(pl.col(column).replace(names))
            .otherwise(column)
        )
        rows = rows.with_columns(own.alias(column))
    return rows.with_columns(pl.col("province").replace(respelt.get("province", {})))


def _regrouped(
    stored: pl.DataFrame, side: Side, variable: str, regrouped: Flags, units: Floats
) -> pl.DataFrame:
    """Summed again from the establishments, in the rows that today's codes change."""
    if variable == EMPLOYMENT:
        total = side.add_up(side.values.run.inputs.directory[EMPLOYMENT].to_numpy())
        rmse = np.full(len(total), np.nan)
    else:
        model, total = (
            side.values.model(variable),
            side.add_up(side.values.calibrated([variable])[variable]),
        )
        left = np.flatnonzero(model.unobserved.x)
        mse = (total - side.add_up(model.values())) ** 2
        if len(left):
            mse += mean_squared_error(
                model.fits.chosen.error_terms(
                    0, model.units.take(left), np.ones(len(left)), side.sums.of(side.slot[left])
                )
            )
        rmse = np.sqrt(mse)
    new = np.where(units > 0, [total, divide(rmse, np.abs(total), np.nan), rmse], np.nan)
    return stored.with_columns(
        pl.Series(name, own, nan_to_null=True).zip_with(pl.Series(regrouped), stored[name])
        for name, own in zip(SHOWN, new, strict=True)
    )


def _with_tests(table: pl.DataFrame, is_revision: bool) -> pl.DataFrame:
    alike = pl.col("series_break").is_null()
    table = table.with_columns(
        pl.when(alike).then("change_robust_rmse"),
        change=pl.when(alike).then(pl.col("total") - pl.col("earlier_total")),
        change_pct=pl.when(alike).then(percent_change(pl.col("earlier_total"), pl.col("total"))),
        change_rmse=pl.when(alike).then((pl.col("rmse") ** 2 + pl.col("earlier_rmse") ** 2).sqrt()),
    )
    # Sums of the same figures in another order differ in their last digits.
    size = pl.when(not is_revision).then(pl.col("change").abs() - ROUNDING * pl.col("total").abs())
    return table.with_columns(
        exceeds_error=size > pl.col("change_rmse"),
        significant=size > NORMAL_95 * pl.col("change_rmse"),
        robustly_significant=size > NORMAL_95 * pl.col("change_robust_rmse"),
    )


def percent_change(before: pl.Expr, after: pl.Expr) -> pl.Expr:
    """Over the size of the earlier figure, so that a smaller loss is a rise."""
    comparable = (before != 0) & (before.sign() * after.sign() >= 0)
    return pl.when(comparable).then(100 * (after - before) / before.abs())
