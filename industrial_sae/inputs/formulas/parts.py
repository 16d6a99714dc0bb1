"""Find how variables are tied: by identities that the sample obeys, and as parts of a whole."""

from collections.abc import Mapping
from graphlib import CycleError, TopologicalSorter

import numpy as np
import polars as pl

from industrial_sae.inputs.formulas.parsing import UNITS, identity_signs, rules_of
from industrial_sae.settings.yearly import Settings
from industrial_sae.support.rounding import rounding_of
from industrial_sae.support.types import Flags, Floats, Integers

# An identity may be off by this share of its terms, and by their rounding up to the second share.
SLACK, MOST_SLACK = 0.005, 0.05
AGREEING, FEWEST = 0.8, 5  # the share of the units that must obey it, and their least number
ROWS, ROWS_PER_VARIABLE, ROUNDS = 100, 3, 10  # of each regression
NEGLIGIBLE = 0.02  # a coefficient below this leaves the regression
EXACT = 1e-7  # a smaller gap, as a share of the variable, counts as none


def find_identities(sample: pl.DataFrame, variables: list[str]) -> Floats:
    """Find the sums that are zero for nearly every sampled unit, as signs [identity, variable].

    They span the null space of the answers, which is found as in Gaussian elimination: each
    variable is regressed on the others, and leaves them if they give it.
    """
    identities = np.zeros((0, count := len(variables)))
    if count < 2:
        return identities
    answers = sample.select(variables).cast(pl.Float64).to_numpy()
    # Each variable has rows where it is not zero, so that a rare one is seen too.
    rows = [np.flatnonzero(np.abs(column) > 0) for column in answers.T]
    rows = [some[:: len(some) // (ROWS + ROWS_PER_VARIABLE * count) + 1] for some in rows]
    typical = np.array([_middle(np.abs(answers[some, at])) for at, some in enumerate(rows)])
    answers, is_left = answers[pool := np.unique(np.concatenate(rows))], typical > 0
    values, is_blank = np.nan_to_num(answers), np.isnan(answers)
    # Neither a giant nor a gross error gets more say than another row.
    values /= (np.abs(values[:, is_left]) / typical[is_left]).max(axis=1, keepdims=True, initial=0)

    # The smallest go first: they are seldom in several identities, so the others stay short.
    for target in np.argsort(typical, kind="stable")[np.count_nonzero(~is_left) :]:
        is_left[target], some = False, np.searchsorted(pool, rows[target])
        signs = _regression(values[some], is_blank[some], target, np.flatnonzero(is_left))
        signs = _improved(signs, values[some[:: len(some) // ROWS + 1]], target)
        if _is_obeyed(signs, answers[some], fewest=1):
            signs = _improved(signs, values[_telling(signs, answers)], target)
        # Its own rows are asked again, or a rare variable could ride on another's identity.
        is_obeyed = _is_obeyed(signs, answers[some], fewest=1)
        if is_obeyed and (more := _extended(identities, signs, answers)) is not None:
            identities = more
        else:
            is_left[target] = True
    identities = identities[np.abs(identities).max(axis=1) == 1]
    first = np.argmax(identities != 0, axis=1)
    identities *= identities[np.arange(len(first)), first, None]
    return np.asarray(identities[np.argsort(first, kind="stable")])


def slack_of(signs: Floats, answers: Floats) -> Floats:
    """Return how far an identity may be off for each unit: 0 if a term is blank or all are zero."""
    weights, terms = np.abs(signs[signs != 0]), np.abs(answers[:, signs != 0])
    rounding = weights @ [rounding_of(term[~np.isnan(term)]) / 2 for term in terms.T]
    size = np.nan_to_num(terms @ weights)
    return np.asarray(np.clip(rounding, SLACK * size, MOST_SLACK * size))


def _middle(values: Floats) -> float:
    return float(np.sort(values)[len(values) // 2]) if len(values) else 0.0


def _regression(values: Floats, is_blank: Flags, target: int, others: Integers) -> Floats:
    """Find the whole coefficients with which ``others`` come closest to cancelling the target.

    Iteratively reweighted least squares makes both the gaps and the coefficients sparse. A row
    counts for little while the fit leans on one of its blanks.
    """
    y, x = values[:, target], values[:, others]
    least, slopes = EXACT * np.abs(y).mean(), np.ones(len(others))
    missing = is_blank[:, others] * np.abs(x).mean(axis=0)
    gap = np.full(len(y), 1e-3 * np.abs(y).mean())
    for done in range(ROUNDS):
        usual = _middle(gap) + least
        spread = np.hypot(gap + missing @ np.abs(slopes), usual)
        prior = np.minimum(np.abs(slopes), 1) + 0.5**done
        design = x * prior / spread[:, None]
        products = design.T @ design
        products.flat[:: len(others) + 1] += 1 + 1e-13 * products.diagonal()
        slopes = prior * np.linalg.solve(products, design.T @ (y / spread))
        gap = np.abs(y - x @ slopes)
        if done > 1:
            kept = np.abs(slopes) > NEGLIGIBLE
            others, slopes, x, missing = others[kept], slopes[kept], x[:, kept], missing[:, kept]
    signs = np.zeros(values.shape[1])
    signs[target], signs[others] = 1, -slopes.round() * (np.abs(slopes) < 2.5)
    return signs


def _improved(signs: Floats, values: Floats, target: int) -> Floats:
    """Add or take away one term at a time, while that closes the gaps.

    Gaps count by their logs, so a term comes in if it mends a few rows and spoils none.
    """
    signs, least = signs.copy(), EXACT * np.abs(values[:, target]).mean()
    for _ in range(ROUNDS):
        gap = (values @ signs)[:, None]
        losses = np.log(np.abs([gap + values, gap - values]) + least).sum(axis=1)
        losses += np.abs([signs + 1, signs - 1]) - np.abs(signs)
        losses[:, target] = np.inf
        side, term = np.unravel_index(losses.argmin(), losses.shape)
        if losses[side, term] > np.log(np.abs(gap) + least).sum() - 0.5:
            break
        signs[term] += 1 - 2 * side
    return signs


def _telling(signs: Floats, answers: Floats) -> Flags:
    """Flag the rows that test an identity: those with no blank term, and more than a bare total."""
    terms = answers[:, signs != 0]
    return np.asarray(~np.isnan(terms).any(axis=1) & (np.count_nonzero(terms, axis=1) > 1))


def _is_obeyed(signs: Floats, answers: Floats, fewest: int) -> bool:
    """Say whether so many units have its terms, and nearly all of those obey it."""
    answers = answers[_telling(signs, answers)]
    obeys = np.abs(np.nan_to_num(answers) @ signs) <= slack_of(signs, answers)
    return bool(len(obeys) >= fewest and obeys.mean() >= AGREEING)


def _extended(identities: Floats, signs: Floats, answers: Floats) -> Floats | None:
    """Add this identity to the others, if it holds and says more than that a variable is zero."""
    if not len(undeclared(identities, signs[None])):
        return None
    more = _shortened(np.vstack([identities, signs]))
    terms = np.count_nonzero(more, axis=1)
    fewest = max(FEWEST, terms[-1])  # many terms could fit a few units by chance
    holds = any(_is_obeyed(form, answers, fewest) for form in (signs, more[-1]))
    return more if holds and terms.min() > 1 else None


def _shortened(identities: Floats) -> Floats:
    """Shorten the identities, by taking one from another while that leaves fewer terms."""
    lengths = np.inf
    while lengths > (lengths := np.abs(identities).sum()):
        for at, identity in enumerate(identities):
            others = np.delete(identities, at, axis=0)
            choices = identity + np.vstack([0 * identity, others, -others])
            identities[at] = choices[np.abs(choices).sum(axis=1).argmin()]
    return identities


def linked_groups(identities: Floats) -> list[list[int]]:
    """Split the variables into groups that no identity reaches across."""
    group = list(range(identities.shape[1]))
    for identity in identities:
        merged = {group[at] for at in np.flatnonzero(identity)}
        group = [min(merged) if label in merged else label for label in group]
    return [
        [at for at, label in enumerate(group) if label == name] for name in dict.fromkeys(group)
    ]


def undeclared(declared: Floats, found: Floats) -> Floats:
    """Return the found identities that follow neither from the declared nor from each other."""
    known = declared
    for row in found:
        more = np.vstack([known, row])
        if np.linalg.matrix_rank(more) > (np.linalg.matrix_rank(known) if len(known) else 0):
            known = more
    return known[len(declared) :]


Wholes = dict[str, dict[str, float]]  # a part: each of its wholes, and the multiple that bounds it


def wholes_of(settings: Settings, variables: list[str]) -> Wholes:
    """Read each part's wholes from rules such as "exports <= turnover".

    A whole that is a part too comes first. A part that is in an identity is left to that.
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
    """Mark the variables whose totals move each other, by an identity or a bound. [tie, V]"""
    bounds = [
        np.isin(variables, [part, *wholes])
        for part, wholes in wholes_of(settings, variables).items()
    ]
    return np.vstack([identity_signs(settings.identities, variables), *bounds])


def shares_among(
    parts: Mapping[str, tuple[str, str]], settings: Settings, sample: pl.DataFrame
) -> list[str]:
    """List the ratios of a count to all establishments, or to a count that holds its every yes."""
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
