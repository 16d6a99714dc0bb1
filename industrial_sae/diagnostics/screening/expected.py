"""What an answer is expected to be: robust regressions of logs, in which it has hardly a say."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from industrial_sae.support.arrays import cross_products, median
from industrial_sae.support.compiled import kernel
from industrial_sae.support.types import Flags, Floats, Integers

FREEDOM = 3  # of the t distribution of a right answer's log about its expected value
MEDIAN_OF_T = 0.765  # of its absolute value
ROUNDS, MOST_FITTED = 6, 10_000
MOST_CLUES = 4
MOST_RANKED = 100_000  # values, over all the clues of one variable
FEWEST = 5  # answers for each coefficient; and a group's worth of belief in no effect
RARE_SIGN = 0.02  # up to this share, answers of the other sign may be slips
LEAST_SPREAD = 0.02
UNINFORMED = 1.5  # the spread before any answer is seen


class Peers(NamedTuple):
    """[answer] what the directory says of each firm."""

    size: Floats  # the log of its employment
    groups: list[Integers]  # ever finer: its division, and its subclass


class Auxiliary(NamedTuple):
    """Something else that is known of each firm, such as its tax data."""

    name: str
    value: Floats  # NaN where it is unknown
    log: Floats  # of its size; NaN where it is unknown or zero
    usual: Floats  # that log among the firm's peers


class Expectation(NamedTuple):
    """[answer] the distribution of a right answer's log."""

    centre: Floats
    spread: Floats  # [side, answer] below the centre, and above
    clue: Integers  # the one that it rests on most, or -1 for the peers

    def distance(self, log: Floats) -> Floats:
        """In spreads, with its sign."""
        gap = log - self.centre
        return gap / np.where(gap < 0, *self.spread)

    def density(self, log: Floats) -> Floats:
        """Of these logs; 0 where one is unknown."""
        density = np.empty(len(log))
        _density(self.centre, self.spread, log, density)
        return density


def usual_sign(value: Floats) -> int:
    """0 for a variable of which both signs are common."""
    negative, positive = int((value < 0).sum()), int((value > 0).sum())
    is_rare = min(negative, positive) <= max(RARE_SIGN * (negative + positive), 1)
    return (1 if positive >= negative else -1) * is_rare


def log_of(values: Floats) -> Floats:
    """The log of each value's size; zero has none."""
    return np.log(np.where(values != 0, np.abs(values), np.nan))


def auxiliary_of(name: str, value: Floats, peers: Peers) -> Auxiliary:
    """The peers' level leaves each firm's own value out."""
    log = log_of(value)
    known = ~np.isnan(log)
    line = np.stack([np.ones(len(log)), peers.size, np.maximum(peers.size - np.log(10), 0)])
    if known.sum() < FEWEST * len(line):
        usual = peers.size + (np.median((log - peers.size)[known]) if known.any() else 0)
    else:
        usual = _robust_fit(line, log, known)
    left = np.where(known, log - usual, 0)
    limit = 3 * median(np.abs(left[known])) if known.any() else 0
    left = left.clip(-limit, limit)
    for group in peers.groups:
        sums, counts = np.bincount(group, left)[group], np.bincount(group, known)[group]
        effect = (sums - left) / (counts - known + FEWEST)
        usual, left = usual + effect, left - effect * known
    return Auxiliary(name, value, log, usual)


def expectation(own: Auxiliary, clues: Sequence[Auxiliary], peers: Peers) -> Expectation:
    """One regression for each set of clues that some firm has."""
    count, known = len(own.log), ~np.isnan(own.log)
    left = np.abs(own.log - own.usual)[known]
    rough = (left.size * median(np.append(left, 0)) / MEDIAN_OF_T + UNINFORMED * FEWEST) / (
        left.size + FEWEST
    )
    expectation = Expectation(own.usual.copy(), np.full((2, count), rough), np.full(count, -1))
    chosen = select_auxiliaries(own, clues)
    has = np.array([~np.isnan(clues[at].log) for at in chosen], np.bool_).reshape(
        len(chosen), count
    )
    pattern = sum(
        (own_clue << place for place, own_clue in enumerate(has.view(np.uint8))),
        np.zeros(count, np.uint8),
    )
    for code in np.flatnonzero(np.bincount(pattern)).tolist():
        rows, used = pattern == code, [place for place in range(len(chosen)) if code >> place & 1]
        while used and (known & has[used].all(axis=0)).sum() < FEWEST * (3 + 2 * len(used)):
            used.pop()
        fitted = known & has[used].all(axis=0)
        if fitted.sum() < FEWEST * 3:
            continue
        # Firms that lack a clue may differ from those that have it, so they stand alone if they
        # can.
        if (alike := fitted & rows).sum() >= 2 * FEWEST * (3 + 2 * len(used)):
            fitted = alike
        fitted = _some(fitted)
        near = np.flatnonzero(rows | fitted)
        columns = [peers.size, own.usual]
        columns += [each for place in used for each in clues[chosen[place]][2:]]
        design = np.ones((1 + len(columns), len(near)))
        for column, row in zip(columns, design[1:], strict=True):
            column.take(near, out=row, mode="clip")  # the default mode would copy once more
        centre, spread = _regression(design, own.log[near], fitted[near])
        inside = np.flatnonzero(rows[near])
        expectation.centre[near[inside]] = centre[inside]
        for side, of_side in zip(expectation.spread, spread, strict=True):
            side[near[inside]] = of_side[inside]
        expectation.clue[near[inside]] = chosen[used[0]] if used else -1
    if not usual_sign(own.value):  # a difference comes near zero by chance
        expectation.spread[0] = np.maximum(expectation.spread[0], 1)
        # So do the clues that it follows, and then its usual size is no surprise.
        expectation.spread[1] = np.maximum(
            expectation.spread[1], (own.usual - expectation.centre) / 2
        )
    return expectation


def select_auxiliaries(own: Auxiliary, clues: Sequence[Auxiliary]) -> list[int]:
    """The clues that go best with the answers beyond what the peers say, the best first."""
    # Every pair of variables is ranked, so with many of them each pair gets fewer rows.
    most = np.clip(MOST_RANKED // max(len(clues), 1), MOST_FITTED // 10, MOST_FITTED)
    some, strengths = np.flatnonzero(_some(~np.isnan(own.log), most)), []
    for clue in clues:
        pairs = np.stack([each.log[some] - each.usual[some] for each in (own, clue)])
        pairs = pairs[:, ~np.isnan(pairs[1])]
        ranks = np.empty(pairs.shape)
        np.put_along_axis(ranks, pairs.argsort(axis=1), np.arange(pairs.shape[1]), axis=1)
        can_tell = pairs.shape[1] >= FEWEST * 5 and np.ptp(pairs, axis=1).all()
        strength = float(np.ravel(np.corrcoef(ranks))[1]) if can_tell else 0
        strengths.append(strength * (strength**2 * pairs.shape[1] > 9))
    order = np.argsort(-np.array(strengths), kind="stable")[:MOST_CLUES]
    return [at for at in order.tolist() if strengths[at] > 0]


def _regression(design: Floats, log: Floats, fitted: Flags) -> tuple[Floats, Floats]:
    """Small firms scatter more, and so do those whose clues are far from their peers' level."""
    centre = _robust_fit(design, log, fitted)
    left, unusual = log - centre, centre - design[2]
    scatter = np.stack([design[0], design[1], np.maximum(unusual, 0), np.minimum(unusual, 0)])
    spread: Floats = np.ones(len(log))
    if fitted.sum() >= 10 * FEWEST * len(scatter):
        spread = np.exp(_robust_fit(scatter, np.log(np.abs(left) + LEAST_SPREAD / 2), fitted))
        spread = spread.clip(*np.quantile(spread[fitted], [0.002, 0.998]))
    scaled = (left / spread)[fitted]
    sides = [median(np.append(np.abs(scaled[side * scaled > 0]), 0)) for side in (-1, 1)]
    widening = np.sqrt(fitted.sum() / (fitted.sum() - len(design))) / MEDIAN_OF_T
    return centre, np.maximum(np.outer(sides, spread * widening), LEAST_SPREAD)


def _some(marked: Flags, most: int = MOST_FITTED) -> Flags:
    """Evenly spaced ones, if there are very many.

    The sample's order never depends on the input's.
    """
    rows, some = np.flatnonzero(marked), np.zeros(len(marked), np.bool_)
    some[rows[:: len(rows) // most + 1]] = True
    return some


def _robust_fit(design: Floats, target: Floats, among: Flags) -> Floats:
    """Every row's fitted value, by the likelihood of a t distribution."""
    rows = np.flatnonzero(_some(among))
    both = np.vstack([design.take(rows, axis=1), target[rows]])
    weight, ridge = np.ones(len(rows)), 1e-6 * np.eye(len(design))
    for _ in range(ROUNDS):
        sums = cross_products(both, weight)
        slopes = np.linalg.solve(sums[:-1, :-1] + ridge, sums[-1, :-1])
        left = np.abs(np.einsum("k,ku->u", np.append(slopes, -1), both))
        spread = max(median(left) / MEDIAN_OF_T, LEAST_SPREAD)
        weight = 1 / (1 + left**2 / (spread**2 * FREEDOM))
    return np.einsum("k,ku->u", slopes, design)


@kernel
def _density(centre: Floats, spread: Floats, log: Floats, density: Floats) -> None:
    for at in range(len(log)):
        gap, below, above = log[at] - centre[at], spread[0, at], spread[1, at]
        width = 1 + (gap / (below if gap < 0 else above)) ** 2 / FREEDOM
        height = 4 / (np.pi * np.sqrt(FREEDOM) * (below + above) * width * width)
        density[at] = 0.0 if np.isnan(height) else height
