"""Check that a covariate is the same thing for the predicted units as for the fitted ones.

The answering units are weighted by the design, and then to the others' numbers in each size class.
A covariate that differs much between the two, in the region or in one district, is left out of the
run. So is one that is the answer itself. A small difference gets a warning.
"""

from collections.abc import Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np
import polars as pl

from industrial_sae.display.text import figure
from industrial_sae.errors import counted
from industrial_sae.inputs.auxiliary.covariates import PER_EMPLOYEE, covariate_names
from industrial_sae.inputs.cleaned import Inputs
from industrial_sae.inputs.encode import Encoded
from industrial_sae.notes import Notes
from industrial_sae.settings.yearly import Settings
from industrial_sae.support.arrays import divide
from industrial_sae.support.rounding import rounding_of
from industrial_sae.support.types import Flags, Floats, Integers
from industrial_sae.survey.design import CLEARLY
from industrial_sae.survey.sizes import SIZE_CLASSES

AS_IF_RESCALED = ", as if in another unit or for another period"
FEWEST, MOST_COMPARED = 10, 50_000
# Beyond what chance explains: a share, the odds of having no value, and ratios either way.
MORE_LACKING, ODDS, OTHER_SPREAD, OTHER_SCALE = 0.1, 5.0, 2.0, 1.5
OTHER_SCALE_UNWEIGHTED = 3.5  # a sample stratified by turnover is larger than the rest by itself
NOTABLE_SCALE = 1.1  # below OTHER_SCALE, a sample that is unlike the rest may be the cause
SAME, MOSTLY = 0.002, 0.5  # an answer equals the covariate to this; in this share of the sample


class Profile(NamedTuple):
    """A profile sums up one covariate's coverage, level and spread among some units."""

    filled: float  # the share with a value other than zero
    level: float  # the median of its log over the usual value
    spread: float  # the distance between that log's quartiles
    units: float  # as many unweighted ones would tell as much


class CovariateBalance(NamedTuple):
    """A balance compares one covariate in the sample and outside it."""

    covariate: str
    fitted: Profile
    predicted: Profile
    doubt: str | None  # why it cannot be used

    @property
    def is_shifted(self) -> bool:
        """Whether its level differs notably, though too little to distrust it."""
        return not self.doubt and _is_apart(self.fitted, self.predicted, NOTABLE_SCALE)


class CovariateSample(NamedTuple):
    """One covariate among the units that answered, or among the others. Each array is [unit]."""

    value: Floats
    times: Floats  # its size over the usual value; 0 if it is blank
    weight: Floats
    district: Integers

    def within(self, district: int) -> "CovariateSample":
        """Return the units of one district."""
        return CovariateSample._make(array[self.district == district] for array in self)


def covariate_balances(inputs: Inputs, encoded: Encoded) -> list[CovariateBalance]:
    """Compare each covariate in the sample and outside it, unless no unit is predicted."""
    table, (survey, units, sampled) = inputs.covariates, encoded
    if table is None:
        return []
    answered = ~np.isnan(survey.sample.values).all(axis=0) & ~survey.design.closed
    is_other = np.ones(len(units.x), np.bool_)
    is_other[sampled[answered | survey.design.closed]] = False
    if (step := int(is_other.sum()) // MOST_COMPARED) > 1:  # by id, so that no order matters
        is_other &= inputs.directory["id"].hash().to_numpy() % step == 0
    rows, others = sampled[answered], np.flatnonzero(is_other)
    of_answered, of_others = (
        units.stratum[at].astype(np.int64) * SIZE_CLASSES + units.size[at] for at in (rows, others)
    )
    weight = np.maximum(survey.design.weight[answered] - 1, 1e-6)
    present = np.bincount(of_answered, weight, 2 * SIZE_CLASSES)
    others = others[present[of_others] > 0]
    weight *= divide(np.bincount(of_others, minlength=len(present)), present)[of_answered]
    if not len(others):
        return []
    is_weighted, layout = survey.design.source != "assumed", survey.layout

    def side(name: str, rows: Integers, weight: Floats) -> CovariateSample:
        value, usual = (table[column][rows].to_numpy() for column in (name, name + PER_EMPLOYEE))
        times = divide(np.abs(np.nan_to_num(value)), usual * units.x[rows])
        return CovariateSample(value, times, weight, layout.cell_district[units.cell[rows]])

    by_covariate = []
    for name in covariate_names(table):
        sides = side(name, rows, weight), side(name, others, np.ones(len(others)))
        fitted, predicted = map(_profile, sides)
        values = table[name][sampled].to_numpy()
        copies = (
            f"equals the answer on {variable} for most sampled units, as if copied from the survey"
            for variable, answers in zip(survey.variables, survey.sample.values, strict=True)
            if _is_copy(values, answers, ~survey.sample.large)
        )
        doubts = chain(
            _differences(fitted, predicted, is_weighted),
            copies,
            _filled_in(*sides),
            _in_districts(*sides, fitted, layout.districts, is_weighted),
        )
        by_covariate.append(CovariateBalance(name, fitted, predicted, next(doubts, None)))
    return by_covariate


def _profile(side: CovariateSample) -> Profile:
    times, weight = side.times, side.weight
    if not weight.any():
        return Profile(0, np.nan, np.nan, 0)
    is_filled, units = (times > 0) & (weight > 0), weight.sum() ** 2 / (weight**2).sum()
    low = level = high = np.nan
    if is_filled.any():
        low, level, high = np.quantile(
            np.log(times[is_filled]),
            [0.25, 0.5, 0.75],
            weights=weight[is_filled],
            method="inverted_cdf",
        )
    return Profile(float(weight @ is_filled / weight.sum()), level, high - low, units)


def _is_apart(fitted: Profile, predicted: Profile, times: float, clearly: float = CLEARLY) -> bool:
    """Return whether the two levels differ by this factor, and by more than chance explains."""
    counts = np.array([profile.units * profile.filled for profile in (fitted, predicted)])
    if counts.min() < 3:
        return False
    error = np.sqrt((1 / counts).sum()) * min(fitted.spread, predicted.spread)
    return bool(abs(predicted.level - fitted.level) > max(np.log(times), clearly * error))


def _times_as_large(fitted: Profile, predicted: Profile, where: str = "") -> str:
    return (
        f"is {figure(np.exp(predicted.level - fitted.level), 3)} times as large for the units to"
        f" predict{where} as for like units that answered"
    )


def _in_districts(
    answered: CovariateSample,
    others: CovariateSample,
    whole: Profile,
    names: list[str],
    is_weighted: bool,
) -> Iterator[str]:
    """Yield a doubt for each district where the units to predict are on another scale.

    One district's values may come from another office. Its own answers are the yardstick.
    """
    rows = pl.DataFrame({"district": others.district, "times": others.times})
    levels = (
        rows.filter(pl.col("times") > 0)
        .group_by("district")
        .agg(pl.len(), gap=(pl.col("times").log().median() - whole.level).abs())
    )
    odd = levels.filter(pl.col("len") >= FEWEST, pl.col("gap") > np.log(OTHER_SCALE))
    clearly = np.sqrt(CLEARLY**2 + 2 * np.log(len(names)))  # since every district is tried
    for district in odd.sort("gap", "district", descending=True)["district"]:
        fitted, predicted = _profile(answered.within(district)), _profile(others.within(district))
        least = OTHER_SCALE if is_weighted else OTHER_SCALE_UNWEIGHTED
        if fitted.units * fitted.filled < FEWEST:  # so the region must do, and may truly differ
            fitted, least = whole, OTHER_SCALE_UNWEIGHTED
        spread = max(whole.spread, predicted.spread)
        if _is_apart(
            fitted._replace(spread=spread), predicted._replace(spread=spread), least, clearly
        ):
            yield _times_as_large(fitted, predicted, f" in {names[district]}") + AS_IF_RESCALED


def _filled_in(answered: CovariateSample, others: CovariateSample) -> Iterator[str]:
    """Yield a doubt if the covariate seems to be imputed for the units to predict.

    Imputed means show as a few values that many of the others have, and hardly any answer.
    """
    values, counts = np.unique(others.value[others.times > 0], return_counts=True)
    common, weight = values[counts >= FEWEST], answered.weight * (answered.times > 0)
    share = counts[counts >= FEWEST].sum() / max(counts.sum(), 1)
    if share < MOSTLY / 2 or not weight.any():
        return
    among_answers = weight @ np.isin(answered.value, common) / weight.sum()
    error = np.sqrt(share * (1 - share) * (weight**2).sum()) / weight.sum()
    if among_answers < min(share / ODDS, share - CLEARLY * error):
        yield (
            f"repeats {counted(len(common), 'value')} for {share:.0%} of the units to predict,"
            f" but for {among_answers:.0%} of those that answered, as if it were imputed"
        )


def _differences(fitted: Profile, predicted: Profile, is_weighted: bool) -> Iterator[str]:
    """Yield each way in which the two profiles differ: in blanks, in level or in spread."""
    lacking, more = 1 - predicted.filled, fitted.filled - predicted.filled
    chance = np.sqrt(1 / fitted.units + 1 / predicted.units)
    middle = min((fitted.filled + predicted.filled) / 2, 1)
    if more > max(MORE_LACKING, CLEARLY * chance * np.sqrt(middle * (1 - middle))) and (
        lacking * fitted.filled > ODDS * (1 - fitted.filled) * predicted.filled
    ):
        yield (
            f"is blank or zero for {lacking:.0%} of the units to predict, but for"
            f" {1 - fitted.filled:.0%} of those that answered (for last year's answers, give"
            " previous)"
        )
    counts = np.array([profile.units * profile.filled for profile in (fitted, predicted)])
    if counts.min() < 3:
        return
    chance = np.sqrt((1 / counts).sum())
    if _is_apart(fitted, predicted, OTHER_SCALE if is_weighted else OTHER_SCALE_UNWEIGHTED):
        yield _times_as_large(fitted, predicted) + AS_IF_RESCALED
    narrow, wide = sorted((fitted.spread, predicted.spread))
    if counts.min() >= FEWEST and wide > narrow * OTHER_SPREAD * np.exp(CLEARLY * chance / 2):
        how = "less" if predicted.spread < fitted.spread else "more"
        yield (
            f"varies far {how} among the units to predict than among those that answered, as if it"
            " were imputed or from another source"
        )


def _is_copy(values: Floats, answers: Floats, is_small: Flags) -> bool:
    """Return whether a covariate equals the answers, in any unit, as far as rounding can show."""
    both = is_small & (np.nan_to_num(values * answers) > 0)
    if both.sum() < FEWEST:
        return False
    ratio = answers[both] / values[both]
    misses = np.abs(ratio / np.median(ratio) - 1)
    if np.mean(misses < 10 * SAME) < MOSTLY / 2:  # as nearly always, so the rounding is not needed
        return False
    steps = sum(rounding_of(column[both]) / np.abs(column[both]) for column in (values, answers))
    limit = SAME + np.asarray(steps) / 2
    can_tell = limit < 10 * SAME
    return bool(can_tell.sum() >= FEWEST and np.mean((misses <= limit)[can_tell]) > MOSTLY)


def with_trusted(settings: Settings, balances: list[CovariateBalance], notes: Notes) -> Settings:
    """Return the settings without the covariates in doubt, each of which gets a warning."""
    doubted = {balance.covariate: balance.doubt for balance in balances if balance.doubt}
    for name, doubt in doubted.items():
        notes.add("covariate_unlike", covariate=name, difference=doubt)
    for balance in balances:
        if balance.is_shifted and any(
            balance.covariate in chosen for chosen in settings.covariates.values()
        ):
            difference = _times_as_large(balance.fitted, balance.predicted)
            notes.add("covariate_shifted", covariate=balance.covariate, difference=difference)
    kept = {
        variable: tuple(name for name in names if name not in doubted)
        for variable, names in settings.covariates.items()
    }
    return settings.model_copy(update={"covariates": kept})
