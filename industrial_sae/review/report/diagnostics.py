"""The figures and Brown's checks that show whether one variable's model is sound."""

from dataclasses import dataclass

import numpy as np
import polars as pl
from numpy.typing import ArrayLike, NDArray
from scipy.special import bdtrc, chdtrc, fdtrc

from industrial_sae.review.residuals import fit_residuals, fitted_digits
from industrial_sae.runs.record import RunRecord
from industrial_sae.survey.names import ALL, NORMAL_95

LEAST_AREAS = 3
# A page holds many tests, and at 5% some would fail by chance alone.
LEVEL = 0.01


@dataclass(frozen=True)
class Regression:
    """The regression of direct on model estimates, with the F test of intercept 0 and slope 1."""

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
        """The names of the tests that reject the model at ``LEVEL``."""
        tests = {"bias": self.bias.p if self.bias else 1, "goodness of fit": self.wald_p}
        return [name for name, p in (tests | {"coverage": self.apart_p}).items() if p < LEVEL]


def brown_checks(
    direct: ArrayLike, variance: ArrayLike, model: ArrayLike, mse: ArrayLike
) -> Checks | None:
    """Test the model's estimates against the direct ones, by Brown's diagnostics.

    Only areas with all four values and a sampling error count. If they are too few, return None.
    """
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
    """Regress the direct estimates y on the model's x, or return None if x does not vary.

    Weights steady the variance. Square roots would too, but they bias noisy values down.
    """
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


def against_direct(districts: pl.DataFrame, direct: pl.DataFrame) -> pl.DataFrame:
    """Pair the model and direct estimates of the districts that have a sampling error.

    ``model`` and ``direct`` are less the fixed part, which both totals share and which would make
    any model look right.
    """
    of_districts = direct.filter("is_covered", pl.col("variance") > 0).select(
        "sampled", "variance", "fixed", area="district", whole="total"
    )
    return (
        districts.select("area", "total", "robust_rmse", "robust_cv")
        .join(of_districts, on="area", maintain_order="left")
        .with_columns(
            model=pl.col("total") - pl.col("fixed"),
            direct=pl.col("whole") - pl.col("fixed"),
            direct_cv=pl.col("variance").sqrt() / pl.col("whole").abs(),
        )
    )


def small_residuals(run: RunRecord, variable: str, units: pl.DataFrame) -> pl.DataFrame:
    """Return each valid small unit's standardised residual, under its own subclass's fit."""
    fits = run.fits.filter(pl.col("sigma2_e").ne_missing(0), variable=variable, stratum="small")
    residuals = fit_residuals(run, variable, units, fits).filter("own", stratum="small")
    return residuals.filter(pl.col("fitted") != 0, pl.col("residual").is_finite()).sort("id")


def model_shares(run: RunRecord, variable: str) -> pl.DataFrame:
    """Return the shares of subclasses and of predicted small employment, by model and level."""
    predicted = (
        run.cells.lazy()
        .filter(variable=variable)
        .group_by("subclass")
        .agg(employment=pl.col("small_employment").sum())
        .collect()
    )
    is_own_fit = pl.col("fitted_on") == pl.col("subclass")
    level = (
        pl.when(pl.col("fitted_on") == ALL)
        .then(pl.lit("all activities"))
        .when(is_own_fit)
        .then(pl.lit("the subclass"))
        .otherwise(pl.format("{}-digit code", fitted_digits()))
    )
    sizes = pl.col("subclasses", "employment")
    return (
        run.fits.filter(variable=variable, stratum="small")
        .join(predicted, on="subclass")
        .group_by("model", level=level)
        .agg(
            pl.col("employment").sum(),
            subclasses=pl.len(),
            digits=(fitted_digits() + is_own_fit).max(),
        )
        .with_columns((sizes / sizes.sum()).name.suffix("_share"))
        .sort("model", "digits", "level", descending=[False, True, False])
    )
