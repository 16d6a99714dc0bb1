"""The model of a variable's gains, or of its losses: each factor in turn, given the others.

fitted = x * size(class) * borrowed(subclass, district) * rate(subclass) * area(cell)
"""

import numpy as np

from industrial_sae.models.credibility import constants
from industrial_sae.models.credibility.members import Members, Trees
from industrial_sae.models.credibility.smoothing import Shrinking, graduated
from industrial_sae.models.credibility.trimming import TINY
from industrial_sae.support.arrays import cross_products
from industrial_sae.support.types import Floats
from industrial_sae.survey.layout import Layout

UNIFORM_PRECISION = 12  # one over the variance of a number that may be anywhere from 0 to 1


class PartFit:
    """While the rounds go on, and afterwards for the run's tables."""

    def __init__(self, sign: int, trees: Trees, members: Members, lender: "PartFit | None") -> None:
        """It starts from each class's mean of the capped values for each unit of x."""
        self.sign, self.trees, self._members = sign, trees, members
        per_x = np.maximum(sign * members.y, 0) / members.x
        self._trace = TINY * per_x * members.x
        capped = np.minimum(per_x, constants.HUBER * np.median(per_x[per_x > 0]))
        self.by_class = graduated(members.size, np.ones(len(per_x)), capped)
        self.rates = Shrinking(trees.rates, members.subclass, own_levels=1)
        self.areas = Shrinking(trees.areas, trees.area_of_cell[members.cell], own_levels=2)
        # The logs of the large units' factors, by subclass and by district, about their mean here.
        self.lent: list[Floats] = []
        self.power = np.zeros(2)
        if lender:
            places = members.subclass, members.district
            for factor, place in zip((lender.rate, lender.area), places, strict=True):
                self.lent.append(np.log(factor) - np.log(factor)[place].mean())
            self._lent_error = lender.areas.nodes.variance[lender.trees.areas.leaves].mean()
            # By answer: 1, the two logs, and a row for its residual.
            logs = (own[at] for own, at in zip(self.lent, places, strict=True))
            self._regressors = np.stack([np.ones(len(per_x)), *logs, per_x])
            self._lent_variance = self.lent[1].var()
        self._borrowed = self._rate = self._area = self.freedom = np.ones(len(per_x))
        self.precision = self.class_weight = self.freedom
        self.prior = 1.0  # of the variance between siblings
        self.fitted = members.x * self.size[members.size]

    @property
    def size(self) -> Floats:
        """Each class's factor, which carries the variable's unit."""
        return np.maximum(self.by_class.mean, TINY * self.by_class.mean.max())

    @property
    def rate(self) -> Floats:
        """Each subclass's own factor."""
        return self.rates.nodes.factor[self.trees.rates.leaves]

    @property
    def area(self) -> Floats:
        """Each leaf's own area factor."""
        return self.areas.nodes.factor[self.trees.areas.leaves]

    @property
    def borrowed(self) -> list[Floats]:
        """The large units' factors to their powers, by subclass and by district; or none."""
        return [np.exp(power * logs) for power, logs in zip(self.power, self.lent, strict=False)]

    def with_borrowed(self, layout: Layout) -> tuple[Floats, Floats]:
        """The rates and the area factors, each times what it borrows."""
        if not self.lent:
            return self.rate, self.area
        of_subclass, of_district = self.borrowed
        return self.rate * of_subclass, self.area * of_district[layout.cell_district]

    def refit(
        self, limited: Floats, weight: Floats, class_weight: Floats, precision: Floats
    ) -> None:
        """One round, on the values that were cut back.

        The classes are graduated by ``class_weight``, and the rest is fitted by ``precision``.
        """
        members, self.precision, self.class_weight = self._members, precision, class_weight
        # The cut may take a lone loss past zero, but its part must keep a trace of it.
        per_x = np.maximum(self.sign * limited, self._trace) / members.x
        others = self._rate * self._area
        self.by_class = graduated(members.size, class_weight, per_x / (self._borrowed * others))
        size = self.size[members.size]
        relative = per_x / size
        if self.lent:
            self._borrow(relative / self._borrowed, weight)
            relative /= self._borrowed

        one_unit = (weight * (limited != 0)).sum() / precision.sum()
        self.prior = float(one_unit / constants.SIBLINGS)
        self._rate = self.rates.refit(relative / self._area, precision, self.prior)
        self._area = self.areas.refit(relative / self._rate, precision, self._prior_of_areas())
        self.fitted = members.x * size * self._borrowed * self._rate * self._area
        self.freedom = 1 - class_weight * self.by_class.leverage[members.size]
        for factor in (self.rates, self.areas):
            self.freedom *= 1 - precision * factor.nodes.whole_variance[factor.node]

    def _prior_of_areas(self) -> Floats:
        """For provinces, districts and the levels below.

        Districts that differ among the large units may differ here by what was not borrowed.
        """
        prior = np.full(len(self.areas.tau2), self.prior)
        if self.lent:
            prior[1] += self._lent_error + (1 - self.power[1]) ** 2 * self._lent_variance
        return prior

    def _borrow(self, relative: Floats, weight: Floats) -> None:
        """A scoring step for the two powers, each of which may be anywhere from 0 to 1."""
        self._regressors[-1] = relative
        sums = cross_products(self._regressors, self.precision)
        # The residuals are the relative values over their mean, less 1.
        mean, about_means = (
            sums[0, -1] / sums[0, 0],
            sums[1:, 1:] - np.outer(sums[0, 1:], sums[0, 1:]) / sums[0, 0],
        )
        # They still hold the units' own rates and areas, so they may scatter more.
        about_means /= max(about_means[-1, -1] / mean**2 / weight.sum(), 1)
        score = about_means[:2, -1] / mean - UNIFORM_PRECISION * (self.power - 0.5)
        information = about_means[:2, :2]
        information += np.diag(UNIFORM_PRECISION + 1e-9 * information.diagonal())
        self.power = np.clip(self.power + np.linalg.solve(information, score), 0, 1)
        of_subclass, of_district = self.borrowed
        self._borrowed = of_subclass[self._members.subclass] * of_district[self._members.district]
