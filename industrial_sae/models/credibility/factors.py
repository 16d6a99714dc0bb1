"""The model of a variable's gains, or of its losses, which fits each factor given the others.

    fitted = x * size(class) * borrowed(subclass, district) * rate(subclass) * area(cell)

See "The fit" in docs/methods/recommended.md.
"""

from typing import NamedTuple

import numpy as np

from industrial_sae.models.credibility import constants
from industrial_sae.models.credibility.members import Members
from industrial_sae.models.credibility.smoothing import (
    Graduated,
    Shrinkage,
    graduate,
    graduated,
    shrink,
)
from industrial_sae.support.arrays import median
from industrial_sae.support.compiled import kernel
from industrial_sae.support.types import Floats
from industrial_sae.survey.hierarchies import Trees
from industrial_sae.survey.layout import Layout
from industrial_sae.survey.names import TINY

UNIFORM_PRECISION = 12  # one over the variance of a number that may be anywhere from 0 to 1


class Tuning(NamedTuple):
    """The constants that a round needs, passed to the kernels because a study may vary them."""

    huber: float
    neighbours: float
    siblings: float


class Borrowing(NamedTuple):
    """What the small units' fit takes from the large units': their factors, to two powers."""

    by_subclass: Floats  # the logs of those factors, about their mean here; empty without any
    by_district: Floats
    power: Floats  # [2] from 0 to 1
    error: float  # the mean variance of the districts' logs
    variance: float  # between those logs


class ByAnswer(NamedTuple):
    """One part's factors, fitted value and weights for each answer."""

    borrowed: Floats
    rate: Floats
    area: Floats
    fitted: Floats
    freedom: Floats  # 1 less its leverage
    precision: Floats  # its weight in the rates and the area factors
    class_weight: Floats  # its weight in the size factors
    relative: Floats  # its value as cut, over x, its size factor and what it borrows


class PartFit(NamedTuple):
    """The factors of the gains (sign 1) or of the losses (sign -1), which each round refits."""

    sign: int
    trees: Trees
    by_class: Graduated
    size: Floats  # each class's factor, which carries the variable's unit
    rates: Shrinkage
    areas: Shrinkage
    borrowing: Borrowing
    answers: ByAnswer

    @classmethod
    def start(
        cls, sign: int, trees: Trees, members: Members, lender: "PartFit | None"
    ) -> "PartFit":
        """Start from each class's mean of the capped values for each unit of x."""
        per_x = np.maximum(sign * members.y, 0) / members.x
        capped = np.minimum(per_x, constants.HUBER * median(per_x[per_x > 0]))
        by_class = graduated(members.size, np.ones(len(per_x)), capped)
        size = np.maximum(by_class.mean, TINY * by_class.mean.max())
        rates = Shrinkage.start(trees.rates, members.subclass, separate_levels=1)
        areas = Shrinkage.start(trees.areas, trees.area_of_cell[members.cell], separate_levels=2)
        borrowing = Borrowing(np.zeros(0), np.zeros(0), np.zeros(2), 0.0, 0.0)
        if lender:
            by_subclass, by_district = np.log(lender.rate), np.log(lender.area)
            by_subclass -= by_subclass[members.subclass].mean()
            by_district -= by_district[members.district].mean()
            error = lender.areas.nodes.variance[lender.trees.areas.leaves].mean()
            borrowing = Borrowing(
                by_subclass, by_district, np.zeros(2), float(error), float(by_district.var())
            )
        answers = ByAnswer(*np.ones((len(ByAnswer._fields), len(per_x))))
        answers.fitted[:] = members.x * size[members.size]
        return cls(sign, trees, by_class, size, rates, areas, borrowing, answers)

    @property
    def rate(self) -> Floats:
        """Each subclass's own factor."""
        return self.rates.nodes.factor[self.trees.rates.leaves]

    @property
    def area(self) -> Floats:
        """Each leaf's own area factor."""
        return self.areas.nodes.factor[self.trees.areas.leaves]

    @property
    def lent(self) -> list[Floats]:
        """The logs of the large units' factors, by subclass and by district; or none."""
        return list(self.borrowing[:2]) if len(self.borrowing.by_subclass) else []

    def with_borrowed(self, layout: Layout) -> tuple[Floats, Floats]:
        """Return the rates and the area factors, each times what it borrows."""
        if not self.lent:
            return self.rate, self.area
        by_subclass, by_district, power, *_ = self.borrowing
        of_district = np.exp(power[1] * by_district)[layout.cell_district]
        return self.rate * np.exp(power[0] * by_subclass), self.area * of_district


@kernel
def refit_part(
    part: PartFit, members: Members, weight: Floats, limited: Floats, tuning: Tuning
) -> None:
    """Refit each factor once to the winsorised values, given the part's weights."""
    borrowed, rate, area, fitted, freedom, precision, class_weight, relative = part.answers
    units, values = range(len(weight)), np.empty(len(weight))

    # The size classes.
    filled = all_precision = 0.0
    for unit in units:
        # The cut may take a lone loss past zero, but its part must keep a trace of it.
        trace = TINY * max(part.sign * members.y[unit], 0.0)
        relative[unit] = max(part.sign * limited[unit], trace) / members.x[unit]
        values[unit] = relative[unit] / (borrowed[unit] * rate[unit] * area[unit])
        filled += weight[unit] * (limited[unit] != 0)
        all_precision += precision[unit]
    graduate(members.size, class_weight, values, 0.0, tuning.neighbours, part.by_class)
    largest = 0.0
    for mean in part.by_class.mean:
        largest = max(largest, mean)
    for at, mean in enumerate(part.by_class.mean):
        part.size[at] = max(mean, TINY * largest)
    for unit in units:
        relative[unit] /= part.size[np.uint64(members.size[unit])]

    # What is borrowed, and the priors of the variances between siblings.
    for priors in (part.rates.prior, part.areas.prior):
        for at in range(len(priors)):
            priors[at] = filled / all_precision / tuning.siblings
    if len(part.borrowing.by_subclass):
        _refit_powers(part.borrowing, members, weight, part.answers)
        # Districts that differ among the large units may differ here by what was not borrowed.
        not_borrowed = (1 - part.borrowing.power[1]) ** 2 * part.borrowing.variance
        part.areas.prior[1] += part.borrowing.error + not_borrowed

    # The rates given the area factors, and then those given the rates.
    for fit, factor, other in ((part.rates, rate, area), (part.areas, area, rate)):
        for unit in units:
            values[unit] = relative[unit] / other[unit]
        shrink(fit, values, precision)
        value, per_root = fit.nodes.value, 1 / fit.nodes.value[0]
        for unit in units:
            factor[unit] = value[np.uint64(fit.node[unit])] * per_root

    response, size_of, x = part.by_class.response, members.size, members.x
    rate_variance, rate_node = part.rates.nodes.whole_variance, part.rates.node
    area_variance, area_node = part.areas.nodes.whole_variance, part.areas.node
    for unit in units:
        size = np.uint64(size_of[unit])
        fitted[unit] = x[unit] * part.size[size] * borrowed[unit] * rate[unit] * area[unit]
        freedom[unit] = (
            (1 - class_weight[unit] * response[size, size])
            * (1 - precision[unit] * rate_variance[np.uint64(rate_node[unit])])
            * (1 - precision[unit] * area_variance[np.uint64(area_node[unit])])
        )


@kernel
def _refit_powers(
    borrowing: Borrowing, members: Members, weight: Floats, answers: ByAnswer
) -> None:
    """Take a scoring step for the two powers, and divide ``relative`` by what is then borrowed."""
    by_subclass, by_district, power, _, _ = borrowing
    borrowed, relative, precision = answers.borrowed, answers.relative, answers.precision
    # Weighted sums and products of the two logs, a and b, and of the relative values r.
    n = a = b = r = aa = ab = bb = ar = br = rr = all_weight = 0.0
    for unit in range(len(weight)):
        log_a = by_subclass[np.uint64(members.subclass[unit])]
        log_b = by_district[np.uint64(members.district[unit])]
        p, value = precision[unit], relative[unit] / borrowed[unit]
        n, a, b, r = n + p, a + p * log_a, b + p * log_b, r + p * value
        aa, ab, bb = aa + p * log_a * log_a, ab + p * log_a * log_b, bb + p * log_b * log_b
        ar, br, rr = ar + p * log_a * value, br + p * log_b * value, rr + p * value * value
        all_weight += weight[unit]
    # The residuals are the relative values over their mean, less 1. They still hold the units'
    # own rates and areas, so they may scatter more than their precisions say.
    mean = r / n
    scatter = max((rr - r * mean) / (mean * mean) / all_weight, 1.0)
    score_a = (ar - a * mean) / scatter / mean - UNIFORM_PRECISION * (power[0] - 0.5)
    score_b = (br - b * mean) / scatter / mean - UNIFORM_PRECISION * (power[1] - 0.5)
    aa = (1 + 1e-9) * (aa - a * a / n) / scatter + UNIFORM_PRECISION
    bb = (1 + 1e-9) * (bb - b * b / n) / scatter + UNIFORM_PRECISION
    ab = (ab - a * b / n) / scatter
    determinant = aa * bb - ab * ab
    power[0] = min(max(power[0] + (bb * score_a - ab * score_b) / determinant, 0.0), 1.0)
    power[1] = min(max(power[1] + (aa * score_b - ab * score_a) / determinant, 0.0), 1.0)

    of_subclass, of_district = np.empty(len(by_subclass)), np.empty(len(by_district))
    for factors, logs, exponent in (
        (of_subclass, by_subclass, power[0]),
        (of_district, by_district, power[1]),
    ):
        for at in range(len(logs)):
            factors[at] = np.exp(exponent * logs[at])
    for unit in range(len(weight)):
        subclass, district = np.uint64(members.subclass[unit]), np.uint64(members.district[unit])
        borrowed[unit] = of_subclass[subclass] * of_district[district]
        relative[unit] /= borrowed[unit]
