"""Variables that are part of another: by a rule, or as a count among those of a wider count."""

from collections.abc import Mapping
from graphlib import CycleError, TopologicalSorter

import numpy as np
import polars as pl

from industrial_sae.inputs.formulas.comparisons import rules_of
from industrial_sae.inputs.formulas.parsing import UNITS, identity_signs
from industrial_sae.settings.yearly import Settings
from industrial_sae.support.types import Floats

Wholes = dict[str, dict[str, float]]  # a part: each of its wholes, and the multiple that bounds it


def wholes_of(settings: Settings, variables: list[str]) -> Wholes:
    """From rules such as "exports <= turnover". A whole that is a part too comes first.

    A part that is in an identity is left to that.
    """
    in_identity = np.abs(identity_signs(settings.identities, variables)).sum(axis=0)
    wholes: Wholes = {}
    for rule in rules_of(settings.rules, variables):
        below, above = rule.holds(np.array([-1, 1]))
        if below == above or rule.constant or len(rule.weights) != 2:
            continue
        terms = sorted(
            (weight if above else -weight, name) for name, weight in rule.weights.items()
        )
        (of_part, part), (of_whole, whole) = terms
        is_bound = of_part < 0 < of_whole and {part, whole} <= set(variables)
        if is_bound and not in_identity[variables.index(part)]:
            wholes.setdefault(part, {})[whole] = -of_whole / of_part
    try:
        return {n: wholes[n] for n in TopologicalSorter(wholes).static_order() if n in wholes}
    except CycleError:  # such rules bound each other, and none says which is the part
        return {}


def ties(settings: Settings, variables: list[str]) -> Floats:
    """The variables whose totals move each other, by an identity or a bound. [tie, V]"""
    bounds = [
        np.isin(variables, [part, *own]) for part, own in wholes_of(settings, variables).items()
    ]
    return np.vstack([identity_signs(settings.identities, variables), *bounds])


def shares_among(
    parts: Mapping[str, tuple[str, str]], settings: Settings, sample: pl.DataFrame
) -> list[str]:
    """The ratios of a count to all establishments, or to a count that every yes of it is in."""
    return [
        name
        for name, (top, bottom) in parts.items()
        if top in settings.counts
        and (
            not (sample[top] > sample[bottom]).any()
            if bottom in settings.counts
            else bottom == UNITS and UNITS not in sample
        )
    ]
