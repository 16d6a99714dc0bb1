"""Lay the estimation's arrays out as the run's tables."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import polars as pl

from industrial_sae.estimation.domains import AREA_LEVELS, Domains
from industrial_sae.estimation.method import Estimation
from industrial_sae.estimation.pooled.model import RATE
from industrial_sae.estimation.published.prasad_rao import TERMS
from industrial_sae.estimation.published.rules import REASONS, Rule
from industrial_sae.estimation.survey import ALL, LARGE, NORMAL_95, SMALL, STRATA, Survey
from industrial_sae.estimation.totals import Pooled
from industrial_sae.support.arrays import divide
from industrial_sae.support.types import Floats, Integers


def named(labels: Sequence[str | None], index: np.ndarray) -> pl.Series:
    return pl.Series(labels, dtype=pl.String)[index]


def by_variable(
    variables: list[str], columns: Mapping[str, pl.Series | np.ndarray]
) -> pl.DataFrame:
    """One block of rows for each variable, from [V, row] arrays and columns that they share."""
    length = next(iter(columns.values())).shape[-1]
    series = {
        "variable": named(variables, np.repeat(np.arange(len(variables), dtype=np.uint32), length))
    }
    for header, values in columns.items():
        if isinstance(values, pl.Series):
            series[header] = pl.concat([values] * len(variables), rechunk=True)
        else:
            rows = np.broadcast_to(values, (len(variables), length))
            series[header] = pl.Series(rows.ravel(), nan_to_null=True)
    return pl.DataFrame(series)


def relative(error: Floats, total: Floats) -> Floats:
    return divide(error, np.abs(total), np.nan)


def domain_keys(survey: Survey, domains: Domains) -> dict[str, pl.Series]:
    layout, levels = survey.layout, domains.activity_levels
    first_activity = np.cumsum([0, *(len(level.labels) for level in levels.values())])
    activities = [label for level in levels.values() for label in level.labels]
    area = np.cumsum([0, len(layout.districts), len(layout.provinces)])[domains.area_level]
    area += domains.area
    homes = [layout.provinces[province] for province in layout.district_province]
    return {
        "activity_level": named(list(levels), domains.activity_level),
        "activity": named(activities, first_activity[domains.activity_level] + domains.activity),
        "area_level": named(AREA_LEVELS, domains.area_level),
        "area": named([*layout.districts, *layout.provinces, ALL], area),
        "province": named([*homes, *layout.provinces, None], area),
    }


def estimates_table(survey: Survey, result: Estimation) -> pl.DataFrame:
    add_up = result.domains.add_up
    units = add_up(survey.directory.units.sum(axis=0))
    total, rmse = result.total, result.rmse
    robust, observed = result.robust_rmse, add_up(result.cells.observed)
    return by_variable(
        survey.variables,
        {
            **domain_keys(survey, result.domains),
            "units": units.astype(np.int64),
            "sampled": add_up(result.cells.sampled).astype(np.int64),
            "employment": add_up(survey.directory.employment),
            "observed": observed,
            "model_total": result.model_total,
            "model_rmse": np.sqrt(result.mse),
            "total": total,
            "mean": total / units,
            "rmse": rmse,
            "cv": relative(rmse, total),
            "robust_rmse": robust,
            "lower": total - NORMAL_95 * robust,
            "upper": total + NORMAL_95 * robust,
            "reference_total": observed + add_up(result.yardstick.predicted),
            "reference_rmse": np.sqrt(result.yardstick.mse),
        },
    )


def cells_table(survey: Survey, result: Estimation) -> pl.DataFrame:
    layout, cells = survey.layout, result.cells
    pooled = result.takes_pooled[:, layout.cell_subclass]
    return by_variable(
        survey.variables,
        {
            "subclass": named(layout.subclasses, layout.cell_subclass),
            "district": named(layout.districts, layout.cell_district),
            "observed": cells.observed,
            "kept": cells.kept,
            "small_units": cells.units[:, SMALL].astype(np.int64),
            "small_employment": cells.x[:, SMALL],
            "large_units": cells.units[:, LARGE].astype(np.int64),
            "large_employment": cells.x[:, LARGE],
            "predicted": result.predicted,
            "gamma": np.where(pooled, np.nan, result.prediction.gamma),
            "district_effect": np.where(pooled, np.nan, result.prediction.effect),
            **dict(zip(TERMS, result.terms[..., : layout.cells], strict=True)),
            "shift": result.shift,
        },
    )


def error_terms_table(survey: Survey, result: Estimation) -> pl.DataFrame:
    """The terms of every total above the cells, whose own are in the cells table."""
    above = slice(survey.layout.cells, None)
    keys = domain_keys(survey, result.domains)
    return by_variable(
        survey.variables,
        {name: column[above] for name, column in keys.items() if name != "province"}
        | dict(zip(TERMS, result.terms[..., above], strict=True)),
    )


def fits_table(survey: Survey, result: Estimation, min_units: int) -> pl.DataFrame:
    levels, groups, rule = result.levels, result.groups, result.prediction.rule
    fit, group = result.models.fits[result.prediction.fit], groups.of_target
    raw = result.models.raw[group]
    both = (levels.stratum == LARGE) & levels.both_strata[levels.variable]
    table = pl.DataFrame(
        {
            "variable": named(survey.variables, levels.variable),
            "subclass": named(survey.layout.subclasses, levels.subclass),
            "stratum": named(STRATA, levels.stratum),
            "fitted_on": named(result.tree.codes, levels.node),
            "pool": named((*STRATA, "both"), levels.stratum + both),
            "units": np.diff(groups.member_start)[group],
            "districts": np.diff(groups.slot_start)[group],
            "model": named(("ratio", "mixed"), result.prediction.fit % 2),
            "rule": named([each.name.lower() for each in Rule], rule),
            "reason": _reasons(result, rule, min_units),
            "intercept": fit["level"] - fit["slope"] * fit["centre"],
            "slope": fit["slope"],
            "sigma2_v": fit["sv"],
            "sigma2_e": fit["se"],
            "sigma2_v_raw": raw["sv"],
            "sigma2_e_raw": raw["se"],
            "var_intercept": fit["var_level"] + fit["var_slope"] * fit["centre"] ** 2,
            "var_slope": fit["var_slope"],
            "covariance": 0.0 - fit["var_slope"] * fit["centre"],
        },
        nan_to_null=True,
    )
    return table if result.pooled is None else _with_pooled(table, survey, result, result.pooled)


def _with_pooled(
    table: pl.DataFrame, survey: Survey, result: Estimation, pooled: Pooled
) -> pl.DataFrame:
    """The pooled model's rows; their slope is the subclass's rate, gains less losses."""
    levels, pool = result.levels, result.levels.pool[:, SMALL]
    rates = np.zeros(result.takes_pooled.shape)
    for variable, fit in enumerate(pooled.fits):
        for part in fit.parts:
            rates[variable] += part.sign * part.factors[RATE].value[pooled.trees[RATE].leaves]
    districts = np.array([len(np.unique(survey.sample_district[units])) for units in pool])
    columns: dict[str, Any] = dict.fromkeys(table.columns[table.get_column_index("intercept") :])
    columns |= {"fitted_on": ALL, "model": "pooled", "rule": "pooled", "intercept": 0.0}
    columns |= {
        "reason": REASONS[Rule.POOLED],
        "units": pool.sum(axis=1)[levels.variable],
        "districts": districts[levels.variable],
        "slope": rates[levels.variable, levels.subclass],
    }
    taken = (levels.stratum == SMALL) & result.takes_pooled[levels.variable, levels.subclass]
    return table.with_columns(
        pl.when(pl.Series(taken)).then(pl.lit(values)).otherwise(name).alias(name)
        for name, values in columns.items()
    )


def _reasons(result: Estimation, rule: Integers, min_units: int) -> pl.Series:
    levels = result.levels
    borrows = levels.node != result.tree.chain[levels.subclass, 0]
    why_level = (
        "",
        f"longer codes have under {min_units} valid units; ",
        "an override sets the level; ",
    )
    sentences = [level + REASONS[each] for level in why_level for each in Rule]
    return named(sentences, np.where(levels.forced, 2, borrows) * len(Rule) + rule)


def survey_table(survey: Survey, result: Estimation) -> pl.DataFrame:
    own, rmse = result.own, np.sqrt(result.own.mse)
    return by_variable(
        survey.variables,
        {
            "subclass": named(survey.layout.subclasses, own.subclass),
            "province": named(survey.layout.provinces, own.province),
            "total": own.total,
            "rmse": rmse,
            "cv": relative(rmse, own.total),
        },
    )


def calibration_table(survey: Survey, result: Estimation) -> pl.DataFrame:
    found = result.calibration
    if found is None:
        text, number = pl.String, pl.Float64
        keys = dict.fromkeys(("variable", "sector", "province"), text)
        figures = {"model_total": number, "control": number, "source": text, "factor": number}
        return pl.DataFrame(schema=keys | figures)
    table = by_variable(
        survey.variables,
        {
            "sector": named(survey.sectors.labels, found.sector),
            "province": named(survey.layout.provinces, found.province),
            "model_total": found.model_total,
            "control": found.control,
            "factor": divide(found.control, found.model_total, np.nan),
        },
    )
    source = named(("survey", "given"), found.given.ravel().astype(np.int64))
    return table.insert_column(5, source.alias("source"))
