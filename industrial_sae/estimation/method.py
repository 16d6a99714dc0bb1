"""The yearly method: the totals, and then their errors."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from industrial_sae.estimation.domains import Domains, list_domains
from industrial_sae.estimation.pooled.reference import Yardstick, yardstick
from industrial_sae.estimation.published.bootstrap import bootstrap_mse
from industrial_sae.estimation.published.prasad_rao import error_terms, mean_squared_error
from industrial_sae.estimation.survey import Survey
from industrial_sae.estimation.totals import Totals, estimate_totals
from industrial_sae.settings import Settings
from industrial_sae.support.types import Floats


@dataclass(frozen=True)
class Estimation(Totals):
    domains: Domains
    terms: Floats  # [term, V, row]
    mse: Floats  # [V, row]
    yardstick: Yardstick

    @cached_property
    def model_total(self) -> Floats:
        return self.domains.add_up(self.cells.kept + self.predicted)

    @cached_property
    def row_shift(self) -> Floats:
        """Summed, not taken as total - model_total, which cancels when totals are large."""
        return self.domains.add_up(self.shift)

    @cached_property
    def total(self) -> Floats:
        return self.model_total + self.row_shift

    @cached_property
    def rmse(self) -> Floats:
        return np.sqrt(self.mse + self.row_shift**2)

    @cached_property
    def robust_rmse(self) -> Floats:
        return self.yardstick.rmse_of(self.beyond_observed + self.shift)


def apply_method(survey: Survey, settings: Settings, known: Yardstick | None = None) -> Estimation:
    """``known`` is this survey's yardstick, where another estimator has already made it."""
    totals = estimate_totals(survey, settings)
    domains = known.domains if known else list_domains(survey.layout)
    robust = known or yardstick(survey, domains, totals)
    fitted = (totals.cells, totals.levels, totals.groups, totals.models)
    if settings.estimator == "pooled":
        terms = robust.terms.copy()
        terms[1] += robust.squared_gap(totals.beyond_observed)  # bias, overrides and projection
    else:
        terms = error_terms(
            survey.layout, domains, *fitted, totals.prediction.fit,
            projective=settings.prediction == "projective",
            independent=settings.aggregate_error == "independent",
        )  # fmt: skip
    if settings.mse == "bootstrap":
        mse = bootstrap_mse(survey, domains, *fitted, totals.prediction, settings)
    else:
        mse = mean_squared_error(terms)
    return Estimation(**vars(totals), domains=domains, terms=terms, mse=mse, yardstick=robust)
