"""The size measure is fitted by quasi-Poisson regression, with an identity link and Huber's cut.

No slope is negative. A covariate's excess over the usual, its negative values, its zeros and its
large units' low values each have a slope of their own where enough answers show it.
"""

from collections.abc import Sequence

import numpy as np

from industrial_sae.models.credibility import constants
from industrial_sae.models.credibility.members import trimmed
from industrial_sae.support.arrays import cross_products
from industrial_sae.support.types import Flags, Floats
from industrial_sae.survey.names import TINY
from industrial_sae.survey.sizes import BY_EMPLOYMENT, KINDS, Covariate, Measure, Term


def fit_size_measure(
    y: Floats, x: Floats, small: Flags, covariates: Sequence[Covariate]
) -> Measure:
    """Fit the size measure to the answers of both strata.

    A covariate that says no more than employment is dropped.
    """
    form = Measure([], constants.USUAL, constants.LOW)
    kept = list(covariates) if np.count_nonzero(y) >= constants.FEWEST else []
    while kept:
        columns, place = _columns(form, x, kept)
        slopes, chi_square = _regression(columns, np.abs(y))
        strength = np.array(
            [
                max(chi_square[place[covariate.name, kind]] for kind in ("value", "negative"))
                for covariate in kept
            ]
        )
        if strength.min() > constants.INFORMATIVE:
            measure = form._replace(
                terms=[Term(*key, float(slopes[at])) for key, at in place.items()]
            )
            among = small if small.any() else ~small
            return measure.times(x[among].sum() / measure.of(x, kept)[among].sum())
        del kept[strength.argmin()]
    return BY_EMPLOYMENT


def _columns(
    form: Measure, x: Floats, covariates: list[Covariate]
) -> tuple[Floats, dict[tuple[str | None, str], int]]:
    """Return the regression's columns, and the one that each term is part of."""
    columns = [x]
    place: dict[tuple[str | None, str], int] = {(None, "employment"): 0}
    for covariate in covariates:
        ordinary = len(columns)
        for kind in KINDS:
            amount = form.amount(covariate, kind)
            # Blanks need no slope: they have size classes of their own.
            if kind == "value" or (
                kind != "blank" and np.count_nonzero(amount) >= constants.FEWEST
            ):
                place[covariate.name, kind] = len(columns)
                columns.append(amount)
            else:
                place[covariate.name, kind] = ordinary
                columns[ordinary] = columns[ordinary] + amount
    return np.array(columns), place


def _regression(columns: Floats, y: Floats) -> tuple[Floats, Floats]:
    """Return the slopes, and their squares over their sandwich variances.

    Sums are not BLAS products, whose rounding may depend on the number of threads.
    """
    from scipy.optimize import nnls  # which takes a third of a second to load

    positive = np.flatnonzero(y)
    alone = np.median(y[positive] / columns[0, positive])
    fitted, ridge = alone * columns[0], 1e-10 * np.eye(len(columns))
    for _ in range(constants.MOST_ROUNDS):
        root = np.sqrt(fitted)
        residual = (y - fitted) / root
        limit = constants.HUBER * np.sqrt(np.mean(trimmed(residual[positive], len(positive)) ** 2))
        residual = np.clip(residual, -limit, limit)
        gram = cross_products(columns, 1 / fitted)
        length = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1))
        gram = gram / np.outer(length, length) + ridge
        factor = np.linalg.cholesky(gram)
        target = np.einsum("ku,u->k", columns, 1 + residual / root) / length
        scaled = nnls(factor.T, np.linalg.solve(factor, target))[0]
        slopes = scaled / length
        slopes[0] = max(slopes[0], constants.LEAST_EMPLOYMENT * alone)
        before, fitted = fitted, np.einsum("k,ku->u", slopes, columns)
        if np.abs(fitted - before).sum() < constants.TOLERANCE * fitted.sum():
            break
    active, chi_square = scaled > 0, np.zeros(len(scaled))
    inverse = np.linalg.inv(gram[np.ix_(active, active)]) / length[active]
    pulls = np.einsum("kl,lu->ku", inverse, columns[active]) * (residual / root)
    chi_square[active] = scaled[active] ** 2 / ((pulls**2).sum(axis=1) + TINY * (scaled**2).sum())
    return slopes, chi_square
