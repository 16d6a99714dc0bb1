"""The predictor and the terms of its mean squared error, as [area, period]. B = G W."""

import numpy as np

from industrial_sae.companions.models.likelihood import RHO, TAU2, Point, inverse
from industrial_sae.support.types import Floats


def predict(point: Point) -> Floats:
    """The best linear unbiased predictor: the regression plus the predicted effects."""
    return point.panel.x @ point.beta + point.py @ point.g


def variance_covariance(point: Point) -> Floats:
    """Of the estimates of (tau2, rho, sv). Without time effects, rho means nothing."""
    known = point.panel.free.copy()
    known[RHO] &= point.theta[TAU2] > 0
    return inverse(point.information, known)


def g1(point: Point) -> Floats:
    """diag(G - B G), from whichever of two equal forms does not cancel."""
    panel, variance = point.panel, point.g[0, 0]
    by_effects = variance - ((point.w @ point.g) * point.g).sum(axis=1)
    if panel.linked is None:
        by_errors = panel.psi - panel.psi**2 * np.einsum("dii->di", point.w)
    else:
        by_errors = panel.psi - ((point.w @ panel.sampling) * panel.sampling).sum(axis=1)
    return np.maximum(np.where(panel.observed & (panel.psi < variance), by_errors, by_effects), 0)


def g2(point: Point) -> Floats:
    """The part of the mean squared error that comes from estimating the coefficients."""
    rest = point.panel.x - point.g @ point.wx
    return ((rest @ point.q) * rest).sum(axis=-1)


def g3(point: Point) -> Floats:
    """dB_a = (I - B) V_a W, and W V W = W."""
    change = (np.eye(len(point.g)) - point.g @ point.w) @ point.slopes[:, None]
    weighted = np.tensordot(variance_covariance(point), change, 1)
    return np.maximum(((weighted @ point.w) * change).sum(axis=(0, -1)), 0)


def largest_g3(point: Point) -> Floats:
    """The variance of direct less synthetic: other variances move a prediction between the two."""
    panel = point.panel
    return point.g[0, 0] + np.where(panel.observed, panel.psi, panel.psi[panel.observed].max())
