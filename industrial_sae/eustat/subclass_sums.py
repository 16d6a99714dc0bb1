"""The numba kernels for the per-subclass sums, which are all that both models need of the units.

A *group* is the valid units of one variable, stratum and code: a subclass's own, or those of the
shorter code that it fell back to. In this folder, a *slot* is one district of one group. With
weights c = 1/x, each slot d has

    c_d = sum(c),    xbar_d = sum(c x) / c_d,    ybar_d = sum(c y) / c_d

and each group has its sums of squares within the districts, and about the ratio sum(y) / sum(x).
Every square is taken of a centred value, since raw sums of squares of values near 1e12 cancel.
See "The two models" in docs/methods/published.md.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from industrial_sae.eustat.fallback import Levels
from industrial_sae.support.arrays import end_to_end
from industrial_sae.support.compiled import kernel
from industrial_sae.support.types import Flags, Floats, Integers
from industrial_sae.survey.arrays import Answers, Survey

Records = NDArray[np.void]


def record(fields: str) -> np.dtype[np.void]:
    """Return the type of an array whose elements have these named numbers."""
    return np.dtype([(field, np.float64) for field in fields.split()], align=True)


# With c = 1/x. "within" is the regression on x and the district indicators.
GROUP = record(
    "n origin sum_x ratio ratio_rss within_xx within_slope within_rss x_varies squares magnitude"
)
# The means are c-weighted, and that of y is measured from the group's origin.
SLOT = record("c x_mean y_mean")
# Either model is the line level + slope (x - centre). The centre makes the two coefficients
# uncorrelated, and the ratio model is the case level = centre = sigma2_v = 0.
FIT = record("level centre slope var_level var_slope sigma2_v sigma2_e h")


class FitGroups(NamedTuple):
    """The valid units of each group, laid end to end."""

    of_target: Integers  # [target]
    member_start: Integers  # [group + 1]
    member_slot: Integers  # [member]
    member_x: Floats  # [member]
    member_y: Floats  # [member]
    slot_start: Integers  # [group + 1]
    slot_district: Integers  # [slot]


class SubclassSums(NamedTuple):
    """All that both models need of the units: sums by group, and by slot."""

    group: Records
    slot: Records
    slot_start: Integers


def form_groups(survey: Survey, levels: Levels) -> FitGroups:
    """List the units behind each distinct variable, stratum and code."""
    tree = survey.layout.activity_tree
    key = np.ravel_multi_index((levels.variable, levels.stratum, levels.node), levels.counts.shape)
    keys, of_target = np.unique(key, return_inverse=True)
    variable, stratum, node = np.unravel_index(keys, levels.counts.shape)
    first, end = survey.sample_start[tree.first[node]], survey.sample_start[tree.end[node]]
    start = np.append(0, np.cumsum(levels.counts[variable, stratum, node]))
    (slot, district), (x, y) = np.empty((2, start[-1]), np.int64), np.empty((2, start[-1]))
    groups = FitGroups(of_target, start, slot, x, y, np.zeros_like(start), district)
    latest = np.full(len(survey.layout.districts), -1)
    spans = np.stack([variable, stratum, first, end], axis=1)
    _list_members(survey.answers, levels.pool, spans, latest, groups)
    return groups._replace(slot_district=district[: groups.slot_start[-1]])


def copy_groups(groups: FitGroups, chosen: Integers, of_target: Integers) -> FitGroups:
    """Copy the chosen groups, which may repeat, with their members in order of district and x."""
    group, member = end_to_end(groups.member_start[chosen], groups.member_start[chosen + 1])
    owner, slot = end_to_end(groups.slot_start[chosen], groups.slot_start[chosen + 1])
    start, slot_start = (np.searchsorted(of, np.arange(len(chosen) + 1)) for of in (group, owner))
    new_slot = groups.member_slot[member] + (slot_start[:-1] - groups.slot_start[chosen])[group]
    order = np.lexsort((groups.member_x[member], new_slot))
    x, y = groups.member_x[member[order]], groups.member_y[member[order]]
    return FitGroups(
        of_target, start, new_slot[order], x, y, slot_start, groups.slot_district[slot]
    )


def sum_subclasses(groups: FitGroups) -> SubclassSums:
    """Sum each group and each of its districts."""
    count, slots = len(groups.slot_start) - 1, len(groups.slot_district)
    sums = SubclassSums(np.zeros(count, GROUP), np.zeros(slots, SLOT), groups.slot_start)
    _sum_subclasses(groups, sums.group, sums.slot)
    return sums


@kernel
def _list_members(
    sample: Answers, pool: Flags, spans: Integers, latest_slot: Integers, groups: FitGroups
) -> None:
    members = slots = 0
    for group in range(len(spans)):
        variable, stratum, first, end = spans[group]
        for unit in range(first, end):
            if not pool[variable, stratum, unit]:
                continue
            district = sample.district[unit]
            if latest_slot[district] < groups.slot_start[group]:
                latest_slot[district], groups.slot_district[slots] = slots, district
                slots += 1
            groups.member_slot[members] = latest_slot[district]
            groups.member_x[members] = sample.x[unit]
            groups.member_y[members] = sample.values[variable, unit]
            members += 1
        groups.slot_start[group + 1] = slots


@kernel
def _sum_subclasses(of: FitGroups, groups: Records, slots: Records) -> None:
    start, slot_of, x, y = of.member_start, of.member_slot, of.member_x, of.member_y
    for index in range(len(groups)):
        group, first, end = groups[index], start[index], start[index + 1]
        group["n"] = end - first
        origin = group["origin"] = y[first]
        sum_y = sum_c = sum_cy = 0.0
        for j in range(first, end):
            slot, c = slots[slot_of[j]], 1 / x[j]
            # Running means stay exact while the values are equal, so constant x has no spread.
            slot["c"] += c
            slot["x_mean"] += (x[j] - slot["x_mean"]) * (c / slot["c"])
            slot["y_mean"] += (y[j] - origin - slot["y_mean"]) * (c / slot["c"])
            if x[j] != x[first]:
                group["x_varies"] = 1
            group["sum_x"] += x[j]
            sum_y += y[j]
            sum_c += c
            sum_cy += c * (y[j] - origin)
        group["ratio"] = sum_y / group["sum_x"]

        within_xy = 0.0
        for j in range(first, end):
            slot, c = slots[slot_of[j]], 1 / x[j]
            dx = x[j] - slot["x_mean"]
            group["within_xx"] += c * dx * dx
            within_xy += c * dx * (y[j] - origin - slot["y_mean"])
            group["ratio_rss"] += c * (y[j] - group["ratio"] * x[j]) ** 2
            group["squares"] += c * (y[j] - origin - sum_cy / sum_c) ** 2
            group["magnitude"] += c * y[j] ** 2
        if group["within_xx"] > 0:
            group["within_slope"] = within_xy / group["within_xx"]

        for j in range(first, end):
            slot = slots[slot_of[j]]
            fitted = slot["y_mean"] + group["within_slope"] * (x[j] - slot["x_mean"])
            group["within_rss"] += (y[j] - origin - fitted) ** 2 / x[j]
