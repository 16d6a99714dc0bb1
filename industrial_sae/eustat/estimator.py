"""The Eustat method fitted to a survey: its predictors, its table, and its fits without a unit."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from industrial_sae.eustat.battese_harter_fuller import MixedModels, fit_battese_harter_fuller
from industrial_sae.eustat.fallback import Levels
from industrial_sae.eustat.prasad_rao import (
    Coefficients,
    DistrictEffects,
    EustatPredictor,
    prasad_rao_terms,
)
from industrial_sae.eustat.predictive_totals import (
    NO_SLOT,
    PredictiveTotals,
    never_negative,
)
from industrial_sae.eustat.ratio_model import fit_ratio_model
from industrial_sae.eustat.rules import REASONS, Rule
from industrial_sae.eustat.subclass_sums import FIT, FitGroups, SubclassSums, sum_subclasses
from industrial_sae.support.arrays import divide, end_to_end, renumber, sum_by
from industrial_sae.support.frames import named
from industrial_sae.support.types import Flags, Floats, Integers
from industrial_sae.survey.arrays import NOT_FORCED, CellSums
from industrial_sae.survey.estimator import Estimator
from industrial_sae.survey.names import LARGE, SMALL, STRATA

FACTORS_SCHEMA = {
    **dict.fromkeys(("variable", "part", "factor", "level", "activity", "area"), pl.String),
    **dict.fromkeys(("mean", "credibility", "value"), pl.Float64),
    "stratum": pl.String,
}
# One unit hardly moves a group this large, unless for its own subclass.
LARGE_GROUP = 200
MOST_MEMBERS = 400_000  # refitted for one variable


@dataclass(frozen=True)
class EustatEstimator(Estimator):
    """A mixed or a ratio model for each subclass, as the steps in pipeline.py left them.

    Every run has one, since other estimators take overridden subclasses from it.
    """

    levels: Levels
    groups: FitGroups
    sums: SubclassSums
    mixed: MixedModels
    totals: PredictiveTotals

    @property
    def cells(self) -> CellSums:
        """What is observed in each cell, and what is left to predict."""
        return self.totals.cells

    @cached_property
    def serves(self) -> Flags:
        """Whether these fits predict a subclass's small units in the run's totals. [V, S]"""
        choices = self.survey.choices
        if not self.settings.traits.across_activities:
            return np.ones_like(choices.ratio)
        return (choices.ratio | (choices.digits != NOT_FORCED)) & (not self.survey.is_count)

    @property
    def from_this_period(self) -> Floats:
        return self.totals.predicted

    def unlinked(self, variable: int) -> EustatPredictor:
        """Return one variable's coefficients, without the sums that they were fitted from."""
        layout, levels, totals = self.survey.layout, self.levels, self.totals
        targets = levels.variable == variable
        used, position = np.unique(totals.fit[targets], return_inverse=True)
        fit_of = np.full((len(STRATA), len(layout.subclasses)), len(used))
        fit_of[levels.stratum[targets], levels.subclass[targets]] = position
        fits = np.append(totals.fits[used], np.zeros(1, FIT))  # where nothing is to be predicted
        cell = np.flatnonzero(totals.slot[variable] != NO_SLOT)
        slot = totals.slot[variable, cell]
        sums = self.sums.slot[slot]
        return EustatPredictor(
            layout,
            Coefficients(*(np.ascontiguousarray(fits[name]) for name in Coefficients._fields)),
            fit_of,
            DistrictEffects(cell, self.mixed.effect[slot], sums["c"].copy(), sums["x_mean"].copy()),
            is_projective=self.settings.prediction == "projective",
            adds_as_independent=self.settings.aggregate_error == "independent",
        )

    def error_terms(self) -> Floats:
        models = [self.unlinked(variable) for variable in range(len(self.survey.variables))]
        return prasad_rao_terms(self.survey, self.cells, models)

    def moves_without(self, variable: int, units: Integers) -> Floats:
        small, large = _refitted_moves(self, variable, units)
        return np.stack([small, large, np.zeros_like(small)])

    def tables(self) -> tuple[pl.DataFrame, pl.DataFrame]:
        return fits_table(self), pl.DataFrame(schema=FACTORS_SCHEMA)


def fits_table(eustat: EustatEstimator) -> pl.DataFrame:
    """Return a row for each variable, stratum and subclass that has something to predict."""
    survey, levels, groups, rule = (
        eustat.survey,
        eustat.levels,
        eustat.groups,
        eustat.totals.rule,
    )
    fit, group = eustat.totals.fits[eustat.totals.fit], groups.of_target
    raw = eustat.mixed.raw[group]
    both = (levels.stratum == LARGE) & levels.both_strata[levels.variable]
    return pl.DataFrame(
        {
            "variable": named(survey.variables, levels.variable),
            "subclass": named(survey.layout.subclasses, levels.subclass),
            "stratum": named(STRATA, levels.stratum),
            "fitted_on": named(eustat.survey.layout.activity_tree.codes, levels.node),
            "pool": named((*STRATA, "both"), levels.stratum + both),
            "units": np.diff(groups.member_start)[group],
            "districts": np.diff(groups.slot_start)[group],
            "model": named(("ratio", "mixed"), eustat.totals.fit % 2),
            "rule": named([name.lower() for name in Rule.__members__], rule),
            "reason": _reasons(eustat),
            "intercept": fit["level"] - fit["slope"] * fit["centre"],
            "slope": fit["slope"],
            "sigma2_v": fit["sigma2_v"],
            "sigma2_e": fit["sigma2_e"],
            "sigma2_v_raw": raw["sigma2_v"],
            "sigma2_e_raw": raw["sigma2_e"],
            "var_intercept": fit["var_level"] + fit["var_slope"] * fit["centre"] ** 2,
            "var_slope": fit["var_slope"],
            "covariance": 0.0 - fit["var_slope"] * fit["centre"],
        },
        nan_to_null=True,
    )


def _reasons(eustat: EustatEstimator) -> pl.Series:
    levels = eustat.levels
    borrows = levels.node != eustat.survey.layout.activity_tree.chain[levels.subclass, 0]
    why_level = (
        "",
        f"longer codes have under {eustat.settings.min_units} valid units; ",
        "an override sets the level; ",
    )
    sentences = [level + REASONS[rule] for level in why_level for rule in Rule]
    return named(sentences, np.where(levels.forced, 2, borrows) * len(Rule) + eustat.totals.rule)


def district_effects(eustat: EustatEstimator) -> dict[str, Floats]:
    """Return each cell's gamma and v_d, which are NaN where another estimator predicts. [V, C]"""
    mixed = np.repeat(eustat.mixed.fits, np.diff(eustat.groups.slot_start))
    gamma = divide(mixed["sigma2_v"], mixed["sigma2_v"] + mixed["sigma2_e"] / eustat.sums.slot["c"])
    served = eustat.serves[:, eustat.survey.layout.cell_subclass]
    return {
        name: np.where(served, np.append(by_slot, 0)[eustat.totals.slot], np.nan)
        for name, by_slot in (("gamma", gamma), ("district_effect", eustat.mixed.effect))
    }


def _refitted_moves(eustat: EustatEstimator, variable: int, units: Integers) -> Floats:
    """Return the change in what these fits predict without each unit. [stratum, unit, D]"""
    survey, settings, levels, tree = (
        eustat.survey,
        eustat.settings,
        eustat.levels,
        eustat.survey.layout.activity_tree,
    )
    layout = survey.layout
    districts, counts = len(layout.districts), levels.counts[variable]
    replaced = ~eustat.serves[variable, levels.subclass] & (levels.stratum == SMALL)
    targets = np.flatnonzero((levels.variable == variable) & ~replaced)
    stratum, subclass, node = (a[targets] for a in (levels.stratum, levels.subclass, levels.node))
    home = survey.sample_subclass[units, None]
    row, at = np.nonzero(
        (tree.first[node] <= home)
        & (home < tree.end[node])
        & levels.pool[variable][:, units][stratum].T
        & ((counts[stratum, node] <= LARGE_GROUP) | (subclass == home))
    )
    if not len(row):
        return np.zeros((2, len(units), districts))
    target, stratum, subclass, node = targets[at], stratum[at], subclass[at], node[at]
    wider = tree.first_with(counts.astype(np.float64), settings.min_units + 1)[stratum, subclass]
    node = np.where(levels.forced[target], node, wider)
    affordable = counts[stratum, node] <= max(MOST_MEMBERS // len(units), LARGE_GROUP)
    # The rest keep their fit, but for the slope that the ratio model would lose.
    old_fit = eustat.totals.fits[eustat.totals.fit[target]]
    old_group = eustat.sums.group[eustat.groups.of_target[target]]
    x, y = survey.sample.x[units[row]], survey.sample.values[variable, units[row]]
    tilt = divide(old_group["ratio"] * x - y, old_group["sum_x"] - x)

    pair, cell = end_to_end(layout.cell_start[subclass], layout.cell_start[subclass + 1])
    count, left = (a[variable][stratum[pair], cell] for a in (eustat.cells.units, eustat.cells.x))
    if settings.prediction == "projective":
        itself = (cell == survey.sample.cell[units[row]][pair]) & (stratum[pair] == SMALL)
        itself &= ~survey.sample.large[units[row]][pair]
        count, left = count - itself, left - itself * x[pair]
    before = eustat.totals.predicted[variable][stratum[pair], cell]
    removed = eustat.cells.x[variable][stratum[pair], cell] - left
    after = before + tilt[pair] * left - old_fit["slope"][pair] * removed

    if affordable.any():
        shape = (len(units), *counts.shape)
        keys = np.ravel_multi_index((row, stratum, node), shape)
        distinct = np.unique(keys[affordable])
        group = np.searchsorted(distinct, keys) * affordable
        of_row, of_stratum, of_node = np.unravel_index(distinct, shape)
        groups = _groups_without(eustat, variable, units[of_row], of_stratum, of_node)
        sums = sum_subclasses(groups)
        models, ratio = fit_battese_harter_fuller(sums, settings.variance), fit_ratio_model(sums)
        effect = np.zeros((len(distinct), districts))
        slot_group = np.repeat(np.arange(len(distinct)), np.diff(groups.slot_start))
        effect[slot_group, groups.slot_district] = models.effect

        level, centre, slope = (models.fits[name][group] for name in ("level", "centre", "slope"))
        by_mixed = (level - slope * centre)[pair] + effect[group[pair], layout.cell_district[cell]]
        by_mixed = count * by_mixed + slope[pair] * left
        mixed = (models.verdict[group] == Rule.MIXED) & (stratum != LARGE)
        mixed &= ~survey.choices.ratio[variable, subclass] & (not settings.traits.ratio_only)
        if never_negative(survey, settings)[variable]:
            mixed &= sum_by(pair, by_mixed < 0, len(row)) == 0
        by_ratio = ratio["slope"][group][pair] * left
        after = np.where(affordable[pair], np.where(mixed[pair], by_mixed, by_ratio), after)

    place = (stratum * len(units) + row)[pair] * districts + layout.cell_district[cell]
    return sum_by(place, after - before, 2 * len(units) * districts).reshape(2, len(units), -1)


def _groups_without(
    eustat: EustatEstimator, variable: int, unit: Integers, stratum: Integers, node: Integers
) -> FitGroups:
    """Form, for each unit, the group of that stratum and code without it."""
    survey, tree = eustat.survey, eustat.survey.layout.activity_tree
    start, districts = survey.sample_start, len(survey.layout.districts)
    group, member = end_to_end(start[tree.first[node]], start[tree.end[node]])
    stays = eustat.levels.pool[variable][stratum[group], member] & (member != unit[group])
    group, member = group[stays], member[stays]
    slots, slot = renumber(
        group * districts + survey.sample_district[member], len(unit) * districts
    )
    bounds = np.arange(len(unit) + 1)
    x, y = survey.sample.x[member], survey.sample.values[variable, member]
    first, first_slot = np.searchsorted(group, bounds), np.searchsorted(slots, bounds * districts)
    return FitGroups(bounds[:-1], first, slot, x, y, first_slot, slots % districts)
