"""This period's fit by row of the directory, which both steps of a link work on."""

from typing import NamedTuple

import numpy as np

from industrial_sae.estimation.data.survey import Survey
from industrial_sae.estimation.frozen.predictor import FirstModel
from industrial_sae.estimation.previous.predictor import Link
from industrial_sae.support.types import Floats, Integers


class Rows(NamedTuple):
    """Some of the directory's rows, as this period's fit sees them."""

    answer: Floats  # NaN unless it is valid
    model: Floats  # without its own answer
    scale: Floats
    deviation: Floats


class Linking:
    """A link, while each stratum is filled in."""

    def __init__(self, survey: Survey, reference: FirstModel) -> None:
        assert survey.past
        self.survey, self.reference, self.past = survey, reference, survey.past
        self.units, sampled = survey.directory.entries, survey.sample.entry
        self.sign, valid = int(survey.sign[0]), survey.sample.valid[0]
        self.model, self.usual = left_out(survey, reference)
        self.answer = np.full(len(self.model), np.nan)
        self.answer[sampled[valid]] = survey.sample.values[0, valid]
        self.valid = np.sort(sampled[valid])
        known = self.past.known.row
        self.link = Link(
            sign=self.sign,
            prediction_weight=np.zeros(2),
            growth=np.zeros((2, survey.layout.cells)),
            level=np.zeros(2),
            answer_weight=np.zeros(2),
            known_row=known,
            carried=np.zeros(len(known)),
            doubt=np.ones(len(known)),
            factor=np.ones(2),
        )
        self.share = np.zeros(len(known))

    def rows(self, row: Integers) -> Rows:
        """The answers and the model for some rows of the directory."""
        units = self.units.take(row)
        scale, deviation = self.reference.scale(units), self.reference.deviation(units)
        return Rows(self.answer[row], self.usual[row], scale, deviation)


def left_out(survey: Survey, reference: FirstModel) -> tuple[Floats, Floats]:
    """Each row's prediction; and nearly what it would be without the unit's own answer."""
    model = reference.predict(survey.directory.entries)
    alone = model.copy()
    for stratum, fit in enumerate(reference.strata):
        if fit:
            in_stratum = survey.sample.large[fit.members] == stratum
            row = survey.sample.entry[fit.members[in_stratum]]
            alone[row] = signed(model[row] - fit.pull[in_stratum], int(survey.sign[0]))
    return model, alone


def signed(values: Floats, sign: int) -> Floats:
    """The values, with those of the wrong sign at zero."""
    return sign * np.maximum(sign * values, 0) if sign else values
