"""The parametric bootstrap of the area-level models: three estimates of the MSE from one run."""

from dataclasses import dataclass, replace

import numpy as np

from industrial_sae.companions.models.likelihood import Point
from industrial_sae.companions.models.prediction import g1, g2, predict
from industrial_sae.companions.models.reml import climb
from industrial_sae.display.progress import tracked
from industrial_sae.support.threads import in_parallel
from industrial_sae.support.types import Floats

CHUNK = 10
CLOSE_ENOUGH = 1e-6  # a thousandth of a standard error


@dataclass(frozen=True)
class Bootstrap:
    """The mean squared errors by each formula, and how many replicates could not be fitted."""

    mse: dict[str, Floats]  # by the name of the setting; empty if under two refits converged
    failed: int


def bootstrap(fitted: Point, replicates: int, seed: int) -> Bootstrap:
    """Draw panels from the fitted model, refit each, and compare its predictions to its truth."""
    panel = fitted.panel
    scales, axes = np.linalg.eigh(fitted.g)
    root = (axes * np.sqrt(np.maximum(scales, 0))) @ axes.T
    trend = panel.x @ fitted.beta
    mixing = None if panel.linked is None else np.linalg.cholesky(panel.linked)

    def run(first: int) -> tuple[int, Floats]:
        done, sums = 0, np.zeros((3, *trend.shape))
        for replicate in range(first, min(first + CHUNK, replicates)):
            effects, errors = np.random.default_rng([seed, replicate]).normal(
                size=(2, *trend.shape)
            )
            if mixing is not None:
                errors = (mixing @ errors[..., None])[..., 0]
            truth = trend + effects @ root
            drawn = replace(panel, y=(truth + errors * np.sqrt(panel.psi)) * panel.observed)
            known = Point(drawn, fitted.theta)
            refit = climb(known, CLOSE_ENOUGH)
            if refit.converged:
                eblup = predict(refit.point)
                terms = g1(refit.point) + g2(refit.point)
                sums += (eblup - truth) ** 2, (eblup - predict(known)) ** 2, terms
                done += 1
        return done, sums

    chunks, done, sums = range(0, replicates, CHUNK), 0, np.zeros((3, *trend.shape))
    for count, part in tracked(in_parallel(run, chunks), "Bootstrap", len(chunks)):
        done, sums = done + count, sums + part
    if done < 2:
        return Bootstrap({}, replicates - done)
    errors, of_variances, mean_terms = sums / done
    terms = g1(fitted) + g2(fitted)
    mse = {
        "bootstrap": errors,
        "bootstrap-terms": terms + of_variances,
        "bootstrap-corrected": 2 * terms - mean_terms + of_variances,
    }
    return Bootstrap(mse, replicates - done)
