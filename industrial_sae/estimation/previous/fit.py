"""Carry the previous period into this one's predictions, as far as its answers bear that out.

    usual = model + prediction_weight (prediction_growth * rate then * size now - model)
    value = usual + answer_weight (answer_growth * value then * (its growth)^power - usual)

The second line is for units whose own level was known. prediction_growth keeps the sum of the
model's predictions, so the level is this period's, and an old error shrinks in each period.
"""

from typing import NamedTuple

from industrial_sae.estimation.data.names import LARGE, SMALL
from industrial_sae.estimation.data.survey import Survey
from industrial_sae.estimation.previous.answers import ANSWER_PRIOR, Carry, carry_answers
from industrial_sae.estimation.previous.predictions import blend_predictions
from industrial_sae.estimation.previous.predictor import Link
from industrial_sae.estimation.previous.state import Linking
from industrial_sae.estimation.recommended.model import Strata
from industrial_sae.estimation.recommended.reference import RobustModel
from industrial_sae.support.types import Floats


class LinkFit(NamedTuple):
    """A link, with what the run's tables, its notes and the next period need of its fitting."""

    link: Link
    carries: list[Carry]  # [stratum]
    usual: Floats  # [row] the reference's value, without the unit's own answers
    share: Floats  # [known] as in Known, of the values that result


def fit_link(survey: Survey, reference: RobustModel, fits: Strata) -> LinkFit:
    """For a survey of one variable that has a past."""
    work, prior, carries = Linking(survey, reference, fits), ANSWER_PRIOR[0], list[Carry]()
    for stratum in (LARGE, SMALL):  # the large units' weight is the small ones' prior
        weight, growth = blend_predictions(work, stratum)
        carries.insert(0, carry_answers(work, stratum, weight, growth, prior))
        prior = carries[0].answer_weight
    return LinkFit(work.link, carries, work.usual, work.share)
