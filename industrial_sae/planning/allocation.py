"""The inclusion probabilities that give the published figures the least anticipated error.

With p a unit's chance of being asked and answering, a figure's anticipated variance is

    the sum over its units of   variance (1 - p) (1 + reliance (1 - p) / p)

A reliance of 0 is a model that needs no sample, and 1 is a weighted sum (Godambe and Joshi, 1965).
Each figure gets a multiplier, as in Chromy's algorithm, and each unit's chance then has a formula.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import polars as pl

from industrial_sae.errors import Fault, InputError, suggest
from industrial_sae.inputs.encode import encode_layout
from industrial_sae.inputs.read import calibration_grouping
from industrial_sae.planning.frame import Frame
from industrial_sae.reading.values.keys import match_name
from industrial_sae.runs.tables import domain_keys
from industrial_sae.settings.base import LARGEST
from industrial_sae.support.arrays import divide, sum_by
from industrial_sae.support.compiled import kernel
from industrial_sae.support.types import Floats, Integers
from industrial_sae.survey.layout import Layout
from industrial_sae.survey.sums import Sums

# How much each level's mean CV counts. A cell is a sector in any area.
LEVELS = {"district": 0.4, "province": 0.1, "region": 0.4, "cell": 0.1}


class PublishedFigures:
    """The figures to plan for: the sectors and all activities, by district, province and region."""

    def __init__(self, frame: Frame) -> None:
        inputs, name = frame.inputs, calibration_grouping(frame.inputs.sectors, frame.settings)
        layout, cell = encode_layout(inputs.directory, inputs.sectors.select("nace", name))
        sectors, districts = layout.groupings[name], len(layout.districts)
        keys, of_cell = np.unique(
            sectors.of_subclass[layout.cell_subclass] * districts + layout.cell_district,
            return_inverse=True,
        )
        # A layout in which the sectors take the subclasses' place.
        areas = layout.districts, layout.provinces, layout.district_province
        coarse = Layout(sectors.labels, *areas, {}, *np.divmod(keys, districts))
        self.cell, self.sums = of_cell[cell], coarse.domains.sums
        self.keys = pl.DataFrame(domain_keys(coarse)).with_columns(
            pl.col("activity_level").replace("subclass", name)
        )
        self.level = np.where(coarse.domains.activity_level == 0, 3, coarse.domains.area_level)
        self.division, self.district = (
            layout.division[layout.cell_subclass][cell],
            layout.cell_district[cell],
        )

    def add_up(self, by_unit: Floats) -> Floats:
        """Sum ``by_unit[V, unit]`` into the published figures, as [V, figure]."""
        return self.sums.add_up(np.stack([np.bincount(self.cell, values) for values in by_unit]))


def weights(priorities: dict[str, float], variables: list[str]) -> Floats:
    """Turn the priorities into a weight for each variable and level, as [V, level]."""
    known = [*LEVELS, *variables]
    factors = dict.fromkeys(known, 1.0)
    for name, factor in priorities.items():
        if not (matched := match_name(name, known)):
            raise InputError(
                Fault("priorities", f"'{name}' is no level or variable", suggest(name, known))
            )
        factors[matched] = factor
    weight = np.outer(
        [factors[name] for name in variables],
        [factors[name] * share for name, share in LEVELS.items()],
    )
    if not weight.any():
        raise InputError(Fault("priorities", "leave nothing to plan for", "Give one above 0."))
    return weight if weight.max() >= 1 / LARGEST else weight / weight.max()


FREE = -1.0
OWN_RELIANCE = 0.15  # of a figure on its own sample, beyond its share of the whole
FLOOR_SHARE = 0.2  # of the mean chance of the units that are drawn
MOST_ROUNDS, TOLERANCE = 60, 1e-3
MOST_EXCESS = 1e9  # of a CV over its target, so that its square is finite


class Candidates(NamedTuple):
    """The units that may be drawn, each field as [unit]."""

    cell: Integers  # its sector and district
    variance: Floats  # [unit, V]
    response: Floats
    fixed: Floats  # a chance of 1 or 0; or FREE


class Gains(NamedTuple):
    """What each of the variance's two terms costs, summed over a unit's figures, as [unit]."""

    prediction: Floats
    shared: Floats


@dataclass(frozen=True)
class AllocationProblem:
    """The units that can be asked, and the figures whose errors their chances decide."""

    units: Candidates
    figures: Sums  # of the cells
    total: Floats  # [V, figure] its expected size; 0 if it has none
    floor: float | None = None

    @cached_property
    def reliance(self) -> Floats:
        """Each figure's reliance on the sample, as [figure].

        A wide one rests on the weighted sample, and a narrow one on the model.
        """
        count = self.figures.add_up(
            np.bincount(self.units.cell, minlength=self.figures.row.shape[1])
        )
        return OWN_RELIANCE + (1 - OWN_RELIANCE) * count / len(self.units.cell)

    @cached_property
    def sizes(self) -> tuple[int, int]:
        """How many units are taken in any case, and how many are free."""
        return int((self.units.fixed == 1).sum()), int((self.units.fixed == FREE).sum())

    @property
    def smallest(self) -> int:
        """The least size at which every free unit has a chance, and has the floor."""
        taken, free = self.sizes
        return taken + min(free, max(2, int(np.ceil((self.floor or 0) * free))))

    def least(self, size: float) -> float:
        """Return the floor of the inclusion probabilities in a sample of this size."""
        return self.floor or FLOOR_SHARE * (size - self.sizes[0]) / max(self.sizes[1], 1)

    def cvs(self, chance: Floats) -> Floats:
        """Return the anticipated CVs under these inclusion probabilities, as [V, figure]."""
        sums = np.zeros((2, self.figures.row.shape[1], self.units.variance.shape[1]))
        _add_terms(self.units, chance, sums)
        prediction, shared = self.figures.add_up(sums.transpose(0, 2, 1))
        return divide(np.sqrt(prediction + self.reliance * shared), self.total)

    def chances(self, multipliers: Floats, size: float) -> Floats:
        """Return the inclusion probabilities that add up to ``size`` and give the least loss.

        The loss is the sum of the figures' squared CVs times the multipliers.
        """
        per_variance = divide(multipliers, self.total**2)
        by_cell = np.stack([per_variance, per_variance * self.reliance])[..., self.figures.row].sum(
            axis=2
        )
        gains = Gains(*np.empty((2, len(self.units.cell))))
        _add_gains(self.units, np.ascontiguousarray(by_cell.transpose(0, 2, 1)), gains)
        chance, least = np.empty(len(gains.prediction)), self.least(size)

        def excess(log_price: float) -> float:
            return _priced(self.units, gains, np.exp(log_price), least, chance) - size

        middle = np.log(gains.prediction.mean() or 1)
        if excess(middle - 100) > 0 > excess(middle + 100):
            from scipy.optimize import brentq  # which takes a third of a second to load

            excess(brentq(excess, middle - 100, middle + 100, xtol=1e-10))
        elif excess(middle - 100) > 0:
            excess(middle + 100)
        # Where nothing more can be gained, the rest of the sample is spread evenly.
        room = (1 - chance) * (self.units.fixed == FREE)
        return (chance + max(size - chance.sum(), 0) * divide(room, room.sum())).clip(max=1)


def best_of_size(
    problem: AllocationProblem,
    size: float,
    level: Integers,
    weight: Floats,
    start: Floats,
    rounds: int = MOST_ROUNDS,
) -> Floats:
    """Minimise the sum of ``weight[V, level]`` times the log of that level's mean CV."""
    chance, before = start, np.inf
    cvs = problem.cvs(chance)
    for _ in range(rounds):
        sums = sum_by(level, cvs, weight.shape[1])
        if (
            before - (loss := (weight * np.log(sums + (sums == 0))).sum() / weight.sum())
            < TOLERANCE
            and chance is not start
        ):
            break
        before = np.inf if chance is start else loss
        # A figure that has become exact would otherwise be given up in the next round.
        near = np.maximum(cvs, 1e-3 * (sums / np.bincount(level))[:, level])
        chance = problem.chances(divide(divide(weight, sums)[:, level], near), size)
        cvs = problem.cvs(chance)
    return chance


def smallest_reaching(
    problem: AllocationProblem, target: float, wanted: Floats, start: Floats
) -> Floats:
    """Return the inclusion probabilities of the smallest sample that reaches the target CV.

    ``wanted[V, figure]`` is 1 for the figures that must reach it. A census must do so.
    """
    (taken, free), least = problem.sizes, problem.smallest
    multipliers, size = wanted.copy(), float(np.clip(start.sum(), least, taken + free))
    for _ in range(MOST_ROUNDS):
        excess = problem.cvs(problem.chances(multipliers, size)) * wanted
        excess = np.minimum(excess, MOST_EXCESS * target) / target
        mean = np.sqrt((multipliers * excess**2).sum() / multipliers.sum())
        if abs(excess.max() - 1) < 5 * TOLERANCE > abs(mean - 1):
            break
        size = float(
            np.clip(taken + (size - taken) * np.clip(mean, 0.5, 2) ** 0.5, least, taken + free)
        )
        multipliers *= (excess / (mean or 1)).clip(0.5, 2)
        multipliers = np.maximum(multipliers / multipliers.max(), 1e-9 * wanted)

    def reaches(size: int) -> bool:
        return bool((problem.cvs(problem.chances(multipliers, size)) * wanted).max() <= target)

    low, high, step = least - 1, min(int(size), taken + free), max(int(size) // 200, 1)
    while high < taken + free and not reaches(high):
        low, high, step = high, min(high + step, taken + free), 2 * step
    while high - low > max(high // 2000, 1):
        middle = max((low + high) // 2, high - step)
        low, high, step = (low, middle, 2 * step) if reaches(middle) else (middle, high, step)
    return problem.chances(multipliers, high)


@kernel
def _add_terms(units: Candidates, chance: Floats, sums: Floats) -> None:
    """Add the two terms of each unit's anticipated variance to its cell's ``sums``."""
    for unit in range(len(chance)):
        p, cell = chance[unit] * units.response[unit], units.cell[unit]
        # A unit that cannot be drawn is left to the model.
        shared = (1 - p) ** 2 / p if p else 0.0
        for at in range(sums.shape[2]):
            sums[0, cell, at] += (1 - p) * units.variance[unit, at]
            sums[1, cell, at] += shared * units.variance[unit, at]


@kernel
def _add_gains(units: Candidates, by_cell: Floats, gains: Gains) -> None:
    """Fill ``gains`` with each unit's variances, weighted by its cell's multipliers."""
    for unit in range(len(units.cell)):
        prediction = shared = 0.0
        for at in range(by_cell.shape[2]):
            prediction += by_cell[0, units.cell[unit], at] * units.variance[unit, at]
            shared += by_cell[1, units.cell[unit], at] * units.variance[unit, at]
        gains.prediction[unit], gains.shared[unit] = prediction, shared


@kernel
def _priced(units: Candidates, gains: Gains, price: float, least: float, chance: Floats) -> float:
    """Set each chance to where one more unit gains just the price, and return their sum."""
    total = 0.0
    for unit in range(len(chance)):
        chance[unit], response = units.fixed[unit], units.response[unit]
        if chance[unit] == FREE:
            left = price * response - (gains.prediction[unit] - gains.shared[unit]) * response**2
            is_sure = left <= gains.shared[unit]
            chance[unit] = 1.0 if is_sure else max(np.sqrt(gains.shared[unit] / left), least)
        total += chance[unit]
    return total
