"""Lay the estimation's arrays out as the run's tables, and its ratios as rows."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from industrial_sae.eustat.estimator import district_effects
from industrial_sae.inputs.formulas.parsing import EMPLOYMENT, UNITS
from industrial_sae.runs.store.parameters import fit_table
from industrial_sae.runs.views import (
    KEYS,
    LINKS_SCHEMA,
    MEASURES_SCHEMA,
    PROVINCE_TOTALS_SCHEMA,
    RATIOS_SCHEMA,
    ROBUST_COLUMNS,
    WEIGHTED_SCHEMA,
    robust_columns,
)
from industrial_sae.support.arrays import divide
from industrial_sae.support.frames import by_variable, named
from industrial_sae.support.types import Floats
from industrial_sae.survey.arrays import Survey
from industrial_sae.survey.layout import AREA_LEVELS, Layout
from industrial_sae.survey.names import ALL, LARGE, SMALL, STRATA
from industrial_sae.survey.predictor import TERMS, Spread, prasad_rao_mse
from industrial_sae.totals.calibration import Totals
from industrial_sae.totals.estimation import Estimation, RowEstimates, weighted_sums
from industrial_sae.totals.intervals import Figures
from industrial_sae.totals.ratios import Ratio, ratios_among
from industrial_sae.totals.unit_values import fit_to_keep

FIGURES = ("estimate", "robust_rmse", "lower", "upper")
IS_ZERO, MAY_BE_ZERO = "the denominator is zero", "the denominator may be zero"


def figures_of(rows: pl.DataFrame) -> Figures:
    """Return the figures in some rows of a run's estimates."""
    names = "total", "robust_rmse", "lower", "upper", "reference_total"
    return Figures(*rows.select(names).to_numpy().T)


def ratio_columns(ratio: Ratio) -> pl.DataFrame:
    """Return a ratio's figures, its correlation, and the reason for whatever is empty."""
    reason = pl.when(pl.col("estimate").is_null()).then(pl.lit(IS_ZERO))
    return figure_columns(ratio.figures).with_columns(
        correlation=ratio.correlation,
        reason=reason.when(pl.col("lower").is_null()).then(pl.lit(MAY_BE_ZERO)),
    )


def figure_columns(figures: Figures) -> pl.DataFrame:
    """Return the estimate, its robust error and its interval as columns."""
    return pl.DataFrame({name: getattr(figures, name) for name in FIGURES}, nan_to_null=True)


def ratios_table(
    estimates: pl.DataFrame,
    spreads: Mapping[str, Spread],
    parts: Mapping[str, tuple[str, str]],
    shares: Collection[str],
) -> pl.DataFrame:
    """Tabulate a run's ratios above the subclasses.

    ``spreads`` has each variable that is a part of one.
    """
    tables = [pl.DataFrame(schema=RATIOS_SCHEMA)]
    if parts:
        rows = {name: estimates.filter(variable=name) for name in spreads}
        totals = {name: replace(figures_of(rows[name]), spread=spreads[name]) for name in spreads}
        keys = next(iter(rows.values()))
        totals = {
            name: Figures.exact(keys[name].to_numpy() * 1.0) for name in (EMPLOYMENT, UNITS)
        } | totals
        wanted = keys["activity_level"] != "subclass"
        keys = keys.filter(wanted).select(*KEYS, "province")
        for name, ratio in ratios_among(totals, parts, shares, wanted.to_numpy()).items():
            tables.append(keys.with_columns(variable=pl.lit(name)).hstack(ratio_columns(ratio)))
    return pl.concat(tables)


def relative(error: Floats, total: Floats) -> Floats:
    """Return the coefficient of variation, which is NaN for a total of zero."""
    return divide(error, np.abs(total), np.nan)


def domain_keys(layout: Layout) -> dict[str, pl.Series]:
    """Return the activity and area of each of the layout's totals."""
    domains, levels = layout.domains, layout.domains.activity_levels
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


def estimates_table(totals: Totals, rows: RowEstimates) -> pl.DataFrame:
    """Tabulate every total with its counts, errors and interval, from ``row_estimates``."""
    survey, add_up = totals.survey, totals.survey.layout.domains.add_up
    units, rmse = add_up(survey.directory.units.sum(axis=0)), rows.rmse
    total = np.stack([figures.estimate for figures in rows.figures])
    robust = list(map(robust_columns, rows.figures, rows.forecasts))
    return by_variable(
        survey.variables,
        {
            **survey.layout.derived(domain_keys),
            "units": units.astype(np.int64),
            "sampled": add_up(totals.cells.sampled).astype(np.int64),
            "employment": add_up(survey.directory.employment),
            "observed": add_up(totals.cells.observed),
            "model_total": rows.model_total,
            "model_rmse": np.sqrt(rows.model_mse),
            "total": total,
            "mean": total / units,
            "rmse": rmse,
            "cv": relative(rmse, total),
            **{name: np.stack([columns[name] for columns in robust]) for name in ROBUST_COLUMNS},
        },
    )


def cells_table(estimation: Estimation) -> pl.DataFrame:
    """Tabulate how each cell's total is made up, and the terms of its own error."""
    survey, estimator, totals = estimation.survey, estimation.estimator, estimation.totals
    layout, cells = survey.layout, totals.cells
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
            "predicted": totals.predicted,
            **district_effects(estimation.eustat),
            **dict(zip(TERMS, estimation.terms[..., : layout.cells], strict=True)),
            "shift": totals.shift,
            "large_predicted": estimator.predicted[:, LARGE],
            "balancing": totals.balancing,
            "carried": estimator.carried.sum(axis=1),
        },
    )


def error_terms_table(estimation: Estimation) -> pl.DataFrame:
    """Tabulate the error terms of every total above the cells. The cells table has theirs."""
    survey = estimation.survey
    above = slice(survey.layout.cells, None)
    keys = survey.layout.derived(domain_keys)
    totals, reference = estimation.totals, estimation.reference
    gap = totals.cells.kept - totals.cells.observed + totals.predicted - reference.expected
    gap = survey.layout.domains.add_up(gap)[:, above]
    mse = np.stack([prasad_rao_mse(forecast.terms[:, above]) for forecast in reference.forecasts])
    return by_variable(
        survey.variables,
        {name: column[above] for name, column in keys.items() if name != "province"}
        | dict(zip(TERMS, estimation.terms[..., above], strict=True))
        | {"model_robust_rmse": np.sqrt(mse + gap**2)},
    )


def survey_table(survey: Survey, totals: Totals) -> pl.DataFrame:
    """Tabulate the survey's own estimates, by subclass and province."""
    estimate, rmse = totals.of_survey, np.sqrt(totals.of_survey.mse)
    return by_variable(
        survey.variables,
        {
            "subclass": named(survey.layout.subclasses, estimate.subclass),
            "province": named(survey.layout.provinces, estimate.province),
            "total": estimate.total,
            "rmse": rmse,
            "cv": relative(rmse, estimate.total),
        },
    )


def calibration_table(estimation: Estimation) -> pl.DataFrame:
    """Tabulate each calibrated sector and province, with its control and factor."""
    survey, calibration = estimation.survey, estimation.totals.calibration
    if calibration is None:
        text, number = pl.String, pl.Float64
        keys = dict.fromkeys(("variable", "sector", "province"), text)
        figures = {"model_total": number, "control": number, "source": text, "factor": number}
        return pl.DataFrame(schema=keys | figures)
    table = by_variable(
        survey.variables,
        {
            "sector": named(survey.sectors.labels, calibration.columns.sector),
            "province": named(survey.layout.provinces, calibration.columns.province),
            "model_total": calibration.model_total,
            "control": calibration.control,
            "factor": divide(calibration.control, calibration.model_total, np.nan),
        },
    )
    source = named(
        ("assisted" if estimation.assisted else "survey", "given"),
        calibration.given.ravel().astype(np.int64),
    )
    return table.insert_column(5, source.alias("source")).filter(calibration.applies.ravel())


def province_totals_table(estimation: Estimation) -> pl.DataFrame:
    """List the assisted totals that the run was calibrated to, as a table of controls."""
    survey, assisted, calibration = (
        estimation.survey,
        estimation.assisted,
        estimation.totals.calibration,
    )
    if not (assisted and calibration):
        return pl.DataFrame(schema=PROVINCE_TOTALS_SCHEMA)
    total, rmse = (
        calibration.control,
        np.sqrt(assisted.mse),
    )  # identities may have moved it a little
    columns: dict[str, Any] = {
        "sector": named(survey.sectors.labels, calibration.columns.sector),
        "province": named(survey.layout.provinces, calibration.columns.province),
        "total": total,
        "rmse": rmse,
        "cv": relative(rmse, total),
        "lower": np.minimum(assisted.lower, total),
        "upper": np.maximum(assisted.upper, total),
    }
    return by_variable(survey.variables, columns).filter(~calibration.given.ravel())


def size_measures_table(survey: Survey) -> pl.DataFrame:
    """Tabulate the terms of a survey's size measure. A survey with any has a single variable."""
    terms, usual, low = survey.measure
    rows = [(survey.variables[0], *term, usual, low) for term in terms]
    return pl.DataFrame(rows, MEASURES_SCHEMA, orient="row")


def links_table(estimation: Estimation) -> pl.DataFrame:
    """Tabulate how each variable and stratum follows the previous period."""
    rows = [
        (name, stratum, *carry)
        for name, link in zip(
            estimation.survey.variables, estimation.estimator.link_fits, strict=False
        )
        for stratum, carry in zip(STRATA, link.carries, strict=True)
    ]
    return pl.DataFrame(rows, LINKS_SCHEMA, orient="row")


def parameters_table(estimation: Estimation) -> pl.DataFrame:
    """Tabulate each variable's fit, as the run keeps it."""
    survey = estimation.survey
    rate = survey.past.rate if survey.past else None
    return pl.concat(
        fit_table(
            name,
            fit_to_keep(estimation.estimator, estimation.reference, at)._replace(
                exact=estimation.exact[at]
            ),
            survey.layout,
            rate,
        )
        for at, name in enumerate(survey.variables)
    )


def weighted_table(estimation: Estimation, rows: RowEstimates) -> pl.DataFrame:
    """Tabulate the provinces' and the region's totals beside the weighted sums.

    The table is empty where the survey has no weights.
    """
    survey, provinces = estimation.survey, estimation.survey.layout.provinces
    if survey.design.source == "assumed":
        return pl.DataFrame(schema=WEIGHTED_SCHEMA)
    last = slice(-len(provinces) - 1, None)  # the layout's rows end with these
    total, variance = np.stack(
        [weighted_sums(estimation.reference, at) for at in range(len(survey.variables))], axis=1
    )
    return by_variable(
        survey.variables,
        {
            "area_level": pl.Series([*["province"] * len(provinces), "region"]),
            "area": pl.Series([*provinces, ALL]),
            "total": np.stack([figures.estimate[last] for figures in rows.figures]),
            "reference_rmse": np.sqrt(
                [prasad_rao_mse(forecast.terms[:, last]) for forecast in rows.forecasts]
            ),
            "weighted_sum": total,
            "weighted_rmse": np.sqrt(variance),
        },
    )
