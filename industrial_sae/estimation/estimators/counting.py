"""The estimator of a count, under either preset: the sum of the unobserved units' chances."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from industrial_sae.estimation.data.names import SMALL, STRATA
from industrial_sae.estimation.estimators.base import Estimator
from industrial_sae.estimation.estimators.references import References
from industrial_sae.estimation.estimators.robust_factors import chance_table
from industrial_sae.estimation.estimators.tables import fits_across, labelled
from industrial_sae.estimation.predictor import Predictor
from industrial_sae.estimation.published.rules import Rule
from industrial_sae.support.types import Floats, Integers


@dataclass(frozen=True)
class Counting(Estimator):
    """It fits nothing: ``references`` has the model, and its error."""

    references: References

    def unlinked(self, variable: int) -> Predictor:
        return self.references.predictors[variable]

    @property
    def terms(self) -> Floats:
        return self.references.forecasts[0].terms[:, None]

    def moves_without(self, variable: int, units: Integers) -> Floats:
        """No yes or no is an outlier, so none is looked for."""
        return np.zeros((3, len(units), len(self.survey.layout.districts)))

    def tables(self) -> tuple[pl.DataFrame, pl.DataFrame]:
        survey, (fit,) = self.survey, self.references.chances
        pool = np.zeros((1, len(STRATA), len(survey.sample.x)), np.bool_)
        pool[..., fit.members] = True
        no_rates = np.zeros((1, len(STRATA), len(survey.layout.subclasses)))
        fits = fits_across(self.published, Rule.LOGISTIC, no_rates, pool).with_columns(
            pl.col("intercept", "slope") * None, pool=pl.lit("both")
        )
        return fits, labelled(chance_table(survey, fit), survey.variables[0], SMALL)
