"""The two unit-level models, from their textbook definitions with full matrices.

The per-district shortcuts of the method (gamma, Phi, h and so on) are deliberately not used:
agreeing with this file shows that they are right, not only that they were copied twice.
"""

import numpy as np
from numpy.linalg import inv, matrix_rank, pinv


class Ratio:
    name = "ratio"
    intercept = 0.0
    sigma2_v = 0.0

    def __init__(self, x, y, z):
        self.slope = y.sum() / x.sum()
        self.sigma2_e = ((y - self.slope * x) ** 2 / x).sum() / (len(y) - 1)
        self.slope_variance = self.sigma2_e / x.sum()
        self.effects = self.gamma = np.zeros(z.shape[1])

    def errors(self, counts, employment):
        """g1, g2 and g3 of a total with these counts by district and this much employment."""
        return 0.0, employment**2 * self.slope_variance, 0.0


class Mixed:
    """Z has a column for every district, so one with no sample needs no special case."""

    name = "mixed"

    def __init__(self, x, y, z, sigma2_v, sigma2_e, forms):
        self.sigma2_v, self.sigma2_e = sigma2_v, sigma2_e
        self.design = design = np.column_stack([np.ones(len(x)), x])
        v = sigma2_v * z @ z.T + sigma2_e * np.diag(x)
        v_inv = inv(v)
        self.beta_covariance = inv(design.T @ v_inv @ design)
        beta = self.beta_covariance @ design.T @ v_inv @ y
        self.intercept, self.slope = beta
        self.blup = sigma2_v * z.T @ v_inv
        self.effects = self.blup @ (y - design @ beta)
        self.gamma = np.diag(self.blup @ z)
        # As a precision: sigma2_v (I - blup Z) cancels where gamma is close to one.
        precision = np.eye(z.shape[1]) / sigma2_v + z.T @ np.diag(1 / (sigma2_e * x)) @ z
        self.effect_covariance = inv(precision)

        # Prasad and Rao's third term: the BLUP weights' derivatives in the two variances, against
        # the covariance of the estimators, which for normal y'Ay and y'By is 2 tr(AVBV).
        slopes = [(z.T - self.blup @ z @ z.T) @ v_inv, -self.blup @ np.diag(x) @ v_inv]
        self.variance_cost = sum(
            2 * np.trace(forms[i] @ v @ forms[j] @ v) * slopes[i] @ v @ slopes[j].T
            for i in range(2)
            for j in range(2)
        )

    def errors(self, counts, employment):
        a = np.array([counts.sum(), employment]) - counts @ self.blup @ self.design
        return (
            counts @ self.effect_covariance @ counts,
            a @ self.beta_covariance @ a,
            counts @ self.variance_cost @ counts,
        )


def fit_mixed(x, y, z):
    """The mixed model, or None and why not."""
    n = len(y)
    design = np.column_stack([np.ones(n), x])
    both = np.column_stack([design, z])
    rank = matrix_rank(both)
    if x.min() == x.max() or rank <= 2 or n - rank < 1:
        return None, "cannot be fitted"

    c = 1 / x
    root = np.diag(np.sqrt(c))

    def residual_maker(columns):
        weighted = root @ columns
        return (np.eye(n) - weighted @ pinv(weighted, rtol=1e-11)) @ root

    within, overall = residual_maker(both), residual_maker(design)
    m = overall.T @ overall
    n1 = np.trace(m @ z @ z.T)
    sigma2_e = ((within @ y) ** 2).sum() / (n - rank)
    ymy = ((overall @ y) ** 2).sum()
    spread = np.mean(c * (y - np.average(y, weights=c)) ** 2)
    if sigma2_e <= max(1e-12 * spread, 1e-28 * np.mean(c * y**2)):
        return None, "no unit variance"
    if ymy - (n - 2) * sigma2_e <= 1e-12 * ymy:
        return None, "no district variance"

    form_e = within.T @ within / (n - rank)
    form_v = (m - (n - 2) * form_e) / n1
    sigma2_v = (ymy - (n - 2) * sigma2_e) / n1
    return Mixed(x, y, z, sigma2_v, sigma2_e, (form_v, form_e)), "fitted"
