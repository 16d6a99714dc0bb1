"""The totals of the yearly method, step by step, without their errors."""

from dataclasses import dataclass

import numpy as np

from industrial_sae.estimation.activity_tree import ActivityTree, activity_tree
from industrial_sae.estimation.calibration import Calibration, calibrate
from industrial_sae.estimation.cells import CellSums, sum_cells
from industrial_sae.estimation.pooled.credibility import Hierarchy
from industrial_sae.estimation.pooled.model import (
    PooledFit,
    employment_left,
    fit_pooled,
    hierarchies,
)
from industrial_sae.estimation.published.control_totals import SurveyEstimate, survey_estimate
from industrial_sae.estimation.published.fallback import Levels, choose_levels
from industrial_sae.estimation.published.groups import Groups, form_groups, sum_groups
from industrial_sae.estimation.published.models import Models, fit_models
from industrial_sae.estimation.published.prediction import Prediction, predict
from industrial_sae.estimation.survey import NOT_FORCED, SMALL, Survey
from industrial_sae.settings import Settings
from industrial_sae.support.threads import in_parallel
from industrial_sae.support.types import Flags, Floats


@dataclass(frozen=True)
class Pooled:
    trees: list[Hierarchy]
    fits: list[PooledFit]  # [V]


@dataclass(frozen=True)
class Totals:
    tree: ActivityTree
    cells: CellSums
    levels: Levels
    groups: Groups
    models: Models
    prediction: Prediction  # by the subclasses' own models
    pooled: Pooled | None  # under the pooled estimator
    takes_pooled: Flags  # [V, S] the pooled model predicts the small units instead
    predicted: Floats  # [V, C] both strata
    own: SurveyEstimate
    calibration: Calibration | None

    @property
    def beyond_observed(self) -> Floats:
        """[V, C] the model total less the observed sum."""
        return self.cells.kept - self.cells.observed + self.predicted

    @property
    def shift(self) -> Floats:
        """[V, C] what calibration adds to each cell."""
        return np.zeros_like(self.predicted) if self.calibration is None else self.calibration.shift


def estimate_totals(survey: Survey, settings: Settings) -> Totals:
    layout, projective = survey.layout, settings.prediction == "projective"
    tree = activity_tree(layout.subclasses)

    cells = sum_cells(survey, projective)
    levels = choose_levels(survey, tree, cells.needed(layout), settings.min_units)
    groups = form_groups(survey, tree, levels)
    models = fit_models(sum_groups(groups, groups.member_y), settings.variance == "reml")
    prediction = predict(survey, cells, levels, groups, models, settings.estimator == "ratio")

    pooled, by_stratum = None, prediction.predicted
    takes_pooled = np.zeros_like(survey.choices.ratio)
    if settings.estimator == "pooled":
        pooled, by_stratum = pool_activities(survey, tree), by_stratum.copy()
        takes_pooled = ~survey.choices.ratio & (survey.choices.digits == NOT_FORCED)
        kept = survey.sample.atypical if projective else ~np.isnan(survey.sample.values)
        for variable, fit in enumerate(pooled.fits):
            small = fit.predict(employment_left(survey, kept[variable])).sum(axis=0)
            taken = takes_pooled[variable, layout.cell_subclass]
            by_stratum[variable, SMALL, taken] = small[taken]
    predicted = by_stratum.sum(axis=1)

    own = survey_estimate(survey, tree, cells, by_stratum)
    calibration = None
    if settings.calibration != "none":
        unobserved = settings.calibration == "unobserved"
        calibration = calibrate(survey, cells, predicted, own.controls, unobserved)
    return Totals(
        tree, cells, levels, groups, models, prediction, pooled, takes_pooled, predicted, own,
        calibration,
    )  # fmt: skip


def pool_activities(survey: Survey, tree: ActivityTree) -> Pooled:
    trees = hierarchies(survey.layout, tree)
    fits = in_parallel(
        lambda at: fit_pooled(survey, trees, at), range(len(survey.variables)), survey.is_large
    )
    return Pooled(trees, list(fits))
