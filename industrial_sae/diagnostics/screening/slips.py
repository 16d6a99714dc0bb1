"""What each answer is expected to be, and the chance that it is a slip.

Robust regressions of logs give the expectation, in which an answer itself has hardly a say. The
chance that it is wrong comes from a contamination model (Di Zio and Guarnera, 2013).

An answer is right, or it is the right one after a slip of a known kind. Each kind names the value
that was meant, and is as likely as that value is under the expectation. How many answers are wrong
is estimated from all of them.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from industrial_sae.support.arrays import cross_products, divide, median
from industrial_sae.support.compiled import kernel, summing_kernel
from industrial_sae.support.types import Flags, Floats, Integers

FREEDOM = 3  # of the t distribution of a right answer's log about its expected value
MEDIAN_OF_T = 0.765  # of its absolute value
ROUNDS, MOST_FITTED = 6, 10_000
MOST_AUXILIARIES = 4
MOST_RANKED = 100_000  # values, over all the auxiliaries of one variable
FEWEST = 5  # answers for each coefficient; and a group's worth of belief in no effect
RARE_SIGN = 0.02  # up to this share, answers of the other sign may be slips
LEAST_SPREAD = 0.02
UNINFORMED = 1.5  # the spread before any answer is seen


class Peers(NamedTuple):
    """What the directory says of each firm, by which its peers are found. [answer]"""

    size: Floats  # the log of its employment
    groups: list[Integers]  # ever finer: its division, and its subclass


class Auxiliary(NamedTuple):
    """An auxiliary variable: something that is known of each firm, such as its tax data."""

    name: str
    value: Floats  # NaN where it is unknown
    log: Floats  # of its size; NaN where it is unknown or zero
    usual: Floats  # that log among the firm's peers


class Expectation(NamedTuple):
    """The distribution of each answer's log, if the answer is right. [answer]"""

    centre: Floats
    spread: Floats  # [side, answer] below the centre, and above
    auxiliary: Integers  # the one that it rests on most, or -1 for the peers

    def distance(self, log: Floats) -> Floats:
        """Return how far these logs lie from the centre, in spreads and with their sign."""
        gap = log - self.centre
        return gap / np.where(gap < 0, *self.spread)

    def density(self, log: Floats) -> Floats:
        """Return the density of these logs, or 0 where one is unknown."""
        density = np.empty(len(log))
        _density(self.centre, self.spread, log, density)
        return density


def usual_sign(value: Floats) -> int:
    """Return the sign that nearly all the values have, or 0 if both signs are common."""
    negative, positive = int((value < 0).sum()), int((value > 0).sum())
    is_rare = min(negative, positive) <= max(RARE_SIGN * (negative + positive), 1)
    return (1 if positive >= negative else -1) * is_rare


def log_of(values: Floats) -> Floats:
    """Return the log of each absolute value, or NaN for a zero."""
    return np.log(np.where(values != 0, np.abs(values), np.nan))


def auxiliary_of(name: str, value: Floats, peers: Peers) -> Auxiliary:
    """Make an auxiliary variable, with a peers' level that leaves each firm's own value out."""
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


def expectation(answers: Auxiliary, auxiliaries: Sequence[Auxiliary], peers: Peers) -> Expectation:
    """Predict each answer's log, by a regression for each set of auxiliaries that a firm has."""
    count, known = len(answers.log), ~np.isnan(answers.log)
    left = np.abs(answers.log - answers.usual)[known]
    rough = (left.size * median(np.append(left, 0)) / MEDIAN_OF_T + UNINFORMED * FEWEST) / (
        left.size + FEWEST
    )
    expectation = Expectation(answers.usual.copy(), np.full((2, count), rough), np.full(count, -1))
    chosen = select_auxiliaries(answers, auxiliaries)
    has = np.array([~np.isnan(auxiliaries[at].log) for at in chosen], np.bool_).reshape(
        len(chosen), count
    )
    pattern = sum(
        (has_auxiliary << place for place, has_auxiliary in enumerate(has.view(np.uint8))),
        np.zeros(count, np.uint8),
    )
    for code in np.flatnonzero(np.bincount(pattern)).tolist():
        rows, used = pattern == code, [place for place in range(len(chosen)) if code >> place & 1]
        while used and (known & has[used].all(axis=0)).sum() < FEWEST * (3 + 2 * len(used)):
            used.pop()
        fitted = known & has[used].all(axis=0)
        if fitted.sum() < FEWEST * 3:
            continue
        # Firms that lack an auxiliary may differ from those that have it, so they stand alone if
        # they can.
        if (alike := fitted & rows).sum() >= 2 * FEWEST * (3 + 2 * len(used)):
            fitted = alike
        fitted = _some(fitted)
        near = np.flatnonzero(rows | fitted)
        columns = [peers.size, answers.usual]
        columns += [column for place in used for column in auxiliaries[chosen[place]][2:]]
        design = np.ones((1 + len(columns), len(near)))
        for column, row in zip(columns, design[1:], strict=True):
            column.take(near, out=row, mode="clip")  # the default mode would copy once more
        centre, spread = _regression(design, answers.log[near], fitted[near])
        inside = np.flatnonzero(rows[near])
        expectation.centre[near[inside]] = centre[inside]
        for side, of_side in zip(expectation.spread, spread, strict=True):
            side[near[inside]] = of_side[inside]
        expectation.auxiliary[near[inside]] = chosen[used[0]] if used else -1
    if not usual_sign(answers.value):  # a difference comes near zero by chance
        expectation.spread[0] = np.maximum(expectation.spread[0], 1)
        # So do the auxiliaries that it follows, and then its usual size is no surprise.
        expectation.spread[1] = np.maximum(
            expectation.spread[1], (answers.usual - expectation.centre) / 2
        )
    return expectation


def select_auxiliaries(answers: Auxiliary, auxiliaries: Sequence[Auxiliary]) -> list[int]:
    """Choose the auxiliaries that go best with the answers beyond the peers' level, best first."""
    # Every pair of variables is ranked, so with many of them each pair gets fewer rows.
    most = np.clip(MOST_RANKED // max(len(auxiliaries), 1), MOST_FITTED // 10, MOST_FITTED)
    some, strengths = np.flatnonzero(_some(~np.isnan(answers.log), most)), []
    for auxiliary in auxiliaries:
        pairs = np.stack(
            [variable.log[some] - variable.usual[some] for variable in (answers, auxiliary)]
        )
        pairs = pairs.compress(~np.isnan(pairs[1]), axis=1)
        can_tell = pairs.shape[1] >= FEWEST * 5 and np.ptp(pairs, axis=1).all()
        strength = _spearman(*pairs) if can_tell else 0
        strengths.append(strength * (strength**2 * pairs.shape[1] > 9))
    order = np.argsort(-np.array(strengths), kind="stable")[:MOST_AUXILIARIES]
    return [at for at in order.tolist() if strengths[at] > 0]


def _spearman(first: Floats, second: Floats) -> float:
    """Return the correlation of the ranks, where ties are ranked as they fall."""
    count = len(first)
    gap = np.zeros(count)
    gap[first.argsort()] = np.arange(count)
    gap[second.argsort()] -= np.arange(count)
    return float(1 - 6 * (gap**2).sum() / (count**3 - count))


def _regression(design: Floats, log: Floats, fitted: Flags) -> tuple[Floats, Floats]:
    """Return the centre and the spreads of each log, by a robust regression.

    Small firms scatter more, and so do those whose auxiliaries are far from their peers' level.
    """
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
    """Keep evenly spaced ones of the marked rows, if there are very many.

    The sample's order never depends on the input's.
    """
    rows, some = np.flatnonzero(marked), np.zeros(len(marked), np.bool_)
    some[rows[:: len(rows) // most + 1]] = True
    return some


def _robust_fit(design: Floats, target: Floats, among: Flags) -> Floats:
    """Return every row's fitted value, by the likelihood of a t distribution."""
    rows = np.flatnonzero(_some(among))
    both = np.vstack([design.take(rows, axis=1), target[rows]])
    weight, ridge = np.ones(len(rows)), 1e-6 * np.eye(len(design))
    for rounds_left in reversed(range(ROUNDS)):
        sums = cross_products(both, weight)
        slopes = np.linalg.solve(sums[:-1, :-1] + ridge, sums[-1, :-1])
        if rounds_left:
            left = np.abs(both[-1] - np.einsum("k,ku->u", slopes, both[:-1]))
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


USUAL_RATE, BELIEF = 0.01, 200  # of wrong answers, and how many answers that guess is worth
# By cause: its share of the slips, and what it multiplies the right answer by.
MULTIPLES = {
    "1,000 times too high": (0.1, 1e3),
    "in thousands": (0.1, 1e-3),
    "100 times too high": (0.03, 1e2),
    "100 times too low": (0.03, 1e-2),
    "a digit too many": (0.1, 10.0),
    "a digit too few": (0.05, 0.1),
    "a month for a year": (0.05, 1 / 12),
}
DIGITS, COLUMNS, ENTERPRISE = "swapped digits", "swapped columns", "the whole enterprise"
SIGN, ZERO, UNKNOWN = "the wrong sign", "zero for a blank", "unknown"
SHARES = {DIGITS: 0.1, COLUMNS: 0.05, ENTERPRISE: 0.3, SIGN: 0.02, ZERO: 0.1, UNKNOWN: 0.1}
CAUSES = [*MULTIPLES, *SHARES]
ANY_SLIP = 4.0  # the usual distance in logs of a slip of no known kind
ZERO_CLASSES = 5


class Evidence(NamedTuple):
    """What else each answer's possible slips are judged by. [answer]"""

    enterprise: Floats  # its enterprise's employment over its own
    swapped: Floats  # the firm's answer in another column that may have changed places with it
    swap_odds: Floats  # how much better that column would look with this answer
    is_zero: Flags  # its best auxiliary is zero too


class SlipVerdict(NamedTuple):
    """Each answer's chance of being wrong, with its likely error and cause. [answer]"""

    suspicion: Floats  # the chance that it is wrong
    error: Floats  # the size of its error, if it is
    cause: Integers  # the likeliest, among CAUSES
    meant: Floats  # the value under that cause; NaN if it gives none
    centre: Floats  # that of the expectation by which the cause was found
    auxiliary: Integers  # that expectation's too


def verdict(answers: Auxiliary, expected: Expectation, evidence: Evidence) -> SlipVerdict:
    """Return each answer's chance of being wrong, its likely error, and its likeliest cause."""
    value, usual = answers.value, np.exp(expected.centre)
    right, is_zero = expected.density(answers.log), value == 0
    odds, errors, best = np.zeros((3, len(value)))
    cause, meant = np.full(len(value), CAUSES.index(UNKNOWN)), np.full(len(value), np.nan)
    tally = _Tally(odds, errors, best, cause, meant)
    for name, likelihood, candidate in _slips(answers, expected, evidence):
        against = np.ones(len(value)) if name == ZERO else right  # whose likelihood is its odds
        _add_cause(CAUSES.index(name), likelihood, against, value, candidate, tally)
    # Under a wide spread, a multiple can be the likeliest cause and yet explain nothing.
    is_no_nearer = np.abs(log_of(meant) - expected.centre) >= np.abs(answers.log - expected.centre)
    cause[(cause < len(MULTIPLES)) & is_no_nearer] = CAUSES.index(UNKNOWN)
    meant[cause >= CAUSES.index(ZERO)] = np.nan  # the last two name no value
    answered, rate = odds[~np.isnan(value)], USUAL_RATE
    for _ in range(20):  # the EM algorithm
        wrong = _expected_slips(answered, rate)
        rate = max((wrong + USUAL_RATE * BELIEF) / (len(answered) + BELIEF), USUAL_RATE / 2)
    error = np.where(is_zero, usual, divide(errors, odds))
    suspicion = rate * odds / (rate * odds + 1 - rate)
    return SlipVerdict(suspicion, error, cause, meant, expected.centre, expected.auxiliary)


class _Tally(NamedTuple):
    """Each answer's sums over the causes so far, and the likeliest of them. [answer]"""

    odds: Floats
    errors: Floats  # each times its odds
    best: Floats  # the odds of the likeliest
    cause: Integers
    meant: Floats


@kernel
def _add_cause(
    cause: int, likelihood: Floats, right: Floats, value: Floats, candidate: Floats, tally: _Tally
) -> None:
    for at in range(len(value)):
        if likelihood[at] > 0 and right[at] > 0:
            odds, error = likelihood[at] / right[at], abs(value[at] - candidate[at])
            tally.odds[at] += odds
            tally.errors[at] += 0.0 if np.isnan(error) else odds * error
            if odds > tally.best[at]:
                tally.best[at], tally.cause[at], tally.meant[at] = odds, cause, candidate[at]


@summing_kernel
def _expected_slips(odds: Floats, rate: float) -> float:
    total = 0.0
    for at in range(len(odds)):
        total += rate * odds[at] / (rate * odds[at] + 1 - rate)
    return total


def _slips(
    answers: Auxiliary, expected: Expectation, evidence: Evidence
) -> Iterator[tuple[str, Floats, Floats]]:
    """Yield each cause, the density of the answer under it, and the value that was meant."""
    value, log, density = answers.value, answers.log, expected.density
    for name, (share, times) in MULTIPLES.items():
        yield name, share * density(log - np.log(times)), value / times
    other = _first_digits_swapped(value, log)
    yield DIGITS, SHARES[DIGITS] * density(log_of(other)) * divide(value, other), other
    other = evidence.swapped
    yield COLUMNS, SHARES[COLUMNS] * density(log_of(other)) * evidence.swap_odds, other
    of_plants = SHARES[ENTERPRISE] * (evidence.enterprise > 1)
    yield (
        ENTERPRISE,
        of_plants * density(log - np.log(evidence.enterprise)),
        value / evidence.enterprise,
    )
    is_odd = usual_sign(value) * value < 0
    yield SIGN, SHARES[SIGN] * is_odd * density(log) / max(is_odd.mean(), 1e-9) * 10, -value
    wide = np.exp(-np.abs(log - expected.centre) / ANY_SLIP) / (2 * ANY_SLIP)
    usual = np.exp(expected.centre)
    yield UNKNOWN, SHARES[UNKNOWN] * wide, np.sign(value) * usual
    yield ZERO, _zero_odds(value, expected.centre, evidence.is_zero), usual


def _first_digits_swapped(value: Floats, log: Floats) -> Floats:
    """Swap each value's first two digits, since a swap further on hardly matters.

    The result is NaN where that gives the same or a shorter number.
    """
    place = 10 ** (np.floor(log / np.log(10) + 1e-12) - 1)
    both = np.floor(np.abs(value) / place + 1e-9)
    first = np.floor(both / 10)
    second = both - 10 * first
    step = 9 * (second - first) * place * np.sign(value)
    return np.where((second > 0) & (step != 0), value + step, np.nan)


def _zero_odds(value: Floats, centre: Floats, auxiliary_is_zero: Flags) -> Floats:
    """Return the odds that each zero stands for a blank.

    A zero is suspect as far as few other firms of its size, and with such auxiliaries, have one.
    """
    answered, is_zero = ~np.isnan(value), value == 0
    if not is_zero.any():
        return np.zeros(len(value))
    # The largest firms matter most and have the fewest zeros, so their classes are the narrowest.
    limits = np.quantile(centre[answered], 1 - 0.5 ** np.arange(1, ZERO_CLASSES))
    group = 2 * np.searchsorted(limits, centre) + auxiliary_is_zero
    zeros, count = np.bincount(group, is_zero)[group], np.bincount(group, answered)[group]
    natural = (zeros - is_zero + 0.1) / (count + 1)
    return is_zero * SHARES[ZERO] * (1 - natural) / natural
