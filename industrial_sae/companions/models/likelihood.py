"""The restricted likelihood of the area-level models, and its derivatives.

    y_d = X_d b + v_d + u_d + e_d        G = tau2 R(rho) + sv J        V_d = G + Psi_d

Psi is the sampling covariance: psi on the diagonal, and zero elsewhere unless periods share units.
R_ij = rho^|i-j|, so tau2 = su / (1 - rho^2). Unlike su, it stays put as rho nears 1, which keeps
the search well behaved. Arrays are [area, period]: V is only ever held as one block for each area,
whose inverse W has zeros in the rows and columns of the periods that have no estimate.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from industrial_sae.support.compiled import kernel
from industrial_sae.support.types import Flags, Floats

TAU2, RHO, SV = range(3)


@dataclass(frozen=True)
class Panel:
    """The direct estimates y, their sampling variances psi and covariates x, by area and period."""

    y: Floats  # [area, period], 0 where not observed
    psi: Floats  # [area, period]
    x: Floats  # [area, period, covariate]
    observed: Flags
    free: Flags  # [3] the parameters that the model has
    # [area, period, period] the correlations of the sampling errors; None if they are independent
    linked: Floats | None = None

    @cached_property
    def sampling(self) -> Floats:
        """[area, period, period] Psi."""
        return covariance(self.psi, self.linked)

    @cached_property
    def lag(self) -> Floats:
        periods = np.arange(self.y.shape[1], dtype=np.float64)
        return np.abs(periods[:, None] - periods)


def covariance(variance: Floats, linked: Floats | None) -> Floats:
    """[area, period, period], from the variances and their correlations, if any."""
    if linked is None:
        return variance[..., None] * np.eye(variance.shape[1])
    deviation = np.sqrt(variance)
    return linked * deviation[:, None] * deviation[..., None]


def correlation(lag: Floats, rho: float, derivative: int = 0) -> Floats:
    """R, or its first or second derivative in rho."""
    factor = (1.0, lag, lag * (lag - 1))[derivative]
    return factor * rho ** np.maximum(lag - derivative, 0)


class Point:
    """The model at ``theta`` = (tau2, rho, sv). Derivatives are computed when first needed."""

    def __init__(self, panel: Panel, theta: Floats) -> None:
        self.panel, self.theta = panel, theta
        self.r = correlation(panel.lag, theta[RHO])
        self.g = theta[TAU2] * self.r + theta[SV]
        self.w = np.empty((len(panel.y), *self.g.shape))
        log_det = _invert_blocks(self.g, panel.sampling, panel.observed, self.w)
        self.log_likelihood = -np.inf
        if not np.isfinite(log_det):
            return
        self.wx = self.w @ panel.x
        x, wx = _rows(panel.x), _rows(self.wx)
        scales, axes = np.linalg.eigh(x.T @ wx)
        if scales[0] <= 0:
            return
        self.q = (axes / scales) @ axes.T
        self.beta = self.q @ (wx.T @ panel.y.ravel())
        self.residual = (panel.y - panel.x @ self.beta) * panel.observed
        self.py = (self.w @ self.residual[..., None])[..., 0]
        squares = (self.residual * self.py).sum()
        self.log_likelihood = -(log_det + np.log(scales).sum() + squares) / 2

    @cached_property
    def slopes(self) -> Floats:
        """[3, period, period] the derivatives of G."""
        by_rho = self.theta[TAU2] * correlation(self.panel.lag, self.theta[RHO], 1)
        return np.stack([self.r, by_rho, np.ones_like(self.r)])

    @cached_property
    def _surprise(self) -> Floats:
        """(Py)(Py)' - P, summed over the areas' blocks."""
        of_beta = np.tensordot(self.wx @ self.q, self.wx, ([0, 2], [0, 2]))
        return self.py.T @ self.py - self.w.sum(axis=0) + of_beta

    def score_along(self, change: Floats) -> Floats:
        """The likelihood's slope when G changes by ``change[..., period, period]``."""
        return (change * self._surprise).sum(axis=(-2, -1)) / 2

    @cached_property
    def score(self) -> Floats:
        return self.score_along(self.slopes)

    @cached_property
    def information(self) -> Floats:
        """tr(P V_a P V_b) / 2."""
        slopes = self.slopes[:, None]
        w_v, v_w = (self.w @ slopes).reshape(3, -1), (slopes @ self.w).reshape(3, -1)
        v_wx = slopes @ self.wx
        cross = (v_wx @ self.q).reshape(3, -1) @ (self.w @ v_wx).reshape(3, -1).T
        inner = self.q @ (_rows(self.wx).T @ v_wx.reshape(3, -1, len(self.q)))
        whole = (
            np.einsum("ak,bk->ab", w_v, v_w) - 2 * cross + np.einsum("aij,bji->ab", inner, inner)
        )
        return (whole + whole.T) / 4

    @cached_property
    def curvature(self) -> Floats:
        """The observed information: minus the second derivatives."""
        v_py = self.py @ self.slopes
        of_beta = v_py.reshape(3, -1) @ _rows(self.wx)
        squares = v_py.reshape(3, -1) @ (self.w @ v_py[..., None]).reshape(3, -1).T
        second_derivatives = squares - of_beta @ self.q @ of_beta.T - self.information
        lag, (tau2, rho, _) = self.panel.lag, self.theta
        second_derivatives[[TAU2, RHO], [RHO, TAU2]] -= self.score_along(correlation(lag, rho, 1))
        second_derivatives[RHO, RHO] -= tau2 * self.score_along(correlation(lag, rho, 2))
        return second_derivatives


def _rows(by_period: Floats) -> Floats:
    return by_period.reshape(-1, by_period.shape[-1])


def inverse(information: Floats, among: Flags) -> Floats:
    """Zero for the other parameters, and for any direction that the data say nothing about."""
    among = among & (np.diag(information) > 0)
    result, block = np.zeros((3, 3)), np.ix_(among, among)
    if among.any():
        unit = np.outer(*[np.sqrt(np.diag(information)[among])] * 2)
        scales, axes = np.linalg.eigh(information[block] / unit)
        known = scales > 1e-12
        result[block] = (axes[:, known] / scales[known]) @ axes[:, known].T / unit
    return result


@kernel
def _invert_blocks(g: Floats, sampling: Floats, observed: Flags, w: Floats) -> float:
    """Sweeps each block in place. Returns log det V, or NaN if V is not positive definite."""
    periods, log_det = len(g), 0.0
    pivot_row = np.empty(periods)
    for area in range(len(w)):
        block, seen = w[area], observed[area]
        for i in range(periods):
            for j in range(periods):
                block[i, j] = g[i, j] + sampling[area, i, j] if seen[i] and seen[j] else 0.0
        for k in range(periods):
            if not seen[k]:
                continue
            pivot = block[k, k]
            if not pivot > 0:
                return np.nan
            log_det += np.log(pivot)
            block[k, k] = 1.0
            for j in range(periods):
                pivot_row[j] = block[k, j] / pivot
            for i in range(periods):
                factor = block[i, k]
                block[i, k] = 0.0
                for j in range(periods):
                    block[i, j] -= factor * pivot_row[j]
            for j in range(periods):
                block[k, j] = pivot_row[j]
    return log_det
