"""How the sample was selected, and how many units each answer stands for. Needs no numba.

The formulas are under "The design" in docs/methods/recommended.md.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache, partial
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from industrial_sae.support.types import Flags, Floats, Integers
from industrial_sae.survey.sizes import TOPS, Classes

# How a unit of the directory came to be in the sample, or not.
BY_CHANCE, CERTAIN, NO_CHANCE = range(3)
UNLIKELY = 0.001  # a chance so small that we take the data to contradict it
CLEARLY = 3.29  # standard errors, which a normal variable passes with that chance
STRATUM = "stratum"
WeightsFrom = Literal["weights", "strata", "assumed"]
WEIGHTS_OFF = 2  # times the population, or its inverse


class SamplingFrame(NamedTuple):
    """What the design reads of each row of the directory."""

    employment: Floats
    large: Flags
    largest_small: float
    # Each row's group, in the groupings that a design may leave out whole; "stratum" is its own.
    groupings: Mapping[str, NDArray[np.integer]]


class Uncovered(NamedTuple):
    """The parts of the directory's small units that had no chance of selection."""

    below: float  # an employment, or 0
    groups: dict[str, Integers]  # by grouping
    share: float  # of the other unselected small units, which the weights do not account for


class Standing(NamedTuple):
    """For one variable, how many unobserved units each answer stands for. [n]"""

    for_unselected: Floats  # small ones, the silent among those selected by chance included
    for_certain: Floats  # silent ones that are large, or were taken with certainty


@dataclass(frozen=True)
class Design:
    """The sample design, which all variables share. Its arrays are by sampled unit."""

    source: WeightsFrom
    was_adjusted: bool  # the given weights allowed for non-response already
    weight: Floats  # one over the chance of selection; 0 for a silent unit that others stand for
    large: Flags
    certain: Flags  # large, or with a weight near 1
    closed: Flags
    band: Integers  # of employment
    response_group: Integers  # like units, within which answering is taken to be by chance
    stratum: Integers  # for the variance of a weighted sum; 0 where the directory has none
    uncovered: Uncovered
    cluster: Integers | None = None  # the same for units that were selected as one enterprise

    def standing(self, observed: Flags, serves: Flags) -> Standing:
        """Count the unobserved units that each answer stands for: the docs' ``a`` of the small fit.

        ``serves`` marks the observed units that may speak for others.
        A closed unit is always found, so it stands for no silent one.
        """
        small, live = ~self.large, serves & ~self.closed
        silent_certain = self.certain & ~observed
        # What the units that serve no fit would have stood for, themselves too if they are silent.
        unspoken = small * ~serves * (self.weight - 1 + (~observed & ~self.certain))
        for_unselected = small * serves * (self.weight - 1)
        for_unselected += _shared(unspoken, self.weight * (live & small), self.response_group)
        for_certain = self.large * serves * (self.weight - 1)
        for_certain += _shared(silent_certain, live & self.certain, self.large.astype(np.int64))
        return Standing(for_unselected, for_certain)

    def final_weights(self, observed: Flags, serves: Flags) -> Floats:
        """Return each small answer's weight in a weighted sum, itself included, or else 0."""
        standing = self.standing(observed, serves)
        return (observed + standing.for_unselected + standing.for_certain) * ~self.large


def _shared(amount: Floats | Flags, among: Floats | Flags, group: Integers) -> Floats:
    """Share each group's amount among its members. A group without any leaves it to all."""
    wanted, present = np.bincount(group, amount), np.bincount(group, among)
    rate = np.divide(wanted, present, out=np.zeros(len(wanted)), where=present > 0)
    orphaned = wanted[present == 0].sum() / present.sum() if present.any() else 0
    return among * (rate[group] + orphaned)


def design_of(
    frame: SamplingFrame,
    sampled: Integers,
    given: Floats | None,
    answered: Flags,
    closed: Flags,
    of_large: Flags | None = None,
) -> tuple[Design, Classes]:
    """Work out the design, and how each row of the directory was selected.

    ``given`` are the sample's weights, NaN where blank; ``answered`` marks a unit with any value.
    ``of_large`` marks those that were asked as part of a large enterprise, and so for certain.
    """
    drawn = ~frame.large
    if of_large is not None:
        drawn[sampled[of_large]] = False
    small, strata = ~frame.large[sampled], frame.groupings.get(STRATUM)
    band, bands = _bands(frame, sampled), cache(partial(_bands, frame))
    source: WeightsFrom = "weights"
    if given is None or _are_no_weights(given[small], int((~frame.large).sum())):
        source = "assumed" if strata is None else "strata"
        given = _from_counts(bands() if strata is None else strata, drawn, sampled)
    weight = np.where(given > 0, np.maximum(given, 1), 1.0)
    no_chance, uncovered = _without_a_chance(frame, sampled, weight, source == "strata")
    covered = ~frame.large & ~no_chance
    if source == "assumed":
        weight = _from_counts(bands(), covered & drawn, sampled)

    # A silent or closed unit with no weight takes the mean one of its size.
    lacking = small & ~(given > 0) & (closed | ~answered)
    weight[lacking] = np.maximum(_mean_by(band, weight, given > 0), 1)[lacking]
    knows_weights = source != "assumed" and not (lacking & ~closed).any()
    group = _weight_class(weight) if knows_weights else band
    population, accounted_for = int(covered.sum()), small & (answered | closed)
    was_adjusted = source == "weights" and (
        abs(weight[accounted_for].sum() - population) < abs(weight[small].sum() - population)
    )
    if was_adjusted and knows_weights:  # the office's classes are unknown, so ours stand in
        weight[small] = np.maximum(weight * _mean_by(group, accounted_for, small), 1)[small]
        group = _weight_class(weight)
    elif was_adjusted:  # the answers' weights stand for the silent units already
        weight[small & ~accounted_for] = 0

    # Weights that fall short of the directory by more than chance leave a part of it uncovered.
    short, unselected = population - weight[small].sum(), population - small.sum()
    if short > CLEARLY * np.sqrt((weight * (weight - 1))[small].sum()) and unselected > 0:
        uncovered = uncovered._replace(share=min(float(short / unselected), 1.0))
    certain = ~small | ((_weight_class(weight) == 0) & (given * weight > 0) & (source != "assumed"))
    if source == "assumed":
        certain |= ~drawn[sampled]
    selection = no_chance * np.int8(NO_CHANCE)
    selection[sampled] = np.where(certain & small, CERTAIN, BY_CHANCE)
    stratum = (
        np.zeros(len(sampled), np.int64) if strata is None else strata[sampled].astype(np.int64)
    )
    design = Design(
        source, bool(was_adjusted), weight, ~small, certain, closed, band, group, stratum, uncovered
    )
    return design, selection


def _bands(frame: SamplingFrame, rows: Integers | slice = slice(None)) -> Integers:
    return np.searchsorted(TOPS * frame.largest_small, frame.employment[rows])


def _weight_class(weight: Floats) -> Integers:
    """Class each weight by the nearest power of two. Class 0 is as good as certain."""
    return np.round(np.log2(np.maximum(weight, 1))).astype(np.int64)


def _mean_by(group: Integers, values: Floats | Flags, among: Flags) -> Floats:
    """Give each unit the mean of the marked units of its group, or 0 if there are none."""
    return (np.bincount(group, values * among) / np.maximum(np.bincount(group, among), 1))[group]


def _from_counts(strata: NDArray[np.integer], counted: Flags, sampled: Integers) -> Floats:
    """Weigh each sampled unit by the counted rows of its stratum, over the selected ones."""
    stratum, is_counted = strata[sampled], counted[sampled]
    selected = np.maximum(np.bincount(stratum, is_counted), 1)
    return np.where(is_counted, np.bincount(strata, counted)[stratum] / selected[stratum], 1.0)


def _are_no_weights(given: Floats, population: int) -> bool:
    """Say whether the weights are missing, or are chances or scaled to a mean of 1.

    Such figures cannot say who was taken with certainty.
    """
    known = given[given > 0]
    return not len(known) or bool(known.sum() < population / WEIGHTS_OFF and known.min() < 1)


def _without_a_chance(
    frame: SamplingFrame, sampled: Integers, weight: Floats, by_strata: bool
) -> tuple[Flags, Uncovered]:
    """Find the small units in parts where none was selected, though some should have been."""
    by_chance = sampled[~frame.large[sampled] & (weight > 1)]
    drawn = by_chance if len(by_chance) else sampled
    unselected = ~frame.large
    unselected[sampled] = False
    # At the least chance that anyone had, so many units would hardly all be missed.
    enough = -np.log(UNLIKELY) * weight.max()
    below = float(frame.employment[drawn].min())
    no_chance = unselected & (frame.employment < below)
    if np.count_nonzero(no_chance) < enough or by_strata:
        below, no_chance[:] = 0.0, False
    groups = {}
    for name, group in frame.groupings.items():
        if by_strata and name != STRATUM:
            continue
        missed = np.ones(group.max() + 1, np.bool_)
        missed[group[sampled[~frame.large[sampled]]]] = False
        if missed.any():  # as a rule every group has a selected unit, and none need be counted
            left = np.bincount(group, unselected & ~no_chance)
            missed &= (left >= (1 if name == STRATUM else enough)) & (left > 0)
        if missed.any():
            groups[name] = np.flatnonzero(missed)
            no_chance |= unselected & missed[group]
    return no_chance, Uncovered(below, groups, 0.0)
