"""What every estimator does, so that totals, calibration and errors are written once."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, ClassVar

import polars as pl

from industrial_sae.estimation.data.sums import Sums
from industrial_sae.estimation.data.survey import Units
from industrial_sae.support.types import Floats, Integers

if TYPE_CHECKING:
    from industrial_sae.estimation.published.steps import Published

TERMS = ("g1", "g2", "g3", "g4")  # from area effects, coefficients, variances, and the units
FACTORS_SCHEMA = {
    **dict.fromkeys(("variable", "part", "factor", "level", "activity", "area"), pl.String),
    **dict.fromkeys(("mean", "credibility", "value"), pl.Float64),
    "stratum": pl.String,
}


class Predictor(ABC):
    """The first two methods are the definition. The other two give the same, summed by cell."""

    @abstractmethod
    def predict(self, variable: int, units: Units) -> Floats:
        """[entry]"""

    @abstractmethod
    def error_terms(self, variable: int, units: Units, weight: Floats, sums: Sums) -> Floats:
        """[term, row] of the sums of the units' predictions, each times its weight."""

    @property
    @abstractmethod
    def predicted(self) -> Floats:
        """[V, stratum, C]"""

    @property
    @abstractmethod
    def terms(self) -> Floats:
        """[term, V, row] of the survey's domains."""

    def mse(self) -> Floats:
        return mean_squared_error(self.terms)


class Estimator(Predictor):
    """A predictor that a run can choose. It also describes itself, and weighs single answers."""

    effort: ClassVar[int] = 1  # of fitting it, beside the published method
    roughness: ClassVar[int] = 1  # of moves_without, likewise

    @property
    @abstractmethod
    def published(self) -> "Published":
        """The subclasses' own fits, which serve for overrides and large non-respondents."""

    @abstractmethod
    def moves_without(self, variable: int, units: Integers) -> Floats:
        """[3, unit, D] how the predictions move with each sampled unit out of the fits: for the
        small and the large units of its sector, and for other sectors."""

    @abstractmethod
    def tables(self) -> tuple[pl.DataFrame, pl.DataFrame]:
        """The run's fits and factors."""


def mean_squared_error(terms: Floats) -> Floats:
    g1, g2, g3, g4 = terms
    return g1 + g2 + 2 * g3 + g4
