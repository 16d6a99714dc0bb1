"""How the district totals would move with each of a few units marked atypical.

Only the unit's own fits, control and sector are worked out again, so the cost does not grow with
the survey. That leaves out weak links, and takes the pooled model to first order.
"""

import numpy as np

from industrial_sae.estimation.pooled.model import AREA, LEAST_SHARE, RATE
from industrial_sae.estimation.published.groups import Groups, sum_groups
from industrial_sae.estimation.published.models import fit_models
from industrial_sae.estimation.published.rules import Rule
from industrial_sae.estimation.survey import LARGE, SMALL, Layout, Survey
from industrial_sae.estimation.totals import Totals
from industrial_sae.settings import Settings
from industrial_sae.support.arrays import divide, renumber, share_gap, sum_by
from industrial_sae.support.types import Floats, Integers

# One unit hardly moves a group this large, unless for its own subclass.
LARGE_GROUP = 200
MOST_MEMBERS = 400_000  # refitted for one variable


def forecast_moves(
    survey: Survey, settings: Settings, totals: Totals, variable: int, units: Integers
) -> Floats:
    """[unit, D]"""
    layout, sample = survey.layout, survey.sample
    if not len(units):
        return np.zeros((0, len(layout.districts)))
    small, large = _refitted(survey, settings, totals, variable, units)
    beyond = np.zeros_like(small)
    if totals.pooled is not None:
        near, beyond = _pooled(survey, settings, totals, variable, units)
        small += near
    predicted, kept = small + large, np.zeros_like(small)
    if settings.prediction == "projective":
        own = np.arange(len(units)), survey.sample_district[units]
        kept[own] = sample.values[variable, units] * ~sample.large[units]
    if totals.calibration is None:
        return predicted + kept + beyond

    found, province = totals.calibration, layout.district_province
    sectors, provinces = survey.controls.shape[1:]
    sector = survey.sectors.of_subclass[survey.sample_subclass[units]]
    pair = survey.sectors.of_subclass[layout.cell_subclass] * len(province) + layout.cell_district

    def in_sector(by_cell: Floats) -> Floats:
        return sum_by(pair, by_cell, sectors * len(province)).reshape(sectors, -1)[sector]

    gap = np.zeros((sectors, provinces))
    gap[found.sector, found.province] = found.control[variable] - found.model_total[variable]
    control = _control_moves(survey, totals, variable, units) + sum_by(province, large, provinces)
    left = in_sector(totals.cells.x[variable].sum(axis=0))
    unobserved = in_sector(survey.directory.units.sum(axis=0) - totals.cells.sampled[variable])
    control *= sum_by(province, unobserved, provinces) > 0
    control *= np.isnan(survey.controls[variable, sector])
    change = predicted + kept
    new_gap = gap[sector] + control - sum_by(province, change, provinces)

    if settings.calibration == "unobserved":
        size, resized = in_sector(totals.predicted[variable]), predicted
    else:
        size, resized = in_sector(totals.predicted[variable] + totals.cells.kept[variable]), change
    before = share_gap(gap[sector], province, size, left)
    return change + share_gap(new_gap, province, size + resized, left) - before + beyond


def _spans(first: Integers, end: Integers) -> tuple[Integers, Integers]:
    """Ranges laid end to end: each entry's range, and its position."""
    sizes = end - first
    owner = np.repeat(np.arange(len(sizes)), sizes)
    return owner, np.arange(len(owner)) + (end - np.cumsum(sizes))[owner]


def _cells(layout: Layout, subclass: Integers) -> tuple[Integers, Integers]:
    return _spans(layout.cell_start[subclass], layout.cell_start[subclass + 1])


def _refitted(
    survey: Survey, settings: Settings, totals: Totals, variable: int, units: Integers
) -> Floats:
    """[stratum, unit, D] the change in what the subclasses' own models predict."""
    layout, levels, tree = survey.layout, totals.levels, totals.tree
    districts, counts = len(layout.districts), levels.counts[variable]
    replaced = totals.takes_pooled[variable, levels.subclass] & (levels.stratum == SMALL)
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
    old_fit = totals.models.fits[totals.prediction.fit[target]]
    old_group = totals.models.sums.group[totals.groups.of_target[target]]
    x, y = survey.sample.x[units[row]], survey.sample.values[variable, units[row]]
    tilt = divide(old_group["ratio"] * x - y, old_group["sum_x"] - x)

    pair, cell = _cells(layout, subclass)
    count, left = (a[variable][stratum[pair], cell] for a in (totals.cells.units, totals.cells.x))
    if settings.prediction == "projective":
        own = (cell == survey.sample.cell[units[row]][pair]) & (stratum[pair] == SMALL)
        own &= ~survey.sample.large[units[row]][pair]
        count, left = count - own, left - own * x[pair]
    before = totals.prediction.predicted[variable][stratum[pair], cell]
    removed = totals.cells.x[variable][stratum[pair], cell] - left
    after = before + tilt[pair] * left - old_fit["slope"][pair] * removed

    if affordable.any():
        shape = (len(units), *counts.shape)
        keys = np.ravel_multi_index((row, stratum, node), shape)
        distinct = np.unique(keys[affordable])
        group = np.searchsorted(distinct, keys) * affordable
        of_row, of_stratum, of_node = np.unravel_index(distinct, shape)
        groups = _without(survey, totals, variable, units[of_row], of_stratum, of_node)
        models = fit_models(sum_groups(groups, groups.member_y), settings.variance == "reml")
        effect = np.zeros((len(distinct), districts))
        slot_group = np.repeat(np.arange(len(distinct)), np.diff(groups.slot_start))
        effect[slot_group, groups.slot_district] = models.effect

        level, centre, slope = (models.fits[k][1::2][group] for k in ("level", "centre", "slope"))
        by_mixed = (level - slope * centre)[pair] + effect[group[pair], layout.cell_district[cell]]
        by_mixed = count * by_mixed + slope[pair] * left
        mixed = (models.verdict[group] == Rule.MIXED) & (stratum != LARGE)
        mixed &= ~survey.choices.ratio[variable, subclass] & (settings.estimator != "ratio")
        if survey.choices.non_negative[variable]:
            mixed &= sum_by(pair, by_mixed < 0, len(row)) == 0
        by_ratio = models.fits["slope"][2 * group][pair] * left
        after = np.where(affordable[pair], np.where(mixed[pair], by_mixed, by_ratio), after)

    place = (stratum * len(units) + row)[pair] * districts + layout.cell_district[cell]
    return sum_by(place, after - before, 2 * len(units) * districts).reshape(2, len(units), -1)


def _without(
    survey: Survey, totals: Totals, variable: int, unit: Integers, stratum: Integers, node: Integers
) -> Groups:
    """For each unit, the group of that stratum and code without it."""
    start, tree, districts = survey.sample_start, totals.tree, len(survey.layout.districts)
    group, member = _spans(start[tree.first[node]], start[tree.end[node]])
    stays = totals.levels.pool[variable][stratum[group], member] & (member != unit[group])
    group, member = group[stays], member[stays]
    slots, slot = renumber(
        group * districts + survey.sample_district[member], len(unit) * districts
    )
    bounds = np.arange(len(unit) + 1)
    return Groups(
        bounds[:-1], np.full(len(unit), variable), np.searchsorted(group, bounds), member, slot,
        survey.sample.x[member], survey.sample.values[variable, member],
        np.searchsorted(slots, bounds * districts), slots % districts,
    )  # fmt: skip


def _control_moves(survey: Survey, totals: Totals, variable: int, units: Integers) -> Floats:
    """[unit, P] the change in the survey's own estimate of the small units."""
    layout, sample, provinces = survey.layout, survey.sample, len(survey.layout.provinces)
    subclass, columns = survey.sample_subclass[units], len(layout.subclasses) * provinces
    of_cell = layout.cell_subclass * provinces + layout.cell_province
    of_unit, small = of_cell[sample.cell], ~sample.large
    valid = sample.valid[variable] & small
    weight = valid if sample.weight is None else valid * np.nan_to_num(sample.weight)
    y = np.where(valid, sample.values[variable], 0)
    own = (np.arange(provinces) == of_unit[units, None] % provinces) & small[units, None]

    def weighted(all_x: Floats, sum_y: Floats, sum_x: Floats) -> Floats:
        """The two sums of the survey's rate, over the provinces."""
        if sample.weight is None:
            sum_y, sum_x = divide(all_x, sum_x) * sum_y, all_x * (sum_x > 0)
        return np.stack([sum_y, sum_x]).sum(axis=-1)

    set_aside = sample.x * (sample.atypical[variable] & small)
    by_unit = np.stack([set_aside, weight * y, weight * sample.x])
    sums = sum_by(of_unit, by_unit, columns)
    sums[0] = sum_by(of_cell, survey.directory.x[SMALL], columns) - sums[0]
    sums, by_unit[0] = sums.reshape(3, -1, provinces), sample.x
    left = sums[:, subclass] - own * by_unit[:, units, None]
    left *= np.abs(left) > 1e-12 * np.abs(sums[:, subclass])

    # The rate of each code above the unit, which the subclasses without a valid unit borrow.
    tree, counts = totals.tree, totals.levels.counts[variable, SMALL].astype(np.float64)
    chain, source, by_subclass = tree.chain[subclass], tree.first_with(counts, 1), weighted(*sums)
    above = tree.sum_nodes(by_subclass)[:, chain]
    old = divide(*above)
    new = divide(*(above + (weighted(*left) - by_subclass[:, subclass])[..., None]))
    remains = np.maximum.accumulate(counts[chain] > 1, axis=1)
    new = np.where(remains, new, new[np.arange(len(units)), remains.argmax(axis=1), None])
    at_rate = sum_by(source, sums[0].T, len(tree.codes))[:, chain]
    distinct = np.diff(chain, axis=1, prepend=-1) != 0
    moves = (at_rate * (new - old) * distinct).sum(axis=-1).T * small[units, None]
    return moves + own * (y[units] - sample.x[units] * new[:, 0])[:, None]


def _pooled(
    survey: Survey, settings: Settings, totals: Totals, variable: int, units: Integers
) -> tuple[Floats, Floats]:
    """[unit, D] twice: the change in the unit's own activity, and in its district's others."""
    assert totals.pooled is not None
    layout, sample, trees = survey.layout, survey.sample, totals.pooled.trees
    fit, districts = totals.pooled.fits[variable], len(layout.districts)
    near, beyond = np.zeros((2, len(units), districts))
    cell, subclass, size = sample.cell[units], survey.sample_subclass[units], sample.size[units]
    x, own = sample.x[units], (np.arange(len(units)), survey.sample_district[units])
    taken = totals.takes_pooled[variable, layout.cell_subclass] * totals.cells.x[variable, SMALL]
    valid = sample.valid[variable] & ~sample.large
    row, sibling = _cells(layout, subclass)
    for part in fit.parts:
        scale = part.precision / (sample.x[valid] / fit.dispersion[sample.size[valid]]).sum()
        precision = scale * x / fit.dispersion[size] * valid[units]
        fitted = x * part.size[size] * part.by_cell[cell]
        y = np.maximum(part.sign * sample.values[variable, units], 0)
        of_rate = part.factors[RATE].whole_variance[trees[RATE].leaves][subclass]
        area, path = part.factors[AREA], trees[AREA].path
        of_area = area.whole_variance[path[-1, cell]]
        freedom = np.maximum(1 - precision * np.maximum(of_rate, of_area), LEAST_SHARE)
        pull = precision * (1 - divide(y, fitted, 1)) / freedom
        mean_size = (part.size * survey.directory.small_x.sum(axis=1)).sum()
        predicted = part.sign * part.by_cell * taken * mean_size / survey.directory.x[SMALL].sum()

        by_rate = np.maximum(pull * of_rate, -1)
        near[row, layout.cell_district[sibling]] += by_rate[row] * predicted[sibling]
        # A node passes on to its parent the share that its own credibility leaves.
        exposed, passed = predicted, np.ones(len(units))
        for level, into in ((-1, near), (-2, near), (-3, beyond)):
            node = path[level, cell]
            below = sum_by(path[level], exposed, len(area.value))[node]
            into[own] += np.maximum(pull * passed * area.variance[node], -1) * below
            exposed = exposed * (1 - area.credibility[path[level]])
            passed = passed * (1 - area.credibility[node])
        if settings.prediction == "projective":
            near[own] -= part.sign * fitted * valid[units] * (taken[cell] > 0)
    return near, beyond
