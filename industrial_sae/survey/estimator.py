"""What a run asks of its estimator, beyond each variable's predictor."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
import polars as pl

from industrial_sae.eustat.estimator import Published
from industrial_sae.support.arrays import sum_by
from industrial_sae.support.types import Floats, Integers
from industrial_sae.survey.arrays import Survey, Units
from industrial_sae.survey.link import Link, Linked
from industrial_sae.survey.names import SMALL
from industrial_sae.survey.predictor import Predictor, mean_squared_error


@dataclass(frozen=True)
class Estimator(ABC):
    """One way to predict all the variables of a survey."""

    # The subclasses' own fits, which also serve other estimators' overrides.
    published: Published
    links: list[Link]  # [V], or none without a previous period

    effort: ClassVar[int] = 1  # of fitting it, beside the published method
    roughness: ClassVar[int] = 1  # of moves_without, likewise

    @abstractmethod
    def unlinked(self, variable: int) -> Predictor:
        """The predictor from this period's sample alone."""

    @abstractmethod
    def moves_without(self, variable: int, units: Integers) -> Floats:
        """How the districts' predictions move with each of some sampled units out of the fits.

        For the small and the large units of its sector, and for other sectors. [3, unit, D]
        """

    def suspects(self, variable: int, per_size: Floats) -> Floats | None:
        """A rough score of each sampled unit's influence, if the subclasses' fits would miss it.

        ``per_size[D]`` is one over the size of each district's total.
        """
        return None

    @abstractmethod
    def tables(self) -> tuple[pl.DataFrame, pl.DataFrame]:
        """The run's fits and factors."""

    @property
    def survey(self) -> Survey:
        """The survey that it was fitted to."""
        return self.published.survey

    def predictor(self, variable: int) -> Predictor:
        """The predictor that the run keeps."""
        model, past = self.unlinked(variable), self.survey.past
        return Linked(model, self.links[variable], past.rate) if past else model

    @cached_property
    def from_this_period(self) -> Floats:
        """The predicted total before the previous period has its say. [V, stratum, C]"""

        def by_cell(variable: int) -> Floats:
            units = self._to_predict(variable)
            return self._by_cell(units, self.unlinked(variable).predict(units))

        predicted = np.stack(self.survey.each_variable(by_cell))
        # Cells that go by their subclass's own fit: under "robust", only those with an override.
        served = self.published.serves[:, self.survey.layout.cell_subclass]
        own_fits = self.published.prediction.predicted[:, SMALL]
        np.copyto(predicted[:, SMALL], own_fits, where=served)  # to the last digit
        return predicted

    @cached_property
    def carried(self) -> Floats:
        """What the previous period adds to the unobserved units' predictions. [V, stratum, C]"""
        carried = np.zeros(self.from_this_period.shape)
        for variable, link in enumerate(self.links):
            assert self.survey.past
            units = self.survey.unobserved(variable)
            alone = self.unlinked(variable).predict(units)
            linked = link.applied(alone.copy(), units, self.survey.past.rate)
            carried[variable] = self._by_cell(units, linked - alone)
        return carried

    @property
    def predicted(self) -> Floats:
        """The predicted total of the units whose answers are not kept. [V, stratum, C]"""
        return self.from_this_period + self.carried

    @property
    @abstractmethod
    def terms(self) -> Floats:
        """The parts of the estimator's own error, for each of the run's totals. [term, V, row]"""

    def mse(self) -> Floats:
        """The estimator's own mean squared error, before calibration. [V, row]"""
        return mean_squared_error(self.terms)

    def _to_predict(self, variable: int) -> Units:
        """The unobserved units; under projective prediction, the valid small ones too."""
        sample = self.survey.sample
        kept = ~np.isnan(sample.values[variable])
        if self.published.settings.prediction == "projective":
            kept &= sample.atypical[variable] | sample.large
        return self.survey.all_but(kept)

    def _by_cell(self, units: Units, values: Floats) -> Floats:
        cells = self.survey.layout.cells
        return sum_by(units.stratum * np.int64(cells) + units.cell, values, 2 * cells).reshape(
            2, -1
        )
