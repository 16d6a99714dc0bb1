"""The robust error of a change: the two totals' errors, less what they have in common.

A firm departs from the model in much the same way in both periods. That cancels if it is unobserved
both times. If it answers both times, it misleads the two fits alike, which cancels too.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from industrial_sae.estimation.data.names import LARGE, SMALL
from industrial_sae.estimation.data.sums import Sums
from industrial_sae.estimation.recommended.correlation import (
    Residuals,
    residual_correlation,
    residuals_of,
)
from industrial_sae.estimation.recommended.uncertainty import (
    ESTIMATED_VARIANCES,
    add_uncertainty,
    certain,
)
from industrial_sae.runs.fitted import UnitModel, UnitValues
from industrial_sae.support.arrays import divide, sum_by
from industrial_sae.support.types import Floats, Integers
from industrial_sae.years.breaks import SharedRows
from industrial_sae.years.codes import Pairs

UNSEEN = 0.4  # the share of an area factor's error that a new sample would repeat
FROM_OTHER = 5  # pairs' worth of belief that a stratum is as persistent as the other


class Side(NamedTuple):
    """One run's establishments, in slots that lie in one cell and count in the same rows."""

    values: UnitValues
    slot: Integers  # [unit]
    cell: Integers  # [slot]
    sums: Sums

    def add_up(self, by_unit: Floats) -> Floats:
        return self.sums.add_up(sum_by(self.slot, by_unit, len(self.cell)))


def side_of(values: UnitValues, rows: SharedRows, which: str) -> Side:
    cell, places = values.listed.units.cell, rows.places(which)
    of_cell = np.empty(values.survey.layout.cells, np.int64)
    of_cell[cell] = places
    split = np.flatnonzero(of_cell[cell] != places)
    (more_cells, more_places), position = np.unique(
        [cell[split], places[split]], axis=1, return_inverse=True
    )
    slot = cell.copy()
    slot[split] = len(of_cell) + position.ravel()
    return Side(
        values,
        slot,
        np.append(np.arange(len(of_cell)), more_cells),
        rows.sums(np.append(of_cell, more_places)),
    )


class Errors(NamedTuple):
    """Of one variable in one run."""

    reference: Floats  # [row]
    terms: Floats  # [term, row]
    squares: Floats  # [row] of the units' deviations
    deviation: Floats  # [unit] 0 if it is observed
    answers: Floats  # [n]
    residuals: list[Residuals]  # by stratum
    prediction_weight: float  # of the small units, if the run is linked


def errors_of(side: Side, model: UnitModel) -> Errors:
    reference = model.fits.reference
    strata = [
        (stratum, fit, loads, np.flatnonzero(loads.variance))
        for stratum, fit, loads in reference.by_slot(0, model.exposed, side.slot, side.cell)
    ]
    whole = certain(side.sums.rows)
    for _, fit, loads, left in strata:
        if len(left):
            subclass = reference.survey.layout.cell_subclass[side.cell[left]]
            add_uncertainty(whole, fit, subclass, loads.take(left), side.sums.of(left))
    deviation, links = reference.deviation(0, model.exposed), model.fits.links
    return Errors(
        side.add_up(model.values(reference=True)),
        whole.terms,
        side.add_up(deviation**2),
        deviation,
        reference.survey.sample.values[0],
        [residuals_of(fit, len(model.sampled)) for fit in reference.fits[0]],
        links[0].carries[SMALL].prediction_weight if links else 0.0,
    )


class Overlap:
    """The establishments that two runs share."""

    def __init__(self, sides: Sequence[Side], pairs: Pairs) -> None:
        self._pairs, width = pairs, len(sides[1].cell)
        keys, self._slot = np.unique(
            sides[0].slot[pairs.earlier] * width + sides[1].slot[pairs.later], return_inverse=True
        )
        then, now = sides[0].sums.row[:, keys // width], sides[1].sums.row[:, keys % width]
        rows = sides[0].sums.rows
        self._in_both = Sums(np.where(then == now, now, rows), rows + 1)
        self._stratum, positions = sides[1].values.listed.units.stratum[pairs.later], []
        for side, row in zip(sides, pairs, strict=True):
            position = np.full(len(side.slot), -1)
            position[side.values.listed.sampled] = np.arange(len(side.values.listed.sampled))
            positions.append(position[row])
        self._sampled = np.stack(positions)[:, np.minimum(*positions) >= 0]

    def growth(self, then: Errors, now: Errors) -> float:
        """The median over the units that answered twice; 1 without any."""
        a, b = (each.answers[at] for each, at in zip((then, now), self._sampled, strict=True))
        return float(np.median(b[a * b > 0] / a[a * b > 0])) if (a * b > 0).any() else 1.0

    def variance(self, then: Errors, now: Errors, is_linked: bool, alike: Floats) -> Floats:
        """[row] of the change in the reference. ``alike[row]`` is how far the two models are."""
        persistence, overlap = self._persistence(then, now)
        product = then.deviation[self._pairs.earlier] * now.deviation[self._pairs.later]
        of_unit = persistence[self._stratum]
        by_slot = sum_by(
            self._slot, np.stack([product, of_unit * product]), self._in_both.row.shape[1]
        )
        whole, shared = self._in_both.add_up(by_slot)[:, :-1]
        apart = np.maximum(1 - divide(2 * shared, then.squares + now.squares), 0)
        of_effects = divide(shared, whole, persistence[SMALL]) * alike
        # A rate's error is that of the sample. An area's is in part its true effect, shrunk away.
        of_areas = of_effects * (UNSEEN + (1 - UNSEEN) * overlap)
        if is_linked:
            of_areas += (alike - of_areas) * now.prediction_weight
        a, b = np.sqrt(then.terms[:2]), np.sqrt(now.terms[:2])
        of_model = (
            (a - b) ** 2 + 2 * (1 - np.stack([of_areas, of_effects * overlap])) * a * b
        ).sum(axis=0)
        return np.asarray(
            (1 + 2 * ESTIMATED_VARIANCES) * of_model + apart * (then.terms[3] + now.terms[3])
        )

    def _persistence(self, then: Errors, now: Errors) -> tuple[Floats, float]:
        """[stratum] the correlation of the residuals; and the share of the small sample in both."""
        found, counts, sizes = np.zeros((3, 2))
        for stratum in (SMALL, LARGE):
            whole = then.residuals[stratum], now.residuals[stratum]
            a, b = (own.take(at) for own, at in zip(whole, self._sampled, strict=True))
            found[stratum] = residual_correlation(a, b)
            counts[stratum] = np.count_nonzero(a.weight * b.weight)
            sizes[stratum] = np.sqrt(np.prod([np.count_nonzero(each.weight) for each in whole]))
        own = counts / (counts + FROM_OTHER)
        return own * found + (1 - own) * found[::-1], float(divide(counts, sizes)[SMALL])
