"""What the models across activities share as estimators: overrides, and an error with a bias."""

from dataclasses import dataclass, replace

from industrial_sae.estimation.data.names import SMALL
from industrial_sae.estimation.data.sums import Sums
from industrial_sae.estimation.data.survey import NOT_FORCED, Units
from industrial_sae.estimation.predictor import Predictor
from industrial_sae.estimation.published.steps import Published
from industrial_sae.support.types import Flags, Floats


@dataclass(frozen=True)
class Overridden(Predictor):
    """A model across activities, with some subclasses' small units taken back to their own fits.

    Its error is that of an unbiased predictor, and its distance from that.
    """

    model: Predictor
    own_fits: Predictor
    takes_own_fit: Flags  # [C]
    unbiased: Predictor

    def predict(self, units: Units) -> Floats:
        values = self.model.predict(units)
        if self.takes_own_fit.any():
            served = self.takes_own_fit[units.cell] & (units.stratum == SMALL)
            values[served] = self.own_fits.predict(units.take(served))
        return values

    def error_terms(self, units: Units, weight: Floats, sums: Sums) -> Floats:
        terms = self.unbiased.error_terms(units, weight, sums)
        gap = self.predict(units) - self.unbiased.predict(units)
        terms[1] += sums.add_up(weight * gap) ** 2
        return terms


def for_overrides(published: Published) -> Published:
    """The same fits, serving only the subclasses for which the user chose a model or a level."""
    choices = published.survey.choices
    return replace(published, serves=choices.ratio | (choices.digits != NOT_FORCED))


def with_gap(terms: Floats, published: Published, gap: Floats) -> Floats:
    """An unbiased predictor's terms, for one whose cells' predictions lie ``gap`` from it."""
    cells, terms = published.cells, terms.copy()
    terms[1] += published.survey.layout.domains.add_up(cells.kept - cells.observed + gap) ** 2
    return terms
