"""The link's second step: carry each unit's own earlier answer forward."""

import numpy as np

from industrial_sae.estimation.data.names import NORMAL_95
from industrial_sae.estimation.data.survey import Known
from industrial_sae.estimation.frozen.fitting import WEIGHT_CAP
from industrial_sae.estimation.frozen.link.slopes import (
    FEWEST,
    LIMITED,
    ROUNDS,
    limited,
    robust_slope,
)
from industrial_sae.estimation.frozen.link.state import Linking, Rows, signed
from industrial_sae.estimation.frozen.model import OUTLIER
from industrial_sae.estimation.frozen.size_measure import POWER
from industrial_sae.estimation.previous.predictor import Carry
from industrial_sae.support.arrays import divide
from industrial_sae.support.types import Floats

ANSWER_PRIOR = 0.5, 0.3**-2  # before any data: the weight, and the precision of that belief
MOST_PAIRS = 20_000  # more would only cost time
POWERS = (0.5, 0.25, 0.75, 0.0, 1.0)
FURTHEST_GROWTH = 20.0  # of a unit, or its inverse
LEAST_DOUBT = 0.1
LEAST_NOISE = 0.25  # of a usual unit's, for one whose value was zero


def carry_answers(work: Linking, stratum: int, weight: float, growth: float, prior: float) -> Carry:
    """Fit one stratum's second step, given the first one's ``weight`` and ``growth``."""
    past, sign = work.past, work.sign
    entries = np.flatnonzero(work.units.stratum[past.known.row] == stratum)
    known = Known._make(column[entries] for column in past.known)
    now, grown = work.rows(known.row), known.grown
    if sign and growth:  # the model's growth for such a unit, which follows its activity too
        by_model = ~np.isnan(past.rate[known.row]) & (sign * known.usual > 0) & (now.model != 0)
        grown = np.where(by_model, divide(now.model, growth * known.usual), grown)
    known = known._replace(
        value=signed(known.value, sign),
        grown=np.clip(grown, 1 / FURTHEST_GROWTH, FURTHEST_GROWTH),
    )
    carry = _answer_carry(now, known, Carry(0, weight, growth, prior, growth, POWERS[0], 1.0))
    carried = carry.answer_growth * known.value * known.grown**carry.power
    work.link.answer_weight[stratum], work.link.carried[entries] = carry.answer_weight, carried
    noise = carry.doubt * _noise(now, carried, carry.answer_weight)
    # What lies far beyond the usual may be a slip: the interval should reach past it.
    excess = np.maximum(carry.answer_weight * np.abs(carried) - OUTLIER * now.scale, 0)
    unsure = divide(excess / NORMAL_95, now.deviation)
    work.link.doubt[entries] = np.sqrt(known.share * noise**2 + 1 - known.share + unsure**2)
    work.share[entries] = carry.answer_weight**2 * known.share
    return carry


def _answer_carry(now: Rows, known: Known, carry: Carry) -> Carry:
    """From the units that answered twice. ``carry`` holds what is believed without them."""
    twice = (known.share == 1) & ~np.isnan(now.answer) & (now.deviation > 0)
    now = Rows._make(column[twice] for column in now)
    value = known.value[twice]
    grown = known.grown[twice]
    carry, prior = carry._replace(pairs=len(value)), (carry.answer_weight, ANSWER_PRIOR[1])
    if np.count_nonzero(value * now.answer) < FEWEST:
        is_rare = len(value) >= FEWEST
        return carry._replace(answer_weight=0.0) if is_rare or not carry.answer_growth else carry
    some = slice(None, None, np.count_nonzero(value * now.answer) // MOST_PAIRS + 1)
    now, value, grown = Rows._make(column[some] for column in now), value[some], grown[some]
    # Among zeros, the few other values are all that there is to go by.
    cut = LIMITED * float(np.mean((value != 0) & (now.answer != 0)))
    tried, of_model = [], (limited((now.answer - now.model) / now.deviation, cut) ** 2).sum()
    for power in POWERS:
        carried, weight = value * grown**power, prior[0]
        growth = _growth(now, carried)
        for _ in range(ROUNDS):
            deviation = now.deviation * _noise(now, growth * carried, weight)
            weight, residual = robust_slope(
                now.answer - now.model, growth * carried - now.model, deviation, prior, cut
            )
            weight = float(np.clip(weight, 0, 1))
        doubt = np.sqrt((residual**2).sum() / of_model) if of_model else 1.0
        loss = (np.abs(residual) * deviation / now.scale).mean()
        doubt = max(float(doubt), LEAST_DOUBT)
        candidate = carry._replace(
            answer_weight=weight, answer_growth=growth, power=power, doubt=doubt
        )
        tried.append((loss, candidate))
    return min(tried, key=lambda column: column[0])[1]


def _noise(now: Rows, carried: Floats, weight: float) -> Floats:
    """A carried unit scatters more, the larger it is: this is that, over a usual unit's."""
    size = divide(np.abs(now.model + weight * (carried - now.model)), now.scale)
    return ((LEAST_NOISE + size) / (LEAST_NOISE + 1)) ** (POWER / 2)


def _growth(now: Rows, carried: Floats) -> float:
    """A ratio of sums, in which neither a giant nor a keying error weighs much."""
    answer, earlier = np.abs(now.answer), np.abs(carried)
    both = (answer > 0) & (earlier > 0)
    typical = np.median(answer[both] / earlier[both]) if both.any() else 1.0
    size = np.maximum(answer, typical * earlier)
    weight = np.minimum(divide(np.quantile(size[size > 0], WEIGHT_CAP), size), 1)
    return float((weight * answer).sum() / (weight * earlier).sum())
