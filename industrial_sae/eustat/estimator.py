"""The Eustat method's fits of a survey, and how a run's tables show them."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from industrial_sae.eustat.battese_harter_fuller import FIT, Models, fit_models
from industrial_sae.eustat.fallback import Levels, choose_levels
from industrial_sae.eustat.prasad_rao import Coefficients, DistrictEffects, SubclassModels
from industrial_sae.eustat.predictive_totals import NO_SLOT, Prediction, Targets, predict
from industrial_sae.eustat.rules import REASONS, Rule
from industrial_sae.eustat.subclass_sums import Groups, form_groups, sum_groups
from industrial_sae.settings.yearly import Settings
from industrial_sae.support.arrays import divide
from industrial_sae.support.frames import named
from industrial_sae.support.types import Flags, Floats
from industrial_sae.survey.arrays import CellSums, Survey, Units, sum_cells
from industrial_sae.survey.layout import ActivityTree
from industrial_sae.survey.names import LARGE, STRATA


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


def fits_table(published: Published) -> pl.DataFrame:
    """A row for each variable, stratum and subclass that has something to predict."""
    survey, levels, groups, rule = (
        published.survey,
        published.levels,
        published.groups,
        published.prediction.rule,
    )
    fit, group = published.models.fits[published.prediction.fit], groups.of_target
    raw = published.models.raw[group]
    both = (levels.stratum == LARGE) & levels.both_strata[levels.variable]
    return pl.DataFrame(
        {
            "variable": named(survey.variables, levels.variable),
            "subclass": named(survey.layout.subclasses, levels.subclass),
            "stratum": named(STRATA, levels.stratum),
            "fitted_on": named(published.tree.codes, levels.node),
            "pool": named((*STRATA, "both"), levels.stratum + both),
            "units": np.diff(groups.member_start)[group],
            "districts": np.diff(groups.slot_start)[group],
            "model": named(("ratio", "mixed"), published.prediction.fit % 2),
            "rule": named([each.name.lower() for each in Rule], rule),
            "reason": _reasons(published),
            "intercept": fit["level"] - fit["slope"] * fit["centre"],
            "slope": fit["slope"],
            "sigma2_v": fit["sv"],
            "sigma2_e": fit["se"],
            "sigma2_v_raw": raw["sv"],
            "sigma2_e_raw": raw["se"],
            "var_intercept": fit["var_level"] + fit["var_slope"] * fit["centre"] ** 2,
            "var_slope": fit["var_slope"],
            "covariance": 0.0 - fit["var_slope"] * fit["centre"],
        },
        nan_to_null=True,
    )


def _reasons(published: Published) -> pl.Series:
    levels = published.levels
    borrows = levels.node != published.tree.chain[levels.subclass, 0]
    why_level = (
        "",
        f"longer codes have under {published.settings.min_units} valid units; ",
        "an override sets the level; ",
    )
    sentences = [level + REASONS[each] for level in why_level for each in Rule]
    return named(
        sentences, np.where(levels.forced, 2, borrows) * len(Rule) + published.prediction.rule
    )


def district_effects(published: Published) -> dict[str, Floats]:
    """Each cell's gamma and v_d; empty where another estimator predicts. [V, C]"""
    models = published.models
    mixed = np.repeat(models.fits[1::2], np.diff(published.groups.slot_start))
    gamma = divide(mixed["sv"], mixed["sv"] + mixed["se"] / models.sums.slot["c"])
    served = published.serves[:, published.survey.layout.cell_subclass]
    return {
        name: np.where(served, np.append(by_slot, 0)[published.prediction.slot], np.nan)
        for name, by_slot in (("gamma", gamma), ("district_effect", models.effect))
    }
