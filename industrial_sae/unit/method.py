"""The yearly method, step by step."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from industrial_sae.settings import Settings
from industrial_sae.survey import Floats, Survey
from industrial_sae.unit.calibration import Calibration, calibrate
from industrial_sae.unit.cells import CellSums, sum_cells
from industrial_sae.unit.domains import Domains, list_domains
from industrial_sae.unit.fallback import Levels, choose_levels
from industrial_sae.unit.groups import Groups, form_groups, sum_groups
from industrial_sae.unit.models import Models, fit_models
from industrial_sae.unit.prasad_rao import error_terms, mean_squared_error
from industrial_sae.unit.prediction import Prediction, predict
from industrial_sae.unit.survey_estimator import SurveyEstimate, survey_estimate
from industrial_sae.unit.tree import ActivityTree, activity_tree


@dataclass(frozen=True)
class Estimation:
    tree: ActivityTree
    domains: Domains
    cells: CellSums
    levels: Levels
    groups: Groups
    models: Models
    prediction: Prediction
    predicted: Floats  # [V, C] both strata
    terms: Floats  # [term, V, row]
    mse: Floats  # [V, row]
    own: SurveyEstimate
    calibration: Calibration | None

    @cached_property
    def shift(self) -> Floats:
        """[V, C] what calibration adds to each cell."""
        return np.zeros_like(self.predicted) if self.calibration is None else self.calibration.shift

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


def apply_method(survey: Survey, settings: Settings) -> Estimation:
    layout, projective = survey.layout, settings.prediction == "projective"
    tree, domains = activity_tree(layout.subclasses), list_domains(layout)

    cells = sum_cells(survey, projective)
    levels = choose_levels(survey, tree, cells.needed(layout), settings.min_units)
    groups = form_groups(survey, tree, levels)
    models = fit_models(sum_groups(groups, groups.member_y))

    prediction = predict(survey, cells, levels, groups, models, settings.estimator == "ratio")
    predicted = prediction.predicted.sum(axis=1)
    terms = error_terms(
        layout, domains, cells, levels, groups, models, prediction.fit, projective,
        independent=settings.aggregate_error == "independent",
    )  # fmt: skip

    own = survey_estimate(survey, tree, cells, prediction.predicted)
    calibration = None
    if settings.calibration != "none":
        unobserved = settings.calibration == "unobserved"
        calibration = calibrate(survey, cells, predicted, own.controls, unobserved)
    return Estimation(
        tree, domains, cells, levels, groups, models, prediction, predicted, terms,
        mean_squared_error(terms), own, calibration,
    )  # fmt: skip
