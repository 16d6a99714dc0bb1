"""What the previous period's run knew of this period's establishments."""

from typing import NamedTuple

from industrial_sae.estimation.survey import Units
from industrial_sae.support.types import Floats, Integers


class Known(NamedTuple):
    """[entry] units whose own level was known: they answered then, or in an earlier period."""

    row: Integers  # of the directory
    value: Floats
    usual: Floats  # the prediction for such a unit, had nothing been known of this one
    share: Floats  # of its variance that the value accounts for: 1 for an answer
    grown: Floats  # its employment now, over that then


class Past(NamedTuple):
    """Of one variable."""

    units: Units  # the directory's rows
    sampled: Integers  # [n] each sampled unit's row
    rate: Floats  # [row] the prediction then, over the unit's size; NaN for a birth or a move
    known: Known
