"""The NACE aggregation fallback: which valid units serve each subclass's fit.

    25620 -> 2562 -> 256 -> 25 -> all activities

A subclass takes the longest of its codes that has ``min_units`` valid units, 5 by default.
See "Fallback" in docs/methods/published.md.
"""

from typing import NamedTuple

import numpy as np

from industrial_sae.errors import Fault, InputError, counted
from industrial_sae.support.arrays import sum_by
from industrial_sae.support.types import Flags, Floats, Integers
from industrial_sae.survey.arrays import NOT_FORCED, CellSums, Survey
from industrial_sae.survey.layout import ActivityTree
from industrial_sae.survey.names import LARGE, SMALL

FEWEST_UNITS = 2  # a variance needs two values


class Levels(NamedTuple):
    """The level of each target: a variable, stratum and subclass with something to predict."""

    variable: Integers  # [target]
    stratum: Integers  # [target]
    subclass: Integers  # [target]
    node: Integers  # [target] the code whose units are fitted
    forced: Flags  # [target] an override chose that code
    pool: Flags  # [V, stratum, n] the units that may serve a stratum
    both_strata: Flags  # [V] small units serve the large stratum too
    counts: Integers  # [V, stratum, node] pool units under each code


def nace_fallback(survey: Survey, cells: CellSums, min_units: int) -> Levels:
    """Choose the code to fit on, for each subclass and stratum that has something to predict."""
    tree, needed = survey.layout.activity_tree, cells.needed(survey.layout)
    valid, large = survey.sample.valid, survey.sample.large
    both_strata = (valid & large).sum(axis=1) < min_units
    pool = np.stack([valid & ~large, valid & (large | both_strata[:, None])], axis=1)
    counts = count_nodes(survey, tree, pool)

    variable, stratum, subclass = (np.ascontiguousarray(index) for index in np.nonzero(needed))
    node = tree.first_with(counts, min_units)[variable, stratum, subclass]
    digits = np.where(stratum == SMALL, survey.choices.digits[variable, subclass], NOT_FORCED)
    forced = digits != NOT_FORCED
    chain = tree.chain[subclass[forced]]
    level = (tree.digits[chain] == digits[forced, None]).argmax(axis=1)
    node[forced] = chain[np.arange(len(chain)), level]

    levels = Levels(
        variable, stratum, subclass, node, forced, pool, both_strata, counts.astype(np.int64)
    )
    _require_units(survey, tree, levels)
    return levels


def _require_units(survey: Survey, tree: ActivityTree, levels: Levels) -> None:
    units = levels.counts[levels.variable, levels.stratum, levels.node]
    faults = {}
    for target in np.flatnonzero(units < FEWEST_UNITS):
        variable = survey.variables[levels.variable[target]]
        kind = "valid unit" if levels.stratum[target] == LARGE else "valid small unit"
        counts = counted(units[target], kind)
        if levels.forced[target]:
            subclass = survey.layout.subclasses[levels.subclass[target]]
            faults[variable, subclass] = Fault(
                f"override for {subclass}",
                f"code {tree.codes[levels.node[target]]} has {counts} for '{variable}',"
                " and a fit needs two",
                "Choose a smaller fit_digits, or 0 for all activities.",
            )
        else:
            faults[variable, ""] = Fault(
                "sample",
                f"variable '{variable}' has {counts} in all activities, and a fit needs two",
                "Add values, check take_all_from, or leave it out of 'variables'.",
            )
    if faults:
        raise InputError(*faults.values())


def count_nodes(survey: Survey, tree: ActivityTree, units: Flags) -> Floats:
    """Count the marked sampled units under each node."""
    return tree.sum_nodes(sum_by(survey.sample_subclass, units, len(survey.layout.subclasses)))
