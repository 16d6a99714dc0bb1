"""Permanent random numbers (Ohlsson, 1995), their rotation, and Pareto sampling (Rosén, 1997)."""

from collections.abc import Sequence

import numpy as np
import polars as pl
from numpy.typing import NDArray

from industrial_sae.support.arrays import sum_by
from industrial_sae.support.compiled import inlined, kernel
from industrial_sae.support.types import Flags, Floats, Integers

# A group is held to its expected size if the variance of that size would be this at least.
# In smaller ones, Pareto sampling would miss the chances by more than a percent or two.
LEAST_VARIANCE = 3.0
ROUNDS = 3


def random_numbers(ids: pl.Series, salt: int) -> Floats:
    """Return a permanent random number between 0 and 1 for each id.

    It is the same on any machine, and whatever the other ids are.
    """
    text = np.frombuffer(ids.str.join().cast(pl.Binary).item(), np.uint8)
    numbers = np.empty(len(ids))
    _hash(text, ids.str.len_bytes().to_numpy().astype(np.int64), np.uint64(salt % 2**64), numbers)
    return numbers


@kernel
def _hash(text: NDArray[np.uint8], lengths: Integers, salt: np.uint64, numbers: Floats) -> None:
    start = 0
    for unit, length in enumerate(lengths):
        state = _stirred(salt)
        for byte in text[start : start + length]:
            state = _stirred(state ^ np.uint64(byte))
        numbers[unit], start = ((state >> np.uint64(12)) + 0.5) / 2.0**52, start + length


@inlined
def _stirred(state: np.uint64) -> np.uint64:
    """Take one step of the generator SplitMix64."""
    state += np.uint64(0x9E3779B97F4A7C15)
    state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return state ^ (state >> np.uint64(31))


def rotated(numbers: Floats, then: Floats, now: Floats, rotation: float) -> Floats:
    """Shift each number down by a share of its earlier chance, so that the lowest come out on top.

    Those entered the sample first. The share is the least that renews ``rotation`` of the drawn
    units, births and changed chances included. It rests on the chances alone, and never on who was
    selected, so the numbers stay uniform.
    """
    is_drawn = now < 1
    before, after = then[is_drawn], now[is_drawn]
    low, high = 0.0, 1.0
    for _ in range(14):
        share = (low + high) / 2
        entering = (np.minimum(share * before + after, 1) - before).clip(0).sum()
        low, high = (share, high) if entering < rotation * after.sum() else (low, share)
    return (numbers - low * then) % 1


def drawn(chance: Floats, numbers: Floats, groupings: Sequence[Integers], starts: Floats) -> Flags:
    """Draw a sample of fixed size, with about its expected number in each group of each grouping.

    The last grouping's numbers are met exactly. ``starts`` round them: one random number for each.
    """
    unit = np.flatnonzero((chance > 0) & (chance < 1))
    p, number = chance[unit], numbers[unit].clip(1e-300)
    rank = np.log(number / (1 - number)) - np.log(p / (1 - p))
    strata = [
        _stratified(group[unit], p, start) for group, start in zip(groupings, starts, strict=True)
    ]
    # Balancing moves a group's limit by a few of its standard errors, so most units are out of
    # reach.
    near = np.flatnonzero(
        rank < sum(8 / np.sqrt(variance[group] + 1e-9) for group, _, variance in strata)
    )
    rank, is_in = rank[near], np.zeros(len(near), np.bool_)
    for group, sizes, _ in strata * ROUNDS if len(near) else ():
        near_groups = group[near]
        order, counts = (
            np.lexsort((rank, near_groups)),
            np.bincount(near_groups, minlength=len(sizes)),
        )
        first = np.cumsum(counts) - counts
        is_in[order] = np.arange(len(order)) - first[near_groups[order]] < sizes[near_groups[order]]
        edges = (first + np.clip(np.stack([sizes - 1, sizes]), 0, counts - 1)).clip(
            0, len(order) - 1
        )
        rank -= rank[order[edges]].mean(axis=0)[near_groups]
    selected = chance >= 1
    selected[unit[near[is_in]]] = True
    return selected


def _stratified(group: Integers, p: Floats, start: float) -> tuple[Integers, Integers, Floats]:
    """Pool the small groups, and return the groups, their sample sizes and those sizes' variances.

    The sizes are rounded systematically.
    """
    variance = np.bincount(group, p * (1 - p), 1)
    is_small = variance < LEAST_VARIANCE
    if variance[is_small].sum() < LEAST_VARIANCE:
        is_small[np.where(is_small, np.inf, variance).argmin()] = True
    group = np.where(is_small[group], 0, group + 1)
    ends = np.cumsum(np.bincount(group, p, 1))
    sizes = np.diff(np.floor(np.minimum(ends + start, round(ends[-1]))), prepend=0).astype(np.int64)
    sizes[-1] += round(ends[-1]) - sizes.sum()
    return group, sizes, sum_by(group, p * (1 - p), len(sizes))
