"""Fitting the size measure that the subclasses' own models go by.

A covariate's excess over the usual, its negative values, its blanks, its zeros and its large units'
low values each have a coefficient of their own where the sample holds enough of them.
"""

from collections.abc import Sequence

import numpy as np

from industrial_sae.support.types import Flags, Floats
from industrial_sae.survey.sizes import BY_EMPLOYMENT, KINDS, Covariate, Measure, Term

POWER = 1.5  # an answer's variance grows as its expected value to this power
ROUNDS = 8
LIMITED = 0.02  # the share of the residuals that are cut back in each round
LEAST_EMPLOYMENT = 0.005  # of its coefficient when alone: no unit's measure is zero
LEAST_T = 3.0  # a covariate must show this plainly, so that noise is not taken for one
FEWEST = 10  # valid units for a coefficient of their own
FORM = Measure([], usual=4.0, low=0.05)
VANISHING = 0.1  # a measure under this share of employment is as good as none for a ratio
MOST_VANISHING = 0.4  # of the units; with more, ratios of a few are biased however they are floored


def fit_measure(y: Floats, x: Floats, small: Flags, covariates: Sequence[Covariate]) -> Measure:
    """Fit the size measure to the valid units of both strata.

    It is empty where no covariate says more than employment.
    """
    kept = list(covariates) if np.count_nonzero(y) >= FEWEST else []
    while kept:
        terms, strength = _fit(np.abs(y), x, kept)
        if strength.min() >= LEAST_T:
            measure = FORM._replace(terms=terms)
            among = small if small.any() else ~small
            scale = x[among].sum() / measure.of(x, kept)[among].sum()
            return measure.times(scale)
        del kept[strength.argmin()]
    return BY_EMPLOYMENT


def with_floor(measure: Measure, x: Floats, covariates: Sequence[Covariate]) -> Measure:
    """Lean on employment as far as the measure vanishes, for the valid small units given.

    A subclass's ratio rests on a few units. If all their measures are near zero, it is either zero
    or vast, and is then applied to units whose measure is not. The result is empty where no
    floor would do.
    """
    share = float(np.mean(measure.of(x, covariates) < VANISHING * x))
    if share > MOST_VANISHING:
        return BY_EMPLOYMENT
    floor = share**2
    if floor <= measure.terms[0].coefficient:
        return measure
    return measure._replace(terms=[*measure.times(1 - floor).terms, Term(None, "floor", floor)])


def missing_covariate_variance(
    measure: Measure, x: Floats, covariates: Sequence[Covariate]
) -> float:
    """Return the measures' relative variance about what employment and activity suggest."""
    usual = [covariate._replace(value=covariate.typical) for covariate in covariates]
    ratio = measure.of(x, covariates) / measure.of(x, usual)
    ratio = np.minimum(ratio, np.quantile(ratio, 1 - LIMITED))
    return float(ratio.var() / ratio.mean() ** 2)


def _fit(y: Floats, x: Floats, covariates: list[Covariate]) -> tuple[list[Term], Floats]:
    """Fit the measure's terms, and return them with each covariate's t value."""
    columns = [x, np.ones(len(x))]
    places: dict[tuple[str | None, str], int] = {
        (None, "employment"): 0,
        (None, "establishment"): 1,
    }
    for covariate in covariates:
        ordinary = len(columns)
        for kind in KINDS:
            column = FORM.amount(covariate, kind)
            if kind == "value" or np.count_nonzero(column) >= FEWEST:
                places[covariate.name, kind] = len(columns)
                columns.append(column)
            else:  # too few to tell from the ordinary values
                places[covariate.name, kind], columns[ordinary] = (
                    ordinary,
                    columns[ordinary] + column,
                )
    coefficients, t = _regression(np.array(columns), y)
    strength = [
        max(t[places[covariate.name, kind]] for kind in KINDS[:3]) for covariate in covariates
    ]
    return [Term(*key, float(coefficients[at])) for key, at in places.items()], np.array(strength)


def _regression(columns: Floats, y: Floats) -> tuple[Floats, Floats]:
    """Return the coefficients and t values of a weighted, non-negative, winsorised regression.

    Sums are not BLAS products, whose rounding may depend on the number of threads.
    """
    from scipy.optimize import nnls

    ratio = y.sum() / columns[0].sum()
    fitted, ridge = ratio * columns[0], 1e-10 * np.eye(len(columns))
    for _ in range(ROUNDS):
        deviation = fitted ** (POWER / 2)
        design, residual = columns / deviation, (y - fitted) / deviation
        limit = np.quantile(np.abs(residual[y > 0]), 1 - LIMITED)
        target = fitted / deviation + np.clip(residual, -limit, limit)
        length = np.sqrt(np.einsum("ku,ku->k", design, design))
        length[length == 0] = 1
        design /= length[:, None]
        gram = ridge.copy()
        for at, column in enumerate(design):  # half of it: the rest is the same
            gram[at, : at + 1] += np.einsum("u,lu->l", column, design[: at + 1])
            gram[:at, at] = gram[at, :at]
        root = np.linalg.cholesky(gram)
        scaled = nnls(root.T, np.linalg.solve(root, np.einsum("ku,u->k", design, target)))[0]
        coefficients = scaled / length
        coefficients[0] = max(coefficients[0], LEAST_EMPLOYMENT * ratio)
        fitted = np.einsum("k,ku->u", coefficients, columns)

    # The larger of the classical and the sandwich variance: each can be too hopeful.
    squares = (
        (target - np.einsum("k,ku->u", scaled, design)) ** 2 * len(y) / max(len(y) - len(gram), 1)
    )
    active = scaled > 0
    inverse = np.linalg.inv(gram[np.ix_(active, active)])
    pulls = np.einsum("kl,lu->ku", inverse, design[active])
    variance = np.maximum(np.diag(inverse) * squares.mean(), (pulls**2 * squares).sum(axis=1))
    scaled[active] /= np.sqrt(variance) + np.finfo(float).eps * scaled[active]
    return coefficients, scaled
