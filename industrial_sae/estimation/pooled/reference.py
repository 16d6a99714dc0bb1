"""The yardstick behind every robust error: a reference total, and its own error.

The reference is the pooled prediction, moved by the bias that its residuals show. Any estimate T
of the same total has the mean squared error mse + (T - reference)^2, whatever gave T.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from industrial_sae.estimation.domains import Domains
from industrial_sae.estimation.pooled.error import pooled_terms
from industrial_sae.estimation.pooled.model import employment_left
from industrial_sae.estimation.published.prasad_rao import error_terms, mean_squared_error
from industrial_sae.estimation.survey import LARGE, Survey
from industrial_sae.estimation.totals import Totals, pool_activities
from industrial_sae.support.threads import in_parallel
from industrial_sae.support.types import Floats


@dataclass(frozen=True)
class Yardstick:
    domains: Domains
    predicted: Floats  # [V, C] of every unit that is not observed
    terms: Floats  # [term, V, row]

    @cached_property
    def mse(self) -> Floats:
        return mean_squared_error(self.terms)

    def squared_gap(self, beyond_observed: Floats) -> Floats:
        """[V, row], for an estimate that adds this to each cell's observed sum."""
        return self.domains.add_up(beyond_observed - self.predicted) ** 2

    def rmse_of(self, beyond_observed: Floats) -> Floats:
        return np.sqrt(self.mse + self.squared_gap(beyond_observed))


def yardstick(survey: Survey, domains: Domains, totals: Totals) -> Yardstick:
    """Large non-respondents keep their ratio model, and its error."""
    pooled = totals.pooled or pool_activities(survey, totals.tree)
    predicted = totals.prediction.predicted[:, LARGE].copy()
    terms = error_terms(
        survey.layout, domains, totals.cells, totals.levels, totals.groups, totals.models,
        totals.prediction.fit, False, False, only=totals.levels.stratum == LARGE,
    )  # fmt: skip

    def add_small_units(variable: int) -> None:
        fit = pooled.fits[variable]
        x = employment_left(survey, ~np.isnan(survey.sample.values[variable]))
        parts = fit.predict(x)
        predicted[variable] += parts.sum(axis=0) + fit.bias * np.abs(parts).sum(axis=0)
        terms[:, variable] += pooled_terms(survey.layout, domains, pooled.trees, fit, parts, x)

    list(in_parallel(add_small_units, range(len(survey.variables)), survey.is_large))
    return Yardstick(domains, predicted, terms)
