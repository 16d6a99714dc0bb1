"""The answers behind one fit, and the hierarchies that its factors range over."""

from typing import NamedTuple

import numpy as np

from industrial_sae.estimation.data.layout import Layout
from industrial_sae.estimation.hierarchies import (
    Hierarchy,
    area_hierarchy,
    hierarchy,
    rate_hierarchy,
)
from industrial_sae.support.types import Floats, Integers


class Trees(NamedTuple):
    """The hierarchies of one stratum's rates and area factors."""

    rates: Hierarchy
    areas: Hierarchy
    area_of_cell: Integers  # [C] its leaf


def trees_of(layout: Layout) -> tuple[Trees, Trees]:
    """The small units' areas go down to the cell, and the large ones' to the district."""
    rates = rate_hierarchy(layout.activity_tree)
    districts = hierarchy(len(layout.districts), layout.district_province)
    return (
        Trees(rates, area_hierarchy(layout, layout.activity_tree), np.arange(layout.cells)),
        Trees(rates, districts, layout.cell_district),
    )


class Members(NamedTuple):
    """By answer."""

    position: Integers  # in the sample
    y: Floats
    x: Floats
    size: Integers  # the class of x
    band: Integers  # of employment
    cell: Integers
    subclass: Integers
    district: Integers
    division: Integers
    standing: Floats  # how many unobserved units it stands for
