"""The checks of model against direct estimates by Brown, Chambers, Heady and Heasman (2001)."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import bdtrc, chdtrc, fdtrc

from industrial_sae.estimation.data.names import NORMAL_95

LEAST_AREAS = 3
# A page holds many tests, and at 5% some would fail by chance alone.
LEVEL = 0.01


@dataclass(frozen=True)
class Regression:
    """Least squares of direct on model, with the F test of intercept 0 and slope 1."""

    intercept: float
    slope: float
    p: float
    weighted: bool  # by 1 / model, if every model estimate is positive


@dataclass(frozen=True)
class Checks:
    """The tests of bias, of goodness of fit, and of intervals that lie apart."""

    areas: int
    bias: Regression | None  # None when the model gives every area the same value
    wald: float  # chi-squared, on as many degrees of freedom as areas
    wald_p: float
    apart: int  # areas whose two intervals do not overlap; 5% are expected
    apart_p: float

    @property
    def failed(self) -> list[str]:
        tests = {"bias": self.bias.p if self.bias else 1, "goodness of fit": self.wald_p}
        return [name for name, p in (tests | {"coverage": self.apart_p}).items() if p < LEVEL]


def brown_checks(
    direct: ArrayLike, variance: ArrayLike, model: ArrayLike, mse: ArrayLike
) -> Checks | None:
    """Over the areas with all four values and a sampling error; None if they are too few."""
    values = np.array([direct, variance, model, mse], dtype=float)
    y, v, x, m = values[:, np.isfinite(values).all(axis=0) & (values[1] > 0)]
    if (areas := len(y)) < LEAST_AREAS:
        return None
    squares = (y - x) ** 2 / (v + m)
    # Brown's intervals are narrowed so that they part exactly when this test rejects.
    apart, wald = int((squares > NORMAL_95**2).sum()), float(squares.sum())
    apart_p = float(bdtrc(apart - 1, areas, 0.05)) if apart else 1.0
    return Checks(areas, _regression(x, y), wald, float(chdtrc(areas, wald)), apart, apart_p)


def _regression(x: NDArray[np.float64], y: NDArray[np.float64]) -> Regression | None:
    """Weights steady the variance. Square roots would too, but they bias noisy values down."""
    if np.ptp(x) <= 1e-12 * np.abs(x).max():
        return None
    weighted = bool(x.min() > 0)
    w = 1 / x if weighted else np.ones_like(x)
    centred = x - np.average(x, weights=w)
    slope = w @ (centred * y) / (w @ centred**2)
    intercept = np.average(y - slope * x, weights=w)
    free, tied = w @ (y - intercept - slope * x) ** 2, w @ (y - x) ** 2
    rounding, freedom = 1e-20 * w @ (y**2 + x**2), len(x) - 2
    f = np.maximum(tied - free, 0) / 2 / (np.maximum(free, rounding) / freedom)
    return Regression(float(intercept), float(slope), float(fdtrc(2, freedom, f)), weighted)
