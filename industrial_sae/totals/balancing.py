"""Stone's balancing makes identities hold in every entry, by weighted least squares.

    minimise sum((new - value)^2 / variance)

so that each entry obeys the identities, and the sums that are held stay as they are. A value that
would fall below its floor is set to it, and the rest is solved again.
"""

from typing import NamedTuple

import numpy as np

from industrial_sae.support.arrays import divide, sum_by
from industrial_sae.support.types import Flags, Floats, Integers

ROUNDS = 50
NULL = 1e-11  # a pivot this small beside its scale belongs to an equation that others imply
LEAST_VARIANCE = 1e-6  # of the entry's largest, for a value that may move at all
RELUCTANCE = 1e-4  # the variance of a value that should stay but must move, over the others'
ROUNDING = 1e-10


class Accounts(NamedTuple):
    """The values to balance, signed so that every limit is one from below. [V, entry]"""

    values: Floats
    variance: Floats  # 0 for a value that must stay
    floor: Floats
    residue: Floats  # [identity, entry] what rounding leaves of each identity, and may stay
    group: Integers  # [entry]

    def take(self, entries: Integers) -> "Accounts":
        """Return the accounts of the chosen entries."""
        return Accounts._make(column.take(entries, axis=-1) for column in self)


def balance(accounts: Accounts, identities: Floats, sign: Integers, held: Flags) -> Floats:
    """Return the values, moved as little as possible so that the identities hold.

    ``held[V, group]`` marks the sums to keep, and ``sign`` is each variable's sign.

    ``accounts.floor`` is the size below which a value of one sign should not fall. A group that
    cannot be balanced so is balanced again, with every value free to move as far as zero.
    """
    side = np.where(sign < 0, -1.0, 1.0)[:, None]
    values, identities = side * accounts.values, identities * side.T
    floor = np.where(sign[:, None] == 0, -np.inf, side * accounts.floor)
    least = LEAST_VARIANCE * accounts.variance.max(axis=0) * (accounts.variance > 0)
    signed = accounts._replace(
        values=values, variance=np.maximum(accounts.variance, least), floor=floor
    )
    signed = signed._replace(residue=signed.residue + _rounding_of_sums(signed, identities, held))
    balanced, failed = _balanced(signed, identities, held)
    if len(again := np.flatnonzero(failed[signed.group])):
        signed = signed.take(again)
        size = np.abs(signed.values)
        size = (size + 1e-3 * size.max(axis=0)) * np.where(signed.variance > 0, 1, RELUCTANCE)
        signed = signed._replace(variance=size, floor=np.minimum(signed.floor, 0))
        balanced[:, again] = _balanced(signed, identities, held)[0]
    return side * balanced


def _rounding_of_sums(accounts: Accounts, identities: Floats, held: Flags) -> Floats:
    """Share what rounded held sums leave among the entries that may move. [identity, entry]"""
    groups = held.shape[1]
    gap = sum_by(accounts.group, _times(identities, accounts.values) - accounts.residue, groups)
    free = (~held).astype(np.float64)
    left = gap - _times(identities, _least_changes(identities, free, gap[:, None])[:, 0])
    size = np.sqrt(accounts.variance.sum(axis=0))
    size = np.where(
        sum_by(accounts.group, size, groups)[accounts.group] > 0,
        size,
        np.abs(accounts.values).sum(axis=0),
    )
    return divide(left, sum_by(accounts.group, size, groups))[:, accounts.group] * size


def _balanced(accounts: Accounts, identities: Floats, held: Flags) -> tuple[Floats, Flags]:
    """Return the balanced values, and the groups that failed, whose held sums are still kept."""
    balanced, groups = np.empty_like(accounts.values), held.shape[1]
    sums = sum_by(accounts.group, accounts.values, groups)
    unsettled, entries = accounts, np.arange(len(accounts.group))
    for _ in range(ROUNDS):
        new = _least_squares(unsettled, identities, held, sums)
        low = new < unsettled.floor
        balanced[:, entries] = np.maximum(new, unsettled.floor)
        again = np.flatnonzero(
            np.isin(unsettled.group, unsettled.group[(low & (unsettled.variance > 0)).any(axis=0)])
        )
        if not len(again):
            break
        unsettled = unsettled._replace(
            values=np.where(low, unsettled.floor, unsettled.values),
            variance=unsettled.variance * ~low,
        )
        unsettled, entries = unsettled.take(again), entries[again]

    group, size = accounts.group, np.abs(balanced)
    allowed = ROUNDING * sum_by(group, size.sum(axis=0), groups)
    lack = held * (sums - sum_by(group, balanced, groups))
    miss = sum_by(group, np.abs(_times(identities, balanced) - accounts.residue), groups)
    failed = np.maximum(np.abs(lack).max(axis=0), miss.max(axis=0)) > allowed
    moved = np.abs(balanced - accounts.values)
    return balanced + divide(lack, sum_by(group, moved, groups))[:, group] * moved, failed


def _least_squares(accounts: Accounts, identities: Floats, held: Flags, sums: Floats) -> Floats:
    """Balance each entry alone, then make the least further change that restores the held sums."""
    variance, count, groups = accounts.variance, len(accounts.values), held.shape[1]
    gap = _times(identities, accounts.values) - accounts.residue
    gaps = np.concatenate([gap[:, None], identities[..., None] * variance], axis=1)
    changes = _least_changes(identities, variance, gaps)
    values, response = accounts.values - changes[:, 0], -changes[:, 1:]
    response[range(count), range(count)] += variance
    matrix = sum_by(accounts.group, response, groups) * held * held[:, None]
    lack = held * (sums - sum_by(accounts.group, values, groups))
    multipliers = _solve(matrix, lack[:, None], sum_by(accounts.group, variance, groups))[:, 0]
    return values + np.einsum("vwe,we->ve", response, multipliers.take(accounts.group, axis=1))


def _least_changes(identities: Floats, variance: Floats, gaps: Floats) -> Floats:
    """Return the least changes that make the ``gaps[identity, case, entry]``. [V, case, entry]"""
    matrix = np.einsum("klv,ve->kle", identities[:, None] * identities, variance)
    multipliers = _solve(matrix, gaps, np.einsum("kke->ke", matrix).copy())
    return variance[:, None] * np.einsum("kv,kce->vce", identities, multipliers)


def _solve(matrix: Floats, right: Floats, scale: Floats) -> Floats:
    """Solve many small semidefinite systems along the last axis, omitting dependent equations."""
    right = right.copy()
    for at in range(len(matrix)):
        pivot = matrix[at, at]
        inverse = divide(pivot > NULL * scale[at], pivot)
        matrix[at] *= inverse
        right[at] *= inverse
        for other in range(len(matrix)):
            if other != at:
                factor = matrix[other, at].copy()
                matrix[other] -= factor * matrix[at]
                right[other] -= factor * right[at]
    return right


def _times(identities: Floats, values: Floats) -> Floats:
    # Not a BLAS product, whose rounding may depend on the number of threads.
    return np.einsum("kv,ve->ke", identities, values)


def residue_of(identities: Floats, answers: Floats) -> Floats:
    """Return what rounding leaves of each identity in each answer. [identity, answer]

    A blank is free to take any value, and so leaves no residue.
    """
    gap = _times(identities, np.nan_to_num(answers))
    return gap + _times(identities, blanks_solved(identities, answers))


def blanks_solved(identities: Floats, answers: Floats) -> Floats:
    """Return the least values of the blanks that bring the identities nearest; 0 for the others."""
    gap = _times(identities, np.nan_to_num(answers))
    return -_least_changes(identities, np.isnan(answers).astype(np.float64), gap[:, None])[:, 0]
