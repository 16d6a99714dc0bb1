"""Fit the estimator that the settings name, and the references beside it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from industrial_sae.eustat.estimator import Published, fit_published
from industrial_sae.eustat.subclasswise import Subclasswise
from industrial_sae.models.across_activities import for_overrides
from industrial_sae.models.credibility.estimator import Counting, References, Robust
from industrial_sae.models.legacy.first_method import FirstMethod
from industrial_sae.models.legacy.pooled_estimator import Pooled
from industrial_sae.settings.yearly import Settings
from industrial_sae.support.types import Floats
from industrial_sae.survey.arrays import Survey
from industrial_sae.survey.estimator import Estimator
from industrial_sae.survey.link import LinkFit


@dataclass(frozen=True)
class Fits:
    """A survey's models, each fitted when it is first asked for."""

    survey: Survey
    asked: Settings

    @cached_property
    def settings(self) -> Settings:
        """As they apply to this survey's variables."""
        return self.asked.for_counts() if self.survey.is_count else self.asked

    @cached_property
    def published(self) -> Published:
        """The subclasses' own fits. All estimators use them, for cell sums and for overrides."""
        return fit_published(self.survey, self.settings)

    @cached_property
    def references(self) -> References:
        """The recommended model: the source of robust errors, and of the preset's totals too."""
        return References(self.survey, self.settings.min_units)

    @cached_property
    def first_method(self) -> FirstMethod:
        """What a frozen estimator's totals take in the references' place."""
        return FirstMethod(self.published)

    @property
    def link_fits(self) -> list[LinkFit]:
        """How the totals follow the previous period: one for each variable, or none."""
        return (self.first_method if self.settings.traits.is_frozen else self.references).link_fits

    def cell_forecast(self, variable: int) -> tuple[Floats, Floats]:
        """What is expected of each cell's unobserved units, and its mean squared error.

        Identities are balanced by these.
        """
        if self.settings.traits.is_frozen:
            return self.first_method.cell_forecast(variable)
        forecast, cells = self.references.forecasts[variable], self.survey.layout.cells
        return forecast.expected[:cells], forecast.mse[:cells]

    @cached_property
    def chosen(self) -> Estimator:
        """The estimator that gives the totals."""
        links = [fit.link for fit in self.link_fits]
        if self.survey.is_count:
            nowhere = np.zeros_like(self.published.serves)
            return Counting(replace(self.published, serves=nowhere), links, self.references)
        if self.settings.estimator == "robust":
            return Robust(for_overrides(self.published), links, self.references)
        if self.settings.estimator == "pooled":
            return Pooled(for_overrides(self.published), links)
        return Subclasswise(self.published, links)
