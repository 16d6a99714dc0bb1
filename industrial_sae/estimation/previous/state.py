"""This period's fit by row of the directory, which both steps of a link work on."""

from typing import NamedTuple

import numpy as np

from industrial_sae.estimation.data.survey import Past, Units
from industrial_sae.estimation.recommended.reference import Reference
from industrial_sae.support.types import Floats, Integers


class Rows(NamedTuple):
    """Some of the directory's rows, as this period's fit sees them."""

    answer: Floats  # NaN unless it is valid
    model: Floats  # without its own answer
    scale: Floats
    deviation: Floats


class Linking:
    """The arrays of a Link, while each stratum is filled in."""

    def __init__(self, reference: Reference, variable: int, past: Past) -> None:
        self.reference, self.variable, self.past = reference, variable, past
        survey, count = reference.survey, len(past.units.x)
        self.sign, valid = int(survey.sign[variable]), survey.sample.valid[variable]
        self.model, self.usual = left_out(reference, variable, past.units, past.sampled)
        self.answer = np.full(count, np.nan)
        self.answer[past.sampled[valid]] = survey.sample.values[variable, valid]
        self.valid = np.sort(past.sampled[valid])
        self.keep, self.doubt = np.ones(count), np.ones(count)
        self.add, self.share = np.zeros(count), np.zeros(count)

    def rows(self, row: Integers) -> Rows:
        own, reference = self.past.units.take(row), self.reference
        scale = reference.scale(self.variable, own)
        deviation = reference.deviation(self.variable, own)
        return Rows(self.answer[row], self.usual[row], scale, deviation)


def left_out(
    reference: Reference, variable: int, units: Units, sampled: Integers
) -> tuple[Floats, Floats]:
    """[row] the predictions; and nearly what they would be, each without the unit's own answer."""
    model, survey = reference.predict(variable, units), reference.survey
    alone = model.copy()
    for stratum, fit in enumerate(reference.fits[variable]):
        if fit:
            own = survey.sample.large[fit.members] == stratum
            row = sampled[fit.members[own]]
            alone[row] = signed(model[row] - fit.pull[own], int(survey.sign[variable]))
    return model, alone


def signed(values: Floats, sign: int) -> Floats:
    return sign * np.maximum(sign * values, 0) if sign else values
