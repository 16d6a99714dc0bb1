"""The subclasses' own fits, made again without one unit each."""

import numpy as np

from industrial_sae.eustat.battese_harter_fuller import fit_models
from industrial_sae.eustat.estimator import Published
from industrial_sae.eustat.rules import Rule
from industrial_sae.eustat.subclass_sums import Groups, sum_groups
from industrial_sae.support.arrays import divide, end_to_end, renumber, sum_by
from industrial_sae.support.types import Floats, Integers
from industrial_sae.survey.names import LARGE, SMALL

# One unit hardly moves a group this large, unless for its own subclass.
LARGE_GROUP = 200
MOST_MEMBERS = 400_000  # refitted for one variable


def refitted_moves(published: Published, variable: int, units: Integers) -> Floats:
    """The change in what the subclasses' own models predict, without each unit. [stratum, unit,
    D]"""
    survey, settings, levels, tree = (
        published.survey,
        published.settings,
        published.levels,
        published.tree,
    )
    layout = survey.layout
    districts, counts = len(layout.districts), levels.counts[variable]
    replaced = ~published.serves[variable, levels.subclass] & (levels.stratum == SMALL)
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
    old_fit = published.models.fits[published.prediction.fit[target]]
    old_group = published.models.sums.group[published.groups.of_target[target]]
    x, y = survey.sample.x[units[row]], survey.sample.values[variable, units[row]]
    tilt = divide(old_group["ratio"] * x - y, old_group["sum_x"] - x)

    pair, cell = end_to_end(layout.cell_start[subclass], layout.cell_start[subclass + 1])
    count, left = (
        a[variable][stratum[pair], cell] for a in (published.cells.units, published.cells.x)
    )
    if settings.prediction == "projective":
        itself = (cell == survey.sample.cell[units[row]][pair]) & (stratum[pair] == SMALL)
        itself &= ~survey.sample.large[units[row]][pair]
        count, left = count - itself, left - itself * x[pair]
    before = published.prediction.predicted[variable][stratum[pair], cell]
    removed = published.cells.x[variable][stratum[pair], cell] - left
    after = before + tilt[pair] * left - old_fit["slope"][pair] * removed

    if affordable.any():
        shape = (len(units), *counts.shape)
        keys = np.ravel_multi_index((row, stratum, node), shape)
        distinct = np.unique(keys[affordable])
        group = np.searchsorted(distinct, keys) * affordable
        of_row, of_stratum, of_node = np.unravel_index(distinct, shape)
        groups = _without(published, variable, units[of_row], of_stratum, of_node)
        models = fit_models(sum_groups(groups), settings.variance == "reml")
        effect = np.zeros((len(distinct), districts))
        slot_group = np.repeat(np.arange(len(distinct)), np.diff(groups.slot_start))
        effect[slot_group, groups.slot_district] = models.effect

        level, centre, slope = (models.fits[k][1::2][group] for k in ("level", "centre", "slope"))
        by_mixed = (level - slope * centre)[pair] + effect[group[pair], layout.cell_district[cell]]
        by_mixed = count * by_mixed + slope[pair] * left
        mixed = (models.verdict[group] == Rule.MIXED) & (stratum != LARGE)
        mixed &= ~survey.choices.ratio[variable, subclass] & (not settings.traits.ratio_only)
        if published.targets.non_negative[variable]:
            mixed &= sum_by(pair, by_mixed < 0, len(row)) == 0
        by_ratio = models.fits["slope"][2 * group][pair] * left
        after = np.where(affordable[pair], np.where(mixed[pair], by_mixed, by_ratio), after)

    place = (stratum * len(units) + row)[pair] * districts + layout.cell_district[cell]
    return sum_by(place, after - before, 2 * len(units) * districts).reshape(2, len(units), -1)


def _without(
    published: Published, variable: int, unit: Integers, stratum: Integers, node: Integers
) -> Groups:
    """For each unit, the group of that stratum and code without it."""
    survey, tree = published.survey, published.tree
    start, districts = survey.sample_start, len(survey.layout.districts)
    group, member = end_to_end(start[tree.first[node]], start[tree.end[node]])
    stays = published.levels.pool[variable][stratum[group], member] & (member != unit[group])
    group, member = group[stays], member[stays]
    slots, slot = renumber(
        group * districts + survey.sample_district[member], len(unit) * districts
    )
    bounds = np.arange(len(unit) + 1)
    x, y = survey.sample.x[member], survey.sample.values[variable, member]
    first, first_slot = np.searchsorted(group, bounds), np.searchsorted(slots, bounds * districts)
    return Groups(bounds[:-1], first, slot, x, y, first_slot, slots % districts)
