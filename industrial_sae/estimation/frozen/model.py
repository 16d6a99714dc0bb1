"""The robust model of one variable in one stratum, across all activities.

    y = x size(class) rate(subclass) area(cell) (1 + e),    var(e) = dispersion(class, division)

The largest residuals are cut back before each round of fitting, and what such outliers add on
average is put back, by dispersion. A variable with losses is the difference of two such models.
Small units start from the large ones' rates and district factors, as far as those serve them.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from industrial_sae.estimation.data.layout import Layout
from industrial_sae.estimation.data.sizes import BANDS, SIZE_CLASSES
from industrial_sae.estimation.frozen.tail import Tail
from industrial_sae.estimation.hierarchies import (
    Hierarchy,
    area_hierarchy,
    hierarchy,
    rate_hierarchy,
)
from industrial_sae.estimation.pooled.credibility import Shrunk
from industrial_sae.estimation.pooled.factors import AREA, RATE
from industrial_sae.support.types import Floats, Integers

OUTLIER = 20  # times its fitted value: an answer worth checking
FURTHEST = 20.0  # a borrowed factor, or its inverse


class Frame(NamedTuple):
    """What a stratum's factors range over."""

    trees: list[Hierarchy]  # [factor]
    area_of_cell: Integers  # [C] its leaf
    division: Integers  # [S]
    divisions: Hierarchy


class Borrowed(NamedTuple):
    """The large units' factors, as far as they serve the small ones."""

    factors: Floats  # of the large units, over their mean
    power: float

    @property
    def value(self) -> Floats:
        """The factors to their power."""
        return np.asarray(self.factors**self.power)


class FirstPart(NamedTuple):
    """The model of a variable's gains (sign 1) or of its losses (sign -1)."""

    sign: int
    factors: list[Shrunk]
    borrowed: tuple[Borrowed, ...]  # by subclass, and by district
    precision: Floats  # [unit]
    ratio: Floats  # [unit] its value, cut back, over the fitted one


@dataclass(frozen=True)
class FirstFit:
    """One variable's model in one stratum."""

    frame: Frame
    members: Integers  # [unit] position in the sample
    times: Floats  # [unit] an outlier's value over its expected size; 0 for the others
    residual: Floats  # [unit] in standard deviations
    weight: Floats  # [unit] that deviation, capped
    pull: Floats  # [unit] how far its own answer moved its prediction
    parts: list[FirstPart]
    by_cell: Floats  # [part, C] rate times area factor, what is borrowed, and division_allowance
    size: Floats  # [part, class]
    allowance: Floats  # [part, class] for the outliers, and so that the residuals sum to zero
    division_allowance: Floats  # [part, division] over that
    dispersion: Floats  # [class]
    division_dispersion: Floats  # [division] over that
    tails: dict[int, Tail]  # by sign
    level_variance: float  # relative, of the overall level
    zeros: float  # their share of the values
    widening: float  # of variances that few units gave

    def relative_factors(self, sign: int) -> list[Floats]:
        """That part's rates and area factors over their means; empty if there is no such part."""
        relative = [
            part.factors[which].value[self.frame.trees[which].leaves] / part.factors[which].value[0]
            for part in self.parts
            if part.sign == sign
            for which in (RATE, AREA)
        ]
        return [np.clip(factors, 1 / FURTHEST, FURTHEST) for factors in relative]


Strata = tuple[FirstFit | None, FirstFit | None]


def frames_of(layout: Layout) -> tuple[Frame, Frame]:
    """For the small units, and for the large ones."""
    return layout.derived(_frames)


def _frames(layout: Layout) -> tuple[Frame, Frame]:
    tree, division = layout.activity_tree, layout.division
    shared = [hierarchy(SIZE_CLASSES, np.arange(SIZE_CLASSES) // BANDS), rate_hierarchy(tree)]
    districts = hierarchy(len(layout.districts), layout.district_province)
    divisions = hierarchy(division.max() + 1)
    return (
        Frame(
            [*shared, area_hierarchy(layout, tree)], np.arange(layout.cells), division, divisions
        ),
        Frame([*shared, districts], layout.cell_district, division, divisions),
    )
