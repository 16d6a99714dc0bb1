"""Carry the previous period into this one's predictions, as far as its answers bear that out.

    usual = model + prediction_weight (prediction_growth * rate then * size now - model)
    value = usual + answer_weight (answer_growth * value then * (its growth)^power - usual)

The second line is for units whose own level was known. prediction_growth keeps the sum of the
model's predictions, so the level is this period's, and an old error shrinks in each period.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from industrial_sae.estimation.data.names import LARGE, SMALL
from industrial_sae.estimation.data.survey import Past, Units
from industrial_sae.estimation.previous.answers import ANSWER_PRIOR, Carry, carry_answers
from industrial_sae.estimation.previous.predictions import blend_predictions
from industrial_sae.estimation.previous.state import Linking
from industrial_sae.estimation.recommended.reference import Reference
from industrial_sae.support.compiled import kernel
from industrial_sae.support.types import Floats


class Link(NamedTuple):
    """[row] of the directory. A unit's value is ``keep`` times its model's, plus ``add``."""

    carries: list[Carry]
    units: Units
    keep: Floats
    add: Floats
    exposed: Units  # each one's size, scaled to the error that it still has; 0 if it is observed
    usual: Floats  # the reference's, without the unit's own answers
    share: Floats  # as in Known, of the values that result

    def by_cell(self, predict: Callable[[Units], Floats], cells: int) -> Floats:
        """[stratum, C] what it adds to a model's predictions."""
        found = np.zeros((2, cells))
        if self.exposed.x.any():  # a census has no model
            _add_by_cell(self.units, self.keep, self.add, predict(self.units), found)
        return found


def fit_link(reference: Reference, variable: int, past: Past) -> Link:
    work, prior, carries = Linking(reference, variable, past), ANSWER_PRIOR[0], list[Carry]()
    for stratum in (LARGE, SMALL):  # the large units' weight is the small ones' prior
        weight, growth = blend_predictions(work, stratum)
        carries.insert(0, carry_answers(work, stratum, weight, growth, prior))
        prior = carries[0].answer_weight
    observed = past.sampled[~np.isnan(reference.survey.sample.values[variable])]
    work.keep[observed], work.add[observed], work.doubt[observed] = 1, 0, 0
    x = np.multiply(work.doubt, past.units.x, out=work.doubt)
    exposed = past.units._replace(x=x, squares=x * x)
    return Link(carries, past.units, work.keep, work.add, exposed, work.usual, work.share)


@kernel
def _add_by_cell(units: Units, keep: Floats, add: Floats, model: Floats, sums: Floats) -> None:
    for unit in range(len(model)):
        sums[units.stratum[unit], units.cell[unit]] += (keep[unit] - 1) * model[unit] + add[unit]
