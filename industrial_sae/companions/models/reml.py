"""Maximise the restricted likelihood: Fisher scoring, and Newton's method near the top."""

from dataclasses import dataclass

import numpy as np

from industrial_sae.companions.models.likelihood import (
    RHO,
    SV,
    TAU2,
    Panel,
    Point,
    correlation,
    inverse,
)
from industrial_sae.support.types import Flags, Floats

LARGEST_RHO = 0.9999
LOWER, UPPER = np.array([0, -LARGEST_RHO, 0]), np.array([np.inf, LARGEST_RHO, np.inf])
MOST_STEPS, MOST_HALVINGS = 200, 30
# Twice the gain that the next step promises: the square of its length in standard errors.
DONE, LOST_IN_ROUNDING, NEAR = 1e-11, 1e-6, 4.0
OTHER_STARTS = ((1.0, 0.9), (1.0, -0.6))  # a share of the first variance, and rho
RHO_GRID = np.linspace(-0.95, 0.95, 39)


@dataclass(frozen=True)
class Fit:
    """Where the search ended, and whether that is a maximum."""

    point: Point
    converged: bool

    @property
    def at_bound(self) -> Flags:
        theta = self.point.theta
        return self.point.panel.free & ((theta <= LOWER) | (theta >= UPPER))


def fit_reml(panel: Panel) -> Fit:
    """The likelihood can have several tops, so it is climbed from several starts."""
    start = _henderson(panel) / (1 + panel.free[SV])
    starts = [(1.0, 0.0), (0.01, 0.0), *(OTHER_STARTS if panel.free[RHO] else ())]
    fits = [
        climb(Point(panel, np.array([start * share, rho, start * panel.free[SV]])))
        for share, rho in starts
    ]
    best = fits[0]
    for fit in fits[1:]:
        gain = fit.point.log_likelihood - best.point.log_likelihood
        if gain > (LOST_IN_ROUNDING if best.converged else -LOST_IN_ROUNDING):
            best = fit
    return best


def _henderson(panel: Panel) -> float:
    """The moment estimate of the effects' variance, kept above zero."""
    rows = panel.observed
    x, y, weight = panel.x[rows], panel.y[rows], 1 / panel.psi[rows]
    weight = np.minimum(weight, 1e3 * np.median(weight))  # a census cell would swamp the rest
    basis = np.linalg.qr(x * np.sqrt(weight)[:, None])[0]
    scaled = y * np.sqrt(weight)
    squares = ((scaled - basis @ (basis.T @ scaled)) ** 2).sum()
    trace = weight @ (1 - (basis**2).sum(axis=1))
    return float(max((squares - len(y) + x.shape[1]) / trace, 0.1 / np.median(weight)))


def climb(point: Point, done: float = DONE) -> Fit:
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


def _with_best_rho(point: Point) -> Point:
    """At tau2 = 0 every rho fits alike, but tau2 may want to grow at only some."""
    if point.theta[TAU2] > 0 or not point.panel.free[RHO]:
        return point
    slopes = point.score_along(np.stack([correlation(point.panel.lag, rho) for rho in RHO_GRID]))
    rho = RHO_GRID[slopes.argmax()] if slopes.max() > 0 else 0.0
    return (
        point
        if rho == point.theta[RHO]
        else Point(point.panel, np.array([0, rho, point.theta[SV]]))
    )


def _step(point: Point, information: Floats) -> Floats:
    """For the parameters that are not pressed against a bound."""
    theta, score = point.theta, point.score

    def pressed(direction: Floats) -> Flags:
        return ((theta <= LOWER) & (direction < 0)) | ((theta >= UPPER) & (direction > 0))

    moving = point.panel.free & ~pressed(score)
    moving[RHO] &= theta[TAU2] > 0
    while (stuck := pressed(step := inverse(information, moving) @ score)).any():
        moving &= ~stuck
    return step


def _halved(point: Point, step: Floats) -> Point | None:
    """The first of the step and its halves to gain; it stops at the first bound on its way."""
    bound = np.where(step < 0, LOWER, UPPER)
    reach = np.divide(bound - point.theta, step, out=np.full(3, np.inf), where=step != 0)
    length = min(1.0, reach.min())
    for halvings in range(MOST_HALVINGS):
        theta = np.where(reach <= length, bound, point.theta + length * step)
        trial = Point(point.panel, theta)
        landed = halvings == 0 and length < 1  # worth a rounding error, to stand on the bound
        if trial.log_likelihood > point.log_likelihood - 1e-10 * landed:
            return trial
        length /= 2
    return None
