"""What a run keeps of the recommended model. These records are part of the stored format."""

from typing import NamedTuple

import numpy as np

from industrial_sae.estimation.hierarchies import NodeErrors
from industrial_sae.estimation.predictor import Residuals
from industrial_sae.support.types import Floats, Integers


class ParetoTail(NamedTuple):
    """The standardised residuals on the side of one part.

    A ``share`` of them pass a threshold, by ``scale (U^-tail_index - 1)`` for a uniform U.
    """

    share: float
    scale: float
    tail_index: float
    unseen: float  # how much more they may add on average, if the index is higher than it looks


class PartModel(NamedTuple):
    """The factors of a variable's gains (sign 1) or of its losses (sign -1)."""

    sign: int
    size: Floats  # [class]
    rate: Floats  # [S] with what is borrowed
    area: Floats  # [leaf] likewise
    rate_errors: NodeErrors
    area_errors: NodeErrors
    precision: float  # relative, of the overall mean
    tail: ParetoTail


class StratumModel(NamedTuple):
    """One variable's model of one stratum."""

    stratum: int
    parts: list[PartModel]
    dispersion: Floats  # [class]
    by_division: Floats  # a factor on that
    level: Floats  # [division] added to each prediction, as a share of its gains and losses
    level_variance: float
    opposed: float  # from 0 to 1: how far an area with more gains has fewer losses
    widening: float  # df / (df - 2), for variances that few answers gave
    estimated: float  # the further widening of the parameters' variances
    extrapolation: Floats  # [selection] standard deviations by which such units may differ as one
    residuals: Residuals
    weighted_scale: Floats  # [member] its scale, times the units that it stands for
    prior: float  # of the variance between the groups of other groupings


class Doubted(NamedTuple):
    """The units with a covariate that was doubted as too high, but may well be right."""

    row: Integers  # of the directory, in order
    more: Floats  # what its prediction would then gain


NONE_DOUBTED = Doubted(np.zeros(0, np.int64), np.zeros(0))
