"""Carry the previous period into this one's predictions, as far as its answers bear that out.

    usual = model + prediction_weight (prediction_growth * rate then * size now - model)
    value = usual + answer_weight (answer_growth * value then * (its growth)^power - usual)

The second line is for units whose own level was known. prediction_growth keeps the sum of the
model's predictions, so the level is this period's, and an old error shrinks in each period.
"""

from industrial_sae.estimation.data.names import LARGE, SMALL
from industrial_sae.estimation.data.survey import Survey
from industrial_sae.estimation.frozen.link.answers import ANSWER_PRIOR, carry_answers
from industrial_sae.estimation.frozen.link.predictions import blend_predictions
from industrial_sae.estimation.frozen.link.state import Linking
from industrial_sae.estimation.frozen.predictor import FirstModel
from industrial_sae.estimation.previous.predictor import Carry, LinkFit


def fit_link(survey: Survey, reference: FirstModel) -> LinkFit:
    """For a survey of one variable that has a past."""
    work, prior, carries = Linking(survey, reference), ANSWER_PRIOR[0], list[Carry]()
    for stratum in (LARGE, SMALL):  # the large units' weight is the small ones' prior
        weight, growth = blend_predictions(work, stratum)
        carries.insert(0, carry_answers(work, stratum, weight, growth, prior))
        prior = carries[0].answer_weight
    scale = reference.scale(work.units.take(work.link.known_row))
    return LinkFit(work.link, carries, work.usual, work.share, scale)
