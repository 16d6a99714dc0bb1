"""How variables are tied: by identities that the sample obeys, and as parts of a whole."""

from collections.abc import Mapping
from graphlib import CycleError, TopologicalSorter
from itertools import combinations, product
from math import comb

import numpy as np
import polars as pl

from industrial_sae.inputs.formulas.parsing import UNITS, identity_signs, rules_of
from industrial_sae.settings.yearly import Settings
from industrial_sae.support.types import Floats

MOST_PARTS = 4  # of an identity that is looked for, beside their sum
SLACK, AGREEING, FEWEST = 0.005, 0.8, 5


def find_identities(sample: pl.DataFrame, variables: list[str]) -> Floats:
    """[identity, variable] the signs of a sum that is zero for nearly every sampled unit."""
    count = len(variables)
    values = sample.select(variables).gather_every(len(sample) // 2000 + 1).to_numpy().T
    found: list[Floats] = []
    for size in range(2, MOST_PARTS + 2):
        if comb(count, size) > 20_000:
            break
        signs = np.array([(1, *rest) for rest in product((1, -1), repeat=size - 1)], np.float64)
        for chosen in map(list, combinations(range(count), size)):
            # Rows with a zero would pass for many identities, but those with all zeros say nothing.
            answers = values[chosen]
            telling = np.isfinite(answers).all(axis=0) & (
                (answers != 0).sum(axis=0) >= min(size, 3)
            )
            answers = answers[:, telling][:, :200]
            if answers.shape[1] < FEWEST:
                continue
            slack = SLACK * np.abs(answers).sum(axis=0)
            holds = (np.abs(signs @ answers) <= slack).mean(axis=1) >= AGREEING
            for row in signs[holds][:1]:
                identity = np.zeros(count)
                identity[chosen] = row
                # A negligible term would make one identity look like several.
                if not any((identity != 0)[each != 0].all() for each in found):
                    found.append(identity)
    return np.reshape(found, (len(found), count))


def linked_groups(identities: Floats) -> list[list[int]]:
    """The variables, in groups that no identity reaches across."""
    group = list(range(identities.shape[1]))
    for identity in identities:
        merged = {group[at] for at in np.flatnonzero(identity)}
        group = [min(merged) if own in merged else own for own in group]
    return [[at for at, own in enumerate(group) if own == name] for name in dict.fromkeys(group)]


def undeclared(declared: Floats, found: Floats) -> Floats:
    """Those of the found that do not follow from the declared, or from each other."""
    known = declared
    for row in found:
        more = np.vstack([known, row])
        if np.linalg.matrix_rank(more) > (np.linalg.matrix_rank(known) if len(known) else 0):
            known = more
    return known[len(declared) :]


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
