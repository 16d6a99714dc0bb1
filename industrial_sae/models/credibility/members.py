"""The answers behind one fit, and their smoothed design weights.

Among like units, the weights are moved to their mean as far as the residuals do not go with them.
So they cost little where they say nothing.
"""

from typing import NamedTuple

from industrial_sae.models.credibility import constants
from industrial_sae.support.arrays import mean_by
from industrial_sae.support.types import Floats, Integers
from industrial_sae.survey.names import TINY
from industrial_sae.survey.sizes import BANDS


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
