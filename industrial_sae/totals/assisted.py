"""The model-assisted estimator of each sector and province, made robust by conditional bias.

    total = observed + predicted + sum(B) - (min(B) + max(B)) / 2,      B = (w - 1) (y - fitted)

The sum is over the small answers, whose weights w allow for non-response. Without its last term
this is the difference estimator, which is consistent under the design whatever the model. B is an
answer's conditional bias, and the last term makes the largest of them least (Beaumont, Haziza and
Ruiz-Gazen, 2013). See "The assisted estimator" in docs/methods/calibration.md.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from industrial_sae.models.credibility_estimator import CredibilityEstimator
from industrial_sae.support.arrays import divide, sum_by
from industrial_sae.support.types import Floats
from industrial_sae.survey.arrays import Units
from industrial_sae.survey.design import NO_CHANCE
from industrial_sae.survey.names import LARGE, NORMAL_95, SMALL
from industrial_sae.totals.calibration import Columns, rows_of
from industrial_sae.totals.direct import expansion_weights, sampling_variance
from industrial_sae.totals.intervals import figures_for


class AssistedTotals(NamedTuple):
    """The totals and their errors by variable and column, and each answer's part in them."""

    total: Floats
    unrobust: Floats  # the difference estimator
    sampling_variance: Floats  # of that, under the design
    mse: Floats
    lower: Floats
    upper: Floats
    conditional_bias: Floats  # [V, n]


def conditional_biases(reference: CredibilityEstimator, variable: int) -> tuple[Floats, Floats]:
    """Return each answer's weight and conditional bias, which is 0 if it stands for no other."""
    survey, sample = reference.survey, reference.survey.sample
    y = sample.values[variable]
    weight = expansion_weights(survey.design, y, sample.weighed[variable] | survey.design.closed)
    units = Units.single(sample.cell, sample.large, sample.size, sample.x)
    fitted = reference.references[variable].predict(units._replace(row=survey.sampled_rows))
    return weight, np.where(weight > 1, (weight - 1) * (y - fitted), 0)


def assisted_totals(reference: CredibilityEstimator, columns: Columns) -> AssistedTotals:
    """Estimate every variable of the reference's survey."""
    by_variable = reference.survey.each_variable(partial(_of_variable, reference, columns))
    return AssistedTotals._make(map(np.stack, zip(*by_variable, strict=True)))


def _of_variable(
    reference: CredibilityEstimator, columns: Columns, variable: int
) -> AssistedTotals:
    """Estimate one variable's assisted total, error and interval in each sector and province."""
    survey, sample, count = reference.survey, reference.survey.sample, len(columns.sector)
    column, units = columns.of_cell[sample.cell], survey.unobserved(variable)
    weight, bias = conditional_biases(reference, variable)
    # An answer stands for nobody where every small unit has answered.
    of_units = columns.of_cell[units.cell]
    bias *= (sum_by(of_units, units.x * (units.stratum == SMALL), count) > 0)[column]
    least, largest = np.zeros((2, count))
    np.minimum.at(least, column, bias)
    np.maximum.at(largest, column, bias)

    forecast, row = reference.forecasts[variable], rows_of(survey, columns)
    observed = answered = sum_by(column, np.nan_to_num(sample.kept[variable]), count)
    if assigned := sample.assigned_of(variable):
        answered = sum_by(column, np.nan_to_num(sample.kept[variable]) * ~assigned.marks, count)
    predicted = reference.of_unobserved[variable].expected[row]
    unrobust = observed + predicted + sum_by(column, bias, count)
    total, sign = unrobust - (least + largest) / 2, survey.sign[variable]
    total = np.where(sign * (total - observed) < 0, observed, total)

    expanded = divide(bias * weight, weight - 1)
    variance = sampling_variance(survey.design, weight, expanded, column, count)
    # No answer stands for a silent large unit, or for one that had no chance: those are imputed.
    imputed = units.take((units.stratum == LARGE) | (units.selection == NO_CHANCE))
    of_imputed = reference.references[variable].deviation(imputed) ** 2 * imputed.concentration
    mse = (
        variance
        + (total - unrobust) ** 2
        + sum_by(columns.of_cell[imputed.cell], of_imputed, count)
    )
    # A few answers cannot show their own scatter, so the model's is a floor.
    mse = np.maximum(mse, forecast.terms[3, row])

    by_model, margin = (
        figures_for(total, answered, forecast.of_rows(row), sign),
        NORMAL_95 * np.sqrt(mse),
    )
    lower, upper = (
        np.minimum(by_model.lower, total - margin),
        np.maximum(by_model.upper, total + margin),
    )
    lower = np.maximum(lower, answered) if sign > 0 else lower
    upper = np.minimum(upper, answered) if sign < 0 else upper
    return AssistedTotals(total, unrobust, variance, mse, lower, upper, bias)
