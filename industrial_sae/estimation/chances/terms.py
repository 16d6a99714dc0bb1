"""The terms of a logistic regression on what is known of every establishment."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from industrial_sae.estimation.data.design import CERTAIN
from industrial_sae.estimation.data.measure import Covariate
from industrial_sae.estimation.data.names import LARGE
from industrial_sae.estimation.data.sizes import BANDS
from industrial_sae.estimation.data.survey import Known, Units
from industrial_sae.estimation.recommended import constants
from industrial_sae.support.types import Flags, Floats

QUANTILES = (0, 0.2, 0.4, 0.6, 0.8, 0.95, 1)  # of the answers: a curve's two ends, and its bends


class Column(NamedTuple):
    """One term's values, for some establishments."""

    name: str
    values: Floats | Flags
    prior: float  # the standard deviation of its coefficient, before any data


def knots_of(values: Floats) -> Floats:
    """Where a curve in the log of these values starts, bends and ends."""
    sizes = np.abs(values[np.nan_to_num(values) != 0])
    return np.unique(np.quantile(sizes, QUANTILES, method="lower")) if len(sizes) else np.ones(1)


def unit_columns(units: Units, knots: Floats) -> Iterator[Column]:
    """From the directory and the design."""
    yield Column("constant", np.ones(len(units.x)), 2 * constants.VAGUE)
    yield from _curve("employment", units.x, knots)
    yield Column("employment is zero", units.size >= BANDS, constants.VAGUE)
    yield Column("is large", units.stratum == LARGE, constants.VAGUE)
    yield Column("is small, and was taken for sure", units.selection == CERTAIN, constants.VAGUE)


def covariate_columns(covariate: Covariate, knots: Floats) -> Iterator[Column]:
    """A blank or a zero takes the size that is usual for such a unit, and a term of its own."""
    name, value = covariate.name, covariate.value
    size = np.where(np.nan_to_num(value) != 0, np.abs(value), covariate.typical)
    line, *bends = _curve(f"the size of {name}", size, knots)
    yield from (line, *bends)
    yield Column(f"{name} is blank", np.isnan(value), constants.VAGUE)
    yield Column(f"{name} is zero", value == 0, constants.VAGUE)
    yield Column(f"{name} is negative", value < 0, constants.VAGUE)
    yield Column(f"{line.name}, if it is negative", line.values * (value < 0), constants.BEND)


def earlier_answers(known: Known, rows: int) -> Floats:
    """By row: 1 for a yes in the previous period, -1 for a no, and else 0."""
    answers, answered = np.zeros(rows), known.share == 1
    answers[known.row[answered]] = np.where(known.value[answered] != 0, 1, -1)
    return answers


def earlier_columns(answers: Floats) -> Iterator[Column]:
    """From ``earlier_answers``."""
    yield Column("said yes in the previous period", answers > 0, constants.VAGUE)
    yield Column("said no in the previous period", answers < 0, constants.VAGUE)


def _curve(name: str, size: Floats, knots: Floats) -> Iterator[Column]:
    """A line in the log that may bend at each knot, and is flat beyond what the sample has seen."""
    logs, middle = np.log(np.clip(size, knots[0], knots[-1])), knots[len(knots) // 2]
    yield Column(f"log({name} / {middle:.8g})", logs - np.log(middle), constants.VAGUE)
    for knot in knots[1:-1]:
        side, clipped = ("above", np.maximum) if knot >= middle else ("below", np.minimum)
        values = clipped(logs - np.log(knot), 0)
        yield Column(f"log({name} / {knot:.8g}), {side} that", values, constants.BEND)
