"""The published method as a run's estimator."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from industrial_sae.eustat.bootstrap import bootstrap_mse
from industrial_sae.eustat.estimator import Published, fits_table
from industrial_sae.eustat.leave_one_out import refitted_moves
from industrial_sae.models.across_activities import FACTORS_SCHEMA
from industrial_sae.support.types import Floats, Integers
from industrial_sae.survey.estimator import Estimator
from industrial_sae.survey.predictor import Predictor


@dataclass(frozen=True)
class Subclasswise(Estimator):
    """Each subclass has a model of its own."""

    def unlinked(self, variable: int) -> Predictor:
        return self.published.predictor(variable)

    @cached_property
    def from_this_period(self) -> Floats:
        return self.published.prediction.predicted

    @cached_property
    def terms(self) -> Floats:
        return np.stack(self.survey.each_variable(self.published.terms_of), axis=1)

    def mse(self) -> Floats:
        is_simulated = self.published.settings.mse == "bootstrap"
        return bootstrap_mse(self.published) if is_simulated else super().mse()

    def moves_without(self, variable: int, units: Integers) -> Floats:
        return subclass_moves(self.published, variable, units)

    def tables(self) -> tuple[pl.DataFrame, pl.DataFrame]:
        return fits_table(self.published), pl.DataFrame(schema=FACTORS_SCHEMA)


def subclass_moves(published: Published, variable: int, units: Integers) -> Floats:
    """``Estimator.moves_without`` for the subclasses that these fits serve."""
    small, large = refitted_moves(published, variable, units)
    return np.stack([small, large, np.zeros_like(small)])
