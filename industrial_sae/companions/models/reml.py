"""The restricted likelihood of the area-level models, its derivatives, and its maximisation.

    y_d = X_d b + v_d + u_d + e_d        G = tau2 R(rho) + sigma2_v J        V_d = G + Psi_d

Psi is the sampling covariance: psi on the diagonal, and zero elsewhere unless periods share units.
R_ij = rho^|i-j|, so tau2 = sigma2_u / (1 - rho^2). Unlike sigma2_u, it stays put as rho nears 1,
which keeps the search well behaved. Arrays are [area, period]: V is only ever held as one block for
each area, whose inverse W has zeros in the rows and columns of the periods that have no estimate.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from industrial_sae.support.compiled import kernel
from industrial_sae.support.types import Flags, Floats

TAU2, RHO, SIGMA2_V = range(3)


@dataclass(frozen=True)
class Panel:
    """A panel holds the direct estimates y, their sampling variances psi and the covariates x."""

    y: Floats  # [area, period], 0 where not observed
    psi: Floats  # [area, period]
    x: Floats  # [area, period, covariate]
    observed: Flags
    free: Flags  # [3] the parameters that the model has
    # [area, period, period] the correlations of the sampling errors; None if they are independent
    linked: Floats | None = None

    @cached_property
    def sampling(self) -> Floats:
        """The sampling covariance Psi, as [area, period, period]."""
        return covariance(self.psi, self.linked)

    @cached_property
    def lag(self) -> Floats:
        """The distance between each two periods, as [period, period]."""
        periods = np.arange(self.y.shape[1], dtype=np.float64)
        return np.abs(periods[:, None] - periods)


def covariance(variance: Floats, linked: Floats | None) -> Floats:
    """Build the covariances [area, period, period] from variances and any correlations."""
    if linked is None:
        return variance[..., None] * np.eye(variance.shape[1])
    deviation = np.sqrt(variance)
    return linked * deviation[:, None] * deviation[..., None]


def correlation(lag: Floats, rho: float, derivative: int = 0) -> Floats:
    """Return the AR(1) correlation matrix R, or its first or second derivative in rho."""
    factor = (1.0, lag, lag * (lag - 1))[derivative]
    return factor * rho ** np.maximum(lag - derivative, 0)


class Likelihood:
    """This is the restricted likelihood at ``theta`` = (tau2, rho, sigma2_v).

    Its derivatives are computed when they are first needed.
    """

    def __init__(self, panel: Panel, theta: Floats) -> None:
        self.panel, self.theta = panel, theta
        self.r = correlation(panel.lag, theta[RHO])
        self.g = theta[TAU2] * self.r + theta[SIGMA2_V]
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
        """The derivatives of G in the three parameters, as [3, period, period]."""
        by_rho = self.theta[TAU2] * correlation(self.panel.lag, self.theta[RHO], 1)
        return np.stack([self.r, by_rho, np.ones_like(self.r)])

    @cached_property
    def _twice_gradient(self) -> Floats:
        """Twice the likelihood's gradient in G: (Py)(Py)' - P, summed over the areas' blocks."""
        of_beta = np.tensordot(self.wx @ self.q, self.wx, ([0, 2], [0, 2]))
        return self.py.T @ self.py - self.w.sum(axis=0) + of_beta

    def score_along(self, change: Floats) -> Floats:
        """Return the likelihood's slope when G changes by ``change[..., period, period]``."""
        return (change * self._twice_gradient).sum(axis=(-2, -1)) / 2

    @cached_property
    def score(self) -> Floats:
        """The derivatives of the log likelihood in the three parameters."""
        return self.score_along(self.slopes)

    @cached_property
    def information(self) -> Floats:
        """The expected information, tr(P V_a P V_b) / 2."""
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
    """Invert the information of the parameters that ``among`` marks.

    The result is zero for the other parameters, and for any direction that the data say nothing
    about.
    """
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
    """Sweep each block of V to its inverse, in place in ``w``, and return log det V.

    The result is NaN if V is not positive definite.
    """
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


LARGEST_RHO = 0.9999
LOWER, UPPER = np.array([0, -LARGEST_RHO, 0]), np.array([np.inf, LARGEST_RHO, np.inf])
MOST_STEPS, MOST_HALVINGS = 200, 30
# Twice the gain that the next step promises: the square of its length in standard errors.
DONE, LOST_IN_ROUNDING, NEAR = 1e-11, 1e-6, 4.0
OTHER_STARTS = ((1.0, 0.9), (1.0, -0.6))  # a share of the first variance, and rho
RHO_GRID = np.linspace(-0.95, 0.95, 39)


@dataclass(frozen=True)
class Fit:
    """A fit holds the point where the search ended, and whether that is a maximum."""

    point: Likelihood
    converged: bool

    @property
    def at_bound(self) -> Flags:
        """Whether each parameter is in the model and lies on a bound."""
        theta = self.point.theta
        return self.point.panel.free & ((theta <= LOWER) | (theta >= UPPER))


def fit_reml(panel: Panel) -> Fit:
    """Maximise the restricted likelihood from several starts, since it can have several maxima."""
    start = _henderson(panel) / (1 + panel.free[SIGMA2_V])
    starts = [(1.0, 0.0), (0.01, 0.0), *(OTHER_STARTS if panel.free[RHO] else ())]
    fits = [
        climb(Likelihood(panel, np.array([start * share, rho, start * panel.free[SIGMA2_V]])))
        for share, rho in starts
    ]
    best = fits[0]
    for fit in fits[1:]:
        gain = fit.point.log_likelihood - best.point.log_likelihood
        if gain > (LOST_IN_ROUNDING if best.converged else -LOST_IN_ROUNDING):
            best = fit
    return best


def _henderson(panel: Panel) -> float:
    """Return the moment estimate of the effects' variance, kept above zero."""
    rows = panel.observed
    x, y, weight = panel.x[rows], panel.y[rows], 1 / panel.psi[rows]
    weight = np.minimum(weight, 1e3 * np.median(weight))  # a census cell would swamp the rest
    basis = np.linalg.qr(x * np.sqrt(weight)[:, None])[0]
    scaled = y * np.sqrt(weight)
    squares = ((scaled - basis @ (basis.T @ scaled)) ** 2).sum()
    trace = weight @ (1 - (basis**2).sum(axis=1))
    return float(max((squares - len(y) + x.shape[1]) / trace, 0.1 / np.median(weight)))


def climb(point: Likelihood, done: float = DONE) -> Fit:
    """Step uphill from a starting point until a further step promises next to nothing."""
    if not np.isfinite(point.log_likelihood):
        return Fit(point, False)
    for _ in range(MOST_STEPS):
        point = _with_best_rho(point)
        step = _step(point, point.information)
        promise = float(step @ point.score)
        if promise < done:
            return Fit(point, True)
        steps = [step]
        if (
            promise < NEAR
            and (newton := _step(point, point.curvature)) @ point.score > promise / 100
        ):
            steps.insert(0, newton)
        better = next(filter(None, (_halved(point, step) for step in steps)), None)
        if better is None:
            return Fit(point, promise < LOST_IN_ROUNDING)
        point = better
    return Fit(point, False)


def _with_best_rho(point: Likelihood) -> Likelihood:
    """Move a point with tau2 = 0 to the rho at which the likelihood rises fastest in tau2.

    At tau2 = 0 every rho fits alike, but tau2 may want to grow at only some.
    """
    if point.theta[TAU2] > 0 or not point.panel.free[RHO]:
        return point
    slopes = point.score_along(np.stack([correlation(point.panel.lag, rho) for rho in RHO_GRID]))
    rho = RHO_GRID[slopes.argmax()] if slopes.max() > 0 else 0.0
    return (
        point
        if rho == point.theta[RHO]
        else Likelihood(point.panel, np.array([0, rho, point.theta[SIGMA2_V]]))
    )


def _step(point: Likelihood, information: Floats) -> Floats:
    """Return the scoring or Newton step of the parameters that are not pressed against a bound."""
    theta, score = point.theta, point.score

    def pressed(direction: Floats) -> Flags:
        return ((theta <= LOWER) & (direction < 0)) | ((theta >= UPPER) & (direction > 0))

    moving = point.panel.free & ~pressed(score)
    moving[RHO] &= theta[TAU2] > 0
    while (stuck := pressed(step := inverse(information, moving) @ score)).any():
        moving &= ~stuck
    return step


def _halved(point: Likelihood, step: Floats) -> Likelihood | None:
    """Take the first of the step and its halves that gains, or return None if none does.

    A step stops at the first bound on its way.
    """
    bound = np.where(step < 0, LOWER, UPPER)
    reach = np.divide(bound - point.theta, step, out=np.full(3, np.inf), where=step != 0)
    length = min(1.0, reach.min())
    for halvings in range(MOST_HALVINGS):
        theta = np.where(reach <= length, bound, point.theta + length * step)
        trial = Likelihood(point.panel, theta)
        landed = halvings == 0 and length < 1  # worth a rounding error, to stand on the bound
        if trial.log_likelihood > point.log_likelihood - 1e-10 * landed:
            return trial
        length /= 2
    return None
