"""The groups to fit, and the few sums by group and district that both models need.

A group is one variable, stratum and code. A *slot* is one district of one group. Every
square is taken of a centred value, since raw sums of squares of values near 1e12 cancel.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from industrial_sae.estimation.activity_tree import ActivityTree
from industrial_sae.estimation.published.fallback import Levels
from industrial_sae.estimation.survey import Survey
from industrial_sae.support.compiled import kernel
from industrial_sae.support.types import Flags, Floats, Integers

Records = NDArray[np.void]


def record(*fields: str) -> np.dtype[np.void]:
    return np.dtype([(field, np.float64) for field in fields], align=True)


# With c = 1/x. "within" is the regression on x and the district indicators.
GROUP = record(
    "n", "origin", "sum_x", "ratio", "ratio_rss", "within_xx", "within_slope", "within_rss",
    "x_varies", "spread", "magnitude",
)  # fmt: skip
# The means are c-weighted, and that of y is measured from the group's origin.
SLOT = record("c", "x_mean", "y_mean")


@dataclass(frozen=True)
class Groups:
    of_target: Integers  # [target]
    variable: Integers  # [group]
    member_start: Integers  # [group + 1]
    member_unit: Integers  # [member] position in the sample
    member_slot: Integers  # [member]
    member_x: Floats  # [member]
    member_y: Floats  # [member]
    slot_start: Integers  # [group + 1]
    slot_district: Integers  # [slot]

    def __len__(self) -> int:
        return len(self.variable)


@dataclass(frozen=True)
class GroupSums:
    group: Records
    slot: Records
    slot_start: Integers


def form_groups(survey: Survey, tree: ActivityTree, levels: Levels) -> Groups:
    key = np.ravel_multi_index((levels.variable, levels.stratum, levels.node), levels.counts.shape)
    keys, of_target = np.unique(key, return_inverse=True)
    variable, stratum, node = map(np.ascontiguousarray, np.unravel_index(keys, levels.counts.shape))
    member_start = np.append(0, np.cumsum(levels.counts[variable, stratum, node]))
    unit, slot, slot_district = np.empty((3, member_start[-1]), np.int64)
    x, y = np.empty((2, member_start[-1]))
    slot_start = np.zeros(len(keys) + 1, np.int64)
    _list_members(
        variable, stratum, survey.sample_start[tree.first[node]],
        survey.sample_start[tree.end[node]], levels.pool, survey.sample_district, survey.sample.x,
        survey.sample.values, np.full(len(survey.layout.districts), -1),
        unit, slot, x, y, slot_start, slot_district,
    )  # fmt: skip
    return Groups(
        of_target, variable, member_start, unit, slot, x, y, slot_start,
        slot_district[: slot_start[-1]],
    )  # fmt: skip


def copy_groups(groups: Groups, chosen: Integers, of_target: Integers) -> Groups:
    """The chosen groups, which may repeat, with their members in order of district and x."""
    member_start, member = _ranges(groups.member_start, chosen)
    slot_start, slot = _ranges(groups.slot_start, chosen)
    moved = np.repeat(slot_start[:-1] - groups.slot_start[chosen], np.diff(member_start))
    member_slot = groups.member_slot[member] + moved
    order = np.lexsort((groups.member_x[member], member_slot))
    member = member[order]
    return Groups(
        of_target, groups.variable[chosen], member_start, groups.member_unit[member],
        member_slot[order], groups.member_x[member], groups.member_y[member], slot_start,
        groups.slot_district[slot],
    )  # fmt: skip


def _ranges(start: Integers, chosen: Integers) -> tuple[Integers, Integers]:
    """The chosen ranges laid end to end: where each now starts, and the old positions."""
    sizes = np.diff(start)[chosen]
    new_start = np.append(0, np.cumsum(sizes))
    return new_start, np.arange(new_start[-1]) + np.repeat(start[chosen] - new_start[:-1], sizes)


def sum_groups(groups: Groups, y: Floats) -> GroupSums:
    """The sums of every group, given its members' values ``y``."""
    slots = len(groups.slot_district)
    sums = GroupSums(np.zeros(len(groups), GROUP), np.zeros(slots, SLOT), groups.slot_start)
    _sum_groups(
        groups.member_start, groups.member_slot, groups.member_x, y, sums.group, sums.slot,
    )  # fmt: skip
    return sums


@kernel
def _list_members(
    variable: Integers, stratum: Integers, first_unit: Integers, end_unit: Integers, pool: Flags,
    district: Integers, x: Floats, values: Floats, latest_slot: Integers,
    member_unit: Integers, member_slot: Integers, member_x: Floats, member_y: Floats,
    slot_start: Integers, slot_district: Integers,
) -> None:  # fmt: skip
    members = slots = 0
    for group in range(len(variable)):
        for unit in range(first_unit[group], end_unit[group]):
            if not pool[variable[group], stratum[group], unit]:
                continue
            if latest_slot[district[unit]] < slot_start[group]:
                latest_slot[district[unit]] = slots
                slot_district[slots] = district[unit]
                slots += 1
            member_unit[members] = unit
            member_slot[members] = latest_slot[district[unit]]
            member_x[members] = x[unit]
            member_y[members] = values[variable[group], unit]
            members += 1
        slot_start[group + 1] = slots


@kernel
def _sum_groups(
    start: Integers, slot_of: Integers, x: Floats, y: Floats, groups: Records, slots: Records,
) -> None:  # fmt: skip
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
            group["spread"] += c * (y[j] - origin - sum_cy / sum_c) ** 2
            group["magnitude"] += c * y[j] ** 2
        if group["within_xx"] > 0:
            group["within_slope"] = within_xy / group["within_xx"]

        for j in range(first, end):
            slot = slots[slot_of[j]]
            fitted = slot["y_mean"] + group["within_slope"] * (x[j] - slot["x_mean"])
            group["within_rss"] += (y[j] - origin - fitted) ** 2 / x[j]
