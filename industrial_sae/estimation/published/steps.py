"""The published method, step by step. docs/method.md has the formulas."""

from dataclasses import dataclass

import numpy as np

from industrial_sae.estimation.data.activity_tree import ActivityTree
from industrial_sae.estimation.data.cells import CellSums, sum_cells
from industrial_sae.estimation.data.names import LARGE, STRATA
from industrial_sae.estimation.data.survey import Survey, Units
from industrial_sae.estimation.published.fallback import Levels, choose_levels
from industrial_sae.estimation.published.groups import Groups, form_groups, sum_groups
from industrial_sae.estimation.published.models import FIT, Models, fit_models
from industrial_sae.estimation.published.prediction import NO_SLOT, Prediction, Targets, predict
from industrial_sae.estimation.published.predictor import (
    Coefficients,
    DistrictEffects,
    SubclassModels,
)
from industrial_sae.settings.yearly import Settings
from industrial_sae.support.types import Flags, Floats


def fit_published(survey: Survey, settings: Settings) -> "Published":
    """Choose, fit and apply each subclass's model."""
    layout, tree = survey.layout, survey.layout.activity_tree
    # 1. What is observed in each cell, and what is left to predict.
    cells = sum_cells(survey, settings.prediction == "projective")
    # 2. For each subclass, the longest code that has enough valid units.
    levels = choose_levels(survey, tree, cells.needed(layout), settings.min_units)
    groups = form_groups(survey, tree, levels)
    # 3. The mixed and the ratio model of each such code.
    models = fit_models(sum_groups(groups), settings.variance == "reml")
    # 4. The mixed model's prediction where it serves, and else the ratio model's.
    guarded = survey.sign > 0 if settings.traits.limits_outliers else survey.choices.non_negative
    targets = Targets(levels, cells, guarded, layout.cell_start, layout.cell_district)
    prediction = predict(survey, targets, groups, models, settings.traits.ratio_only)
    # 5. Errors: predictor.py, or bootstrap.py.
    # 6. Province totals where the user gives none: control_totals.py.
    # 7. Calibration to them, which all estimators share: ../totals/calibration.py.
    serves = np.ones_like(survey.choices.ratio)
    return Published(survey, settings, tree, targets, groups, models, prediction, serves)


@dataclass(frozen=True)
class Published:
    """The subclasses' own fits, for every variable at once."""

    survey: Survey
    settings: Settings
    tree: ActivityTree
    targets: Targets
    groups: Groups
    models: Models
    prediction: Prediction
    serves: Flags  # [V, S] false where another estimator predicts the small units

    @property
    def levels(self) -> Levels:
        """The code that each subclass is fitted on."""
        return self.targets.levels

    @property
    def cells(self) -> CellSums:
        """What is observed in each cell, and what is left to predict."""
        return self.targets.cells

    def predictor(self, variable: int) -> SubclassModels:
        """One variable's coefficients, without the sums that they were fitted from."""
        layout, levels, models = self.survey.layout, self.levels, self.models
        targets = levels.variable == variable
        used, position = np.unique(self.prediction.fit[targets], return_inverse=True)
        fit_of = np.full((len(STRATA), len(layout.subclasses)), len(used))
        fit_of[levels.stratum[targets], levels.subclass[targets]] = position
        fits = np.append(models.fits[used], np.zeros(1, FIT))  # where nothing is to be predicted
        cell = np.flatnonzero(self.prediction.slot[variable] != NO_SLOT)
        slot = self.prediction.slot[variable, cell]
        sums = models.sums.slot[slot]
        return SubclassModels(
            layout,
            Coefficients(*(np.ascontiguousarray(fits[name]) for name in Coefficients._fields)),
            fit_of,
            DistrictEffects(cell, models.effect[slot], sums["c"].copy(), sums["x_mean"].copy()),
            is_projective=self.settings.prediction == "projective",
            adds_as_independent=self.settings.aggregate_error == "independent",
        )

    def terms_of(self, variable: int) -> Floats:
        """The Prasad-Rao terms of each of the survey's totals. [term, row]"""
        stratum, cell = np.nonzero(self.cells.units[variable])
        number, x = (sums[variable, stratum, cell] for sums in (self.cells.units, self.cells.x))
        # These models are linear in x, so one entry serves for all of a cell's stratum.
        units = Units.single(cell, stratum == LARGE, np.zeros(len(x), np.int8), x)
        sums = self.survey.layout.domains.sums.of(cell)
        return self.predictor(variable).error_terms(
            units._replace(number=number), np.ones(len(cell)), sums
        )
