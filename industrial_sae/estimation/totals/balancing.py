"""Make identities hold in every entry, by weighted least squares (Stone's balancing).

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
    """[V, entry], signed so that every limit is one from below."""

    values: Floats
    variance: Floats  # 0 for a value that must stay
    floor: Floats
    residue: Floats  # [identity, entry] what rounding leaves of each identity, and may stay
    group: Integers  # [entry]

    def take(self, entries: Integers) -> "Accounts":
        return Accounts._make(each.take(entries, axis=-1) for each in self)


def balance(accounts: Accounts, identities: Floats, sign: Integers, held: Flags) -> Floats:
    """The new values. ``held[V, group]`` marks the sums to keep; ``sign`` is each variable's.

    ``accounts.floor`` is the size below which a value of one sign should not fall. A group that
    cannot be balanced so is balanced again, with every value free to move as far as zero.
    """
    side = np.where(sign < 0, -1.0, 1.0)[:, None]
    values, identities = side * accounts.values, identities * side.T
    floor = np.where(sign[:, None] == 0, -np.inf, side * accounts.floor)
    least = LEAST_VARIANCE * accounts.variance.max(axis=0) * (accounts.variance > 0)
    own = accounts._replace(
        values=values, variance=np.maximum(accounts.variance, least), floor=floor
    )
    own = own._replace(residue=own.residue + _rounding_of_sums(own, identities, held))
    found, failed = _balanced(own, identities, held)
    if len(again := np.flatnonzero(failed[own.group])):
        own = own.take(again)
        size = np.abs(own.values)
        size = (size + 1e-3 * size.max(axis=0)) * np.where(own.variance > 0, 1, RELUCTANCE)
        own = own._replace(variance=size, floor=np.minimum(own.floor, 0))
        found[:, again] = _balanced(own, identities, held)[0]
    return side * found


def _rounding_of_sums(own: Accounts, identities: Floats, held: Flags) -> Floats:
    """[identity, entry]. Held sums that were rounded leave a residue, for entries that may move."""
    groups = held.shape[1]
    gap = sum_by(own.group, _times(identities, own.values) - own.residue, groups)
    free = (~held).astype(np.float64)
    left = gap - _times(identities, _answering(identities, free, gap[:, None])[:, 0])
    size = np.sqrt(own.variance.sum(axis=0))
    size = np.where(
        sum_by(own.group, size, groups)[own.group] > 0, size, np.abs(own.values).sum(axis=0)
    )
    return divide(left, sum_by(own.group, size, groups))[:, own.group] * size


def _balanced(accounts: Accounts, identities: Floats, held: Flags) -> tuple[Floats, Flags]:
    """With the groups in which that failed. Their held sums are kept all the same."""
    found, groups = np.empty_like(accounts.values), held.shape[1]
    sums = sum_by(accounts.group, accounts.values, groups)
    own, entries = accounts, np.arange(len(accounts.group))
    for _ in range(ROUNDS):
        new = _least_squares(own, identities, held, sums)
        low = new < own.floor
        found[:, entries] = np.maximum(new, own.floor)
        again = np.flatnonzero(
            np.isin(own.group, own.group[(low & (own.variance > 0)).any(axis=0)])
        )
        if not len(again):
            break
        own = own._replace(
            values=np.where(low, own.floor, own.values), variance=own.variance * ~low
        )
        own, entries = own.take(again), entries[again]

    group, size = accounts.group, np.abs(found)
    allowed = ROUNDING * sum_by(group, size.sum(axis=0), groups)
    lack = held * (sums - sum_by(group, found, groups))
    miss = sum_by(group, np.abs(_times(identities, found) - accounts.residue), groups)
    failed = np.maximum(np.abs(lack).max(axis=0), miss.max(axis=0)) > allowed
    moved = np.abs(found - accounts.values)
    return found + divide(lack, sum_by(group, moved, groups))[:, group] * moved, failed


def _least_squares(own: Accounts, identities: Floats, held: Flags, sums: Floats) -> Floats:
    """Each entry on its own, and then the least further change that restores the held sums."""
    variance, count, groups = own.variance, len(own.values), held.shape[1]
    gap = _times(identities, own.values) - own.residue
    gaps = np.concatenate([gap[:, None], identities[..., None] * variance], axis=1)
    answers = _answering(identities, variance, gaps)
    values, response = own.values - answers[:, 0], -answers[:, 1:]
    response[range(count), range(count)] += variance
    matrix = sum_by(own.group, response, groups) * held * held[:, None]
    lack = held * (sums - sum_by(own.group, values, groups))
    pull = _solve(matrix, lack[:, None], sum_by(own.group, variance, groups))[:, 0]
    return values + np.einsum("vwe,we->ve", response, pull.take(own.group, axis=1))


def _answering(identities: Floats, variance: Floats, gaps: Floats) -> Floats:
    """[V, case, entry] the least changes that make the ``gaps[identity, case, entry]``."""
    matrix = np.einsum("klv,ve->kle", identities[:, None] * identities, variance)
    pull = _solve(matrix, gaps, np.einsum("kke->ke", matrix).copy())
    return variance[:, None] * np.einsum("kv,kce->vce", identities, pull)


def _solve(matrix: Floats, right: Floats, scale: Floats) -> Floats:
    """Many small semidefinite systems, along the last axis. Dependent equations are left out."""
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
    """[identity, unit] what rounding leaves in the answers. Blanks are free, and leave none."""
    free = np.isnan(answers).astype(np.float64)
    gap = _times(identities, np.nan_to_num(answers))
    return gap - _times(identities, _answering(identities, free, gap[:, None])[:, 0])
