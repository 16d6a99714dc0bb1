"""The chance that an answer is wrong, by a contamination model (Di Zio and Guarnera, 2013).

An answer is right, or it is the right one after a slip of a known kind. Each kind names the value
that was meant, and is as likely as that value is under the expectation. How many answers are wrong
is estimated from all of them.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from industrial_sae.diagnostics.screening.expected import Auxiliary, Expectation, log_of, usual_sign
from industrial_sae.support.arrays import divide
from industrial_sae.support.compiled import kernel, summing_kernel
from industrial_sae.support.types import Flags, Floats, Integers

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
