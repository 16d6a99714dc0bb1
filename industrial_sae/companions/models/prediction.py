"""The area-level predictor, its mean squared error, and its robust error for estimated variances.

The robust error adds what a prediction owes to sampling variances that were estimated too low. A
sample of skewed values usually misses the few largest. Its estimate and its variance are then both
low, and only other areas show what it may have missed.
"""

from dataclasses import replace

import numpy as np
import polars as pl
from scipy.special import logsumexp, softmax, stdtrit

from industrial_sae.companions.models.design import ScaledPanel
from industrial_sae.companions.models.reml import (
    RHO,
    SIGMA2_V,
    TAU2,
    Likelihood,
    covariance,
    fit_reml,
    inverse,
)
from industrial_sae.companions.settings import AreaSettings
from industrial_sae.support.types import Flags, Floats
from industrial_sae.survey.names import NORMAL_95


def predict(point: Likelihood) -> Floats:
    """Return the best linear unbiased predictor: the regression plus the predicted effects."""
    return point.panel.x @ point.beta + point.py @ point.g


def variance_covariance(point: Likelihood) -> Floats:
    """Return the covariance matrix of the estimates of (tau2, rho, sigma2_v).

    Without time effects rho means nothing, so its entries are zero.
    """
    known = point.panel.free.copy()
    known[RHO] &= point.theta[TAU2] > 0
    return inverse(point.information, known)


def g1(point: Likelihood) -> Floats:
    """Return the part of the mean squared error that comes from predicting the effects.

    It is diag(G - B G) with B = G W, from whichever of two equal forms does not cancel.
    """
    panel, variance = point.panel, point.g[0, 0]
    by_effects = variance - ((point.w @ point.g) * point.g).sum(axis=1)
    if panel.linked is None:
        by_errors = panel.psi - panel.psi**2 * np.einsum("dii->di", point.w)
    else:
        by_errors = panel.psi - ((point.w @ panel.sampling) * panel.sampling).sum(axis=1)
    return np.maximum(np.where(panel.observed & (panel.psi < variance), by_errors, by_effects), 0)


def g2(point: Likelihood) -> Floats:
    """Return the part of the mean squared error that comes from estimating the coefficients."""
    rest = point.panel.x - point.g @ point.wx
    return ((rest @ point.q) * rest).sum(axis=-1)


def g3(point: Likelihood) -> Floats:
    """Return the part of the mean squared error that comes from estimating the variances.

    It uses dB_a = (I - B) V_a W, and W V W = W.
    """
    change = (np.eye(len(point.g)) - point.g @ point.w) @ point.slopes[:, None]
    weighted = np.tensordot(variance_covariance(point), change, 1)
    return np.maximum(((weighted @ point.w) * change).sum(axis=(0, -1)), 0)


def largest_g3(point: Likelihood) -> Floats:
    """Return the upper bound of g3, which is the variance of direct less synthetic.

    Other variances only move a prediction between those two estimates.
    """
    panel = point.panel
    return point.g[0, 0] + np.where(panel.observed, panel.psi, panel.psi[panel.observed].max())


# Where the covariates miss the areas' sizes, a small area would get a large one's variance.
MOST_ABOVE_DIRECT_SIZE = 4.0
MOST_STEPS, DONE = 100, 1e-14


def missed_error(rows: pl.DataFrame, design: ScaledPanel, point: Likelihood, log: bool) -> Floats:
    """Return the error that understated sampling variances add, as [area, period].

    It is diag(B M B'), with M what the sampling covariance lacks of a smoothed one.

    Only rows with a sample size take part: the others' variances pass for known.
    """
    panel = design.panel
    y, variance, n = (rows[name].to_numpy() for name in ("estimate", "variance", "sampled"))
    use = ~np.isnan(y) & (variance > 0) & (n > 0)
    lacking, used = np.zeros(panel.psi.shape), np.zeros(panel.psi.shape, bool)
    if not use.any():
        return lacking
    used[design.place] = use
    synthetic = (panel.x @ point.beta)[used] * design.scale
    smooth = smoothed(variance[use], n[use], y[use], np.exp(synthetic) if log else synthetic)
    lacking[used] = panel.psi[used] * np.maximum(smooth / variance[use] - 1, 0)
    weights, missed = point.g @ point.w, covariance(lacking, _mean_correlation(panel.linked, used))
    return np.maximum(((weights @ missed) * weights).sum(axis=-1), 0)


def smoothed(variance: Floats, sampled: Floats, direct: Floats, synthetic: Floats) -> Floats:
    """Smooth the sampling variances by the generalised variance function a n^b size^c.

    The size is the synthetic estimate, since the direct one is low just when its variance is.
    """
    magnitude = np.maximum(np.abs(direct), np.sqrt(variance))
    expected = np.clip(synthetic * np.sign(np.median(direct)), magnitude.min(), magnitude.max())
    by_expected, by_direct = (
        gamma_regression(variance, np.log(np.column_stack([sampled, size])))
        for size in (expected, magnitude)
    )
    return np.minimum(by_expected, MOST_ABOVE_DIRECT_SIZE * by_direct)


def gamma_regression(y: Floats, x: Floats) -> Floats:
    """Return the fitted means of a gamma regression with a log link.

    Least squares on log y would fit a lower, typical y.

    With x centred and the intercept solved for, the slopes minimise log sum(y exp(-x b)).
    """
    axes, lengths, _ = np.linalg.svd(x - x.mean(axis=0), full_matrices=False)
    x, logs = axes[:, lengths > 1e-8], np.log(y)
    trend = x @ (x.T @ logs)
    for _ in range(MOST_STEPS):
        share = softmax(logs - trend)
        slope = share @ x
        curvature = (x - slope).T @ ((x - slope) * share[:, None])
        step = x @ np.linalg.solve(curvature + 1e-12 * np.eye(len(slope)), slope)
        while share @ step > DONE and logsumexp(logs - trend - step) > logsumexp(logs - trend):
            step /= 2
        if share @ step <= DONE:
            break
        trend += step
    return np.exp(trend + logsumexp(logs - trend)) / len(y)


def _mean_correlation(linked: Floats | None, used: Flags) -> Floats | None:
    """Return the areas' mean correlation between periods, for the units that the sample missed.

    Those units show no correlation of their own.
    """
    if linked is None:
        return None
    share = used / np.sqrt(np.maximum(used.sum(axis=0), 1))
    return np.einsum("dij,di,dj->ij", linked, share, share)


FEWEST_DEGREES = 3


def are_estimated(rows: pl.DataFrame, settings: AreaSettings) -> bool:
    """Say whether the sampling variances are estimates, as those beside sample sizes are."""
    return not settings.known_variances and rows["sampled"].count() > 0


def robust_mse(
    mse: Floats, rows: pl.DataFrame, design: ScaledPanel, point: Likelihood, log: bool
) -> Floats:
    """Return the error that allows for estimated sampling variances, as [area, period].

    It is never below ``mse``.
    """
    robust = mse + missed_error(rows, design, point, log)
    if (wider := _with_area_effect(point)) is None:
        return robust
    of_wider = g1(wider) + g2(wider) + 2 * np.minimum(g3(wider), largest_g3(wider))
    bias = predict(point) - predict(wider)
    return np.maximum(robust, of_wider + missed_error(rows, design, wider, log) + bias**2)


def _with_area_effect(point: Likelihood) -> Likelihood | None:
    """Refit an AR(1) model of correlated errors with an area effect, or return None.

    AR(1) alone takes an area's lasting effect for a lasting error, and so is too sure.
    """
    panel = point.panel
    if panel.linked is None or not panel.free[RHO] or panel.free[SIGMA2_V]:
        return None
    periods = panel.observed.sum(axis=1)
    if periods.max() < len(panel.free) or np.count_nonzero(periods) < 2:
        return None
    fit = fit_reml(replace(panel, free=np.ones_like(panel.free)))
    return fit.point if fit.converged else None


def interval_multiplier(design: ScaledPanel, estimated: bool) -> float:
    """Return the number of standard errors on each side of a 95% interval.

    For estimated variances it is Student's t by the number of areas: smoothed variances rest on the
    areas, whose periods repeat each other.
    """
    areas = int(design.panel.observed.any(axis=1).sum())
    return float(stdtrit(max(areas - 1, FEWEST_DEGREES), 0.975)) if estimated else NORMAL_95
