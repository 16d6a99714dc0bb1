"""The error that a prediction owes to sampling variances that were estimated too low.

A sample of skewed values usually misses the few largest. Its estimate and its variance are then
both low, and only other areas show what it may have missed.
"""

import numpy as np
import polars as pl
from scipy.special import logsumexp, softmax

from industrial_sae.companions.models.design import Design
from industrial_sae.companions.models.likelihood import Point, covariance
from industrial_sae.support.types import Flags, Floats

# Where the covariates miss the areas' sizes, a small area would get a large one's variance.
MOST_ABOVE_OWN_SIZE = 4.0
MOST_STEPS, DONE = 100, 1e-14


def missed_error(rows: pl.DataFrame, design: Design, point: Point, log: bool) -> Floats:
    """[area, period] diag(B M B'), with M what the sampling covariance lacks of a smoothed one.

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
    weights, missed = point.g @ point.w, covariance(lacking, _usual(panel.linked, used))
    return np.maximum(((weights @ missed) * weights).sum(axis=-1), 0)


def smoothed(variance: Floats, sampled: Floats, direct: Floats, synthetic: Floats) -> Floats:
    """The generalised variance function a n^b size^c.

    The size is the synthetic estimate, since the direct one is low just when its variance is.
    """
    magnitude = np.maximum(np.abs(direct), np.sqrt(variance))
    expected = np.clip(synthetic * np.sign(np.median(direct)), magnitude.min(), magnitude.max())
    by_expected, by_own = (
        gamma_regression(variance, np.log(np.column_stack([sampled, size])))
        for size in (expected, magnitude)
    )
    return np.minimum(by_expected, MOST_ABOVE_OWN_SIZE * by_own)


def gamma_regression(y: Floats, x: Floats) -> Floats:
    """The fitted means, with a log link. Least squares on log y would fit a lower, typical y.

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


def _usual(linked: Floats | None, used: Flags) -> Floats | None:
    """Units that the sample missed show no correlation of their own, so they get the mean one."""
    if linked is None:
        return None
    share = used / np.sqrt(np.maximum(used.sum(axis=0), 1))
    return np.einsum("dij,di,dj->ij", linked, share, share)
