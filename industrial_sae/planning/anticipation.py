"""What to expect of each unit next year: its value, how far off that may be, and its answer."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from industrial_sae.estimation.covariates.sizing import sized_by
from industrial_sae.estimation.data.names import LARGE
from industrial_sae.estimation.estimators.references import References
from industrial_sae.inputs.auxiliary.covariates import covariate_arrays
from industrial_sae.inputs.encode import encode, encode_covariates
from industrial_sae.inputs.survey.status import model_employment
from industrial_sae.planning.frame import Frame
from industrial_sae.settings.yearly import PRESETS
from industrial_sae.support.arrays import divide
from industrial_sae.support.threads import in_parallel
from industrial_sae.support.types import Flags, Floats, Integers

# Without answers: the standard deviation of a unit of mean size over its value, by what is known.
BY_EMPLOYMENT, BY_COVARIATE = 1.0, 0.4
POWER = 0.75  # of a unit's size, with which its standard deviation then grows
PERSISTENCE = 0.8  # the correlation of a unit's distance from its peers, from year to year
ANY_VARIABLE = "all"


class Anticipated(NamedTuple):
    """By row of the frame."""

    variables: list[str]
    value: Floats  # [V, row]
    variance: Floats  # [V, row] about what next year's model will predict
    usual: Floats  # the first variable's size, without the unit's own answer
    response: Floats  # the chance that it answers, if it is asked
    closed: Flags  # as this year's survey found
    sampled: Integers  # this year's sample


def anticipated(frame: Frame, uses_own_answers: bool) -> Anticipated:
    """From the recommended model, fitted to this year's answers in next year's directory."""
    inputs, settings = frame.inputs, frame.settings
    if inputs.sample.is_empty():
        return _assumed(frame)
    settings = settings.model_copy(update=PRESETS["recommended"] | {"override": ()})
    encoded = encode(inputs, settings)
    survey, units, sampled = encoded
    now, then = (
        encode_covariates(replace(inputs, covariates=table), encoded, settings)
        for table in (inputs.covariates, frame.covariates_then)
    )

    def of_variable(at: int) -> tuple[Floats, Floats, Floats]:
        alone = then.sized(survey, at)
        references = References(alone, settings.min_units)
        model = references.predictors[0]
        sized = sized_by(alone.measure, units, now.of_variable[at], survey.directory.largest_small)
        sized = sized._replace(selection=0 * sized.selection)
        value, variance = (
            model.predict(sized),
            model.deviation(sized) ** 2 * references.with_outliers(0),
        )
        if alone.measure.terms and frame.is_unlagged:
            # Tax data of the answers' own year fit them better than they will fit next year's.
            variance = np.maximum(variance, _by_size(np.abs(value), BY_COVARIATE))
        answer = survey.sample.values[at]
        row, answer = sampled[~np.isnan(answer)], answer[~np.isnan(answer)]
        if uses_own_answers:
            variance[row] = np.maximum(variance[row], (PERSISTENCE * (answer - value[row])) ** 2)
        usual, value[row] = np.abs(value) if not at else value[:0], answer
        return value, variance, usual

    by_variable = in_parallel(of_variable, range(len(survey.variables)), survey.is_large)
    value, variance, (usual, *_) = zip(*by_variable, strict=True)
    is_asked, answered = frame.were_large.copy(), np.zeros(len(units.x))
    is_asked[sampled], answered[sampled] = True, (~np.isnan(survey.sample.values)).mean(axis=0)
    closed = np.zeros(len(units.x), np.bool_)
    closed[sampled] = survey.design.closed
    group = np.where(units.stratum == LARGE, 0, 1 + units.size.astype(np.int64))
    return Anticipated(
        survey.variables,
        np.stack(value),
        np.stack(variance),
        usual,
        _rates(group, answered, is_asked & ~closed),
        closed,
        sampled,
    )


def _rates(group: Integers, answered: Floats, is_asked: Flags) -> Floats:
    """Each size class's rate of response, with ten units' worth of belief in the overall one."""
    counts, sums = (np.bincount(group, each) for each in (is_asked, answered * is_asked))
    return np.asarray(
        ((sums + 10 * sums.sum() / max(counts.sum(), 1)) / (counts + 10)).clip(0.05, 1)[group]
    )


def _assumed(frame: Frame) -> Anticipated:
    """In a first year, every variable is taken to go with the covariates, or with employment."""
    directory, settings = frame.inputs.directory, frame.settings
    employment = directory["employment"].to_numpy()
    x = model_employment(employment, settings)
    covariates = covariate_arrays(frame.inputs.covariates, x, employment >= settings.take_all_from)
    variables, values, variances = frame.variables or [ANY_VARIABLE], [], []
    for name in variables:
        offered = [
            each
            for each in covariates
            if each.name in settings.covariates_of(name) or not frame.variables
        ]
        shares, known = np.zeros((2, len(x)))
        for each in offered:
            is_known = np.nan_to_num(each.value) != 0
            size = np.where(is_known, np.abs(each.value), each.typical)
            shares, known = shares + divide(size, size.sum()), np.maximum(known, is_known)
        size = shares if shares.any() else x
        values.append(size)
        variances.append(_by_size(size, np.where(known, BY_COVARIATE, BY_EMPLOYMENT)))
    nobody = np.zeros(len(x), np.bool_)
    return Anticipated(
        variables,
        np.stack(values),
        np.stack(variances),
        values[0],
        np.ones(len(x)),
        nobody,
        np.flatnonzero(nobody),
    )


def _by_size(size: Floats, cv: Floats | float) -> Floats:
    return np.asarray((cv * size**POWER * size.mean() ** (1 - POWER)) ** 2)
