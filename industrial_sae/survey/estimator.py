"""What a run asks of its estimator, which is one method fitted to all variables of a survey."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Protocol

import numpy as np
import polars as pl

from industrial_sae.settings.yearly import Settings
from industrial_sae.support.types import Floats, Integers
from industrial_sae.survey.arrays import Survey
from industrial_sae.survey.link import Linked, LinkFit
from industrial_sae.survey.predictor import Predictor


class CellForecaster(Protocol):
    """A model by which identities are balanced."""

    def cell_forecast(self, variable: int) -> tuple[Floats, Floats]:
        """Return what is expected of each cell's unobserved units, and its mean squared error."""


@dataclass(frozen=True, kw_only=True)
class Estimator(ABC):
    """One method, fitted to all the variables of a survey. It gives a Predictor for each.

    It is made with its fits done, so whatever is read from it afterwards is arithmetic.
    """

    survey: Survey
    settings: Settings
    link_fits: Sequence[LinkFit] = ()  # [V], or none without a previous period
    first_method: CellForecaster | None = None  # the frozen model, if the links come from that

    effort: ClassVar[int] = 1  # of fitting it, beside the Eustat method
    roughness: ClassVar[int] = 1  # of moves_without, likewise

    @abstractmethod
    def unlinked(self, variable: int) -> Predictor:
        """Return the predictor from this period's sample alone."""

    def predictor(self, variable: int) -> Predictor:
        """Return the predictor that the run keeps."""
        return self.linked(variable, self.unlinked(variable))

    def linked(self, variable: int, model: Predictor) -> Predictor:
        """Move a predictor towards what the previous period knew, if there is one."""
        past = self.survey.past
        return Linked(model, self.link_fits[variable].link, past.rate) if past else model

    @property
    @abstractmethod
    def from_this_period(self) -> Floats:
        """The predicted totals before the link to the previous period. [V, stratum, C]"""

    @cached_property
    def carried(self) -> Floats:
        """What the previous period adds to the unobserved units' predictions. [V, stratum, C]"""
        carried = np.zeros(self.from_this_period.shape)
        for variable, fit in enumerate(self.link_fits):
            assert self.survey.past
            units = self.survey.unobserved(variable)
            alone = self.unlinked(variable).predict(units)
            linked = fit.link.applied(alone.copy(), units, self.survey.past.rate)
            carried[variable] = units.sum_by_cell(linked - alone, self.survey.layout.cells)
        return carried

    @property
    def predicted(self) -> Floats:
        """The predicted totals of the units whose answers are not kept. [V, stratum, C]"""
        return self.from_this_period + self.carried if self.link_fits else self.from_this_period

    @abstractmethod
    def error_terms(self) -> Floats:
        """Return g1 to g4 of its own error, for each of the run's totals. [term, V, row]"""

    @abstractmethod
    def moves_without(self, variable: int, units: Integers) -> Floats:
        """Return how the districts' predictions move with each of these units out of the fits.

        The moves are of the small and the large units of its sector, and of other sectors.
        [3, unit, D]
        """

    def influence_scores(self, variable: int, per_size: Floats) -> Floats | None:
        """Score each sampled unit's influence roughly, if the subclasses' fits would miss it.

        ``per_size[D]`` is one over the size of each district's total.
        """
        return None

    @abstractmethod
    def tables(self) -> tuple[pl.DataFrame, pl.DataFrame]:
        """Return the run's tables of fits and of factors."""
