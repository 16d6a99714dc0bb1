"""A size measure for millions of establishments, in one pass. measure.py has its plain form."""

from collections.abc import Sequence

import numpy as np

from industrial_sae.estimation.data.measure import KINDS, Covariate, Measure
from industrial_sae.estimation.data.names import LARGE
from industrial_sae.estimation.data.sizes import BANDS, NEGATIVE, TOPS, UNKNOWN, Classes
from industrial_sae.estimation.data.survey import Units
from industrial_sae.support.compiled import kernel
from industrial_sae.support.types import Floats


def sized_by(
    measure: Measure, units: Units, covariates: Sequence[Covariate], largest_small: float
) -> Units:
    """Single units with this measure in their employment's place, if it has any terms."""
    if not measure.terms:
        return units
    coefficients = {(term.covariate, term.kind): term.coefficient for term in measure.terms}
    of_employment = sum(coefficients.get((None, kind), 0.0) for kind in ("employment", "floor"))
    x, signs = of_employment * units.x, np.zeros(len(units.x), np.int8)
    for covariate in measure.used(covariates):
        by_kind = np.array([coefficients.get((covariate.name, kind), 0.0) for kind in KINDS])
        limits = measure.usual, measure.low
        _add_covariate(covariate.value, covariate.typical, units.stratum, by_kind, limits, x, signs)
    _classify(coefficients.get((None, "establishment"), 0.0), TOPS * largest_small, x, signs)
    return units._replace(size=signs, x=x)


@kernel
def _add_covariate(
    values: Floats,
    typicals: Floats,
    stratum: Classes,
    by_kind: Floats,
    limits: tuple[float, float],
    x: Floats,
    signs: Classes,
) -> None:
    """``signs`` gets the bit 1 for a positive value that is not low, and 2 for a negative one."""
    of_value, of_excess, of_negative, of_blank, of_zero, of_low = by_kind
    for unit in range(len(x)):
        value, typical, is_large = values[unit], typicals[unit], stratum[unit] == LARGE
        if np.isnan(value):
            x[unit] += of_blank * typical
        elif value < 0:
            x[unit] -= of_negative * value
            signs[unit] |= 2
        else:
            usual = min(value, limits[0] * typical)
            x[unit] += of_value * usual + of_excess * (value - usual)
            if value <= limits[1] * typical * is_large:
                x[unit] += (of_low if is_large else of_zero) * typical
            else:
                signs[unit] |= 1


@kernel
def _classify(constant: float, tops: Floats, x: Floats, signs: Classes) -> None:
    """Adds the constant, and writes each unit's size class over its signs."""
    for unit in range(len(x)):
        x[unit] += constant
        size = BANDS * (NEGATIVE if signs[unit] >= 2 else UNKNOWN * (signs[unit] == 0))
        for top in tops:
            size += x[unit] > top
        signs[unit] = size
