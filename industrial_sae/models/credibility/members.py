"""The answers behind one fit, their smoothed weights, and the trimming of their largest terms.

Among like units, the weights are moved to their mean as far as the residuals do not go with them.
So they cost little where they say nothing.
"""

from typing import NamedTuple

import numpy as np

from industrial_sae.models.credibility import constants
from industrial_sae.support.arrays import mean_by
from industrial_sae.support.types import Floats, Integers
from industrial_sae.survey.names import TINY
from industrial_sae.survey.sizes import BANDS


def trim_count(terms: Floats, informative: int) -> int:
    """Count the terms to winsorise at each end, given how many answers are not zero."""
    to_spare = max(len(terms) - 1, 0) // 2
    return min(int(constants.TRIM), int(constants.TRIM_SHARE * informative), to_spare)


def trimmed(terms: Floats, informative: int) -> Floats:
    """Winsorise the terms: the most extreme at each end are set to the next one."""
    if not (count := trim_count(terms, informative)):
        return terms
    ordered = np.partition(terms, [count, len(terms) - 1 - count])
    return np.clip(terms, ordered[count], ordered[-1 - count])


def restored(terms: Floats, informative: int) -> Floats:
    """Winsorise the terms, and put those at each end at the mean of a Pareto tail through them."""
    kept, count = trimmed(terms, informative), trim_count(terms, informative)
    for side in (1, -1) if count >= 2 else ():
        limit, *beyond = np.sort(np.partition(side * terms, -count - 1)[-count - 1 :])
        if limit > 0:
            # Hill's index, in which the largest counts as the second largest.
            index = min(np.log(np.minimum(beyond, beyond[-2]) / limit).mean(), constants.RESTORED)
            # Terms that tie with the limit share alike, so that their order decides nothing.
            is_moved = side * terms >= min(beyond)
            kept[is_moved] += side * limit * index / (1 - index) * count / is_moved.sum()
    return kept


class Members(NamedTuple):
    """The answers behind one fit. Each array has an element for each answer."""

    position: Integers  # in the sample
    y: Floats
    x: Floats
    size: Integers  # the class of x
    band: Integers  # of employment
    cell: Integers
    subclass: Integers
    district: Integers
    division: Integers
    standing: Floats  # how many unobserved units it stands for
    part: Floats  # of an answer that it is: 1, or less for a share of an enterprise's
    concentration: Floats  # the relative variance of that answer, over one establishment's


class Weights(NamedTuple):
    """The answers' weights in one fit."""

    informative: float  # from 0, where the weights say nothing beyond size, to 1
    smoothed: Floats  # still counts of unobserved units
    effective: Floats  # those, scaled to add up to Kish's effective sample size in each class


def smoothed_weights(members: Members, residual: Floats) -> Weights:
    """Smooth the design weights, given the cut relative residuals about the size classes' means."""
    like, standing = members.size * BANDS + members.band, members.standing
    mean = mean_by(like, standing)
    terms = (standing / mean - 1) * (residual - mean_by(like, residual))
    chi_square = terms.sum() ** 2 / ((terms**2).sum() + TINY)
    informative = 1 - (constants.INFORMATIVE / max(chi_square, constants.INFORMATIVE, TINY)) ** 2
    smoothed = mean + informative * (standing - mean)
    effective = smoothed * mean_by(members.size, smoothed) / mean_by(members.size, smoothed**2)
    return Weights(informative, smoothed, effective)
