"""The Prasad-Rao terms of any weighted sum.

For one fit, whose units in district d have the weighted count R_d and employment X_d:

    a  = sum_d ((R_d, X_d) - R_d gamma_d (1, xbar_d))
    g1 = sum_d R_d^2 (1 - gamma_d) sv           g2 = a' Phi a
    g3 = sum_d R_d^2 c_d h / (c_d sv + se)^3    g4 = se sum(weight^2 x)

Fits are independent, so their terms add.
"""

from typing import TYPE_CHECKING

import numpy as np

from industrial_sae.estimation.data.names import LARGE
from industrial_sae.estimation.data.sums import Sums
from industrial_sae.estimation.data.survey import Units
from industrial_sae.estimation.published.models import Models
from industrial_sae.estimation.published.prediction import NO_SLOT
from industrial_sae.support.compiled import kernel
from industrial_sae.support.types import Floats, Integers

if TYPE_CHECKING:
    from industrial_sae.estimation.published.steps import Published


def prasad_rao(own: "Published", variable: int, units: Units, weight: Floats, sums: Sums) -> Floats:
    layout, settings = own.survey.layout, own.settings
    block = fit_of = own.fit_of(variable, units)
    if settings.aggregate_error == "independent":  # each subclass and province stands alone
        block = block * len(layout.subclasses) + layout.cell_subclass[units.cell]
        block = block * len(layout.provinces) + layout.cell_province[units.cell]
    district = block * len(layout.districts) + layout.cell_district[units.cell]
    order = np.argsort(district, kind="stable")
    slot = own.slot_of(variable, units)[order]
    count, x = (weight * units.number)[order], (weight * units.x)[order]
    loads, sums = np.zeros((4, len(order))), sums.of(order)
    _loads(own.models, fit_of[order], slot, count, x, loads)
    sources = np.repeat([district[order], block[order]], 2, axis=0)
    g1, g3, of_level, of_slope = sums.variance(sources, loads)
    noisy = (units.stratum == LARGE) | (settings.prediction == "predictive")
    g4 = sums.add_up((noisy * own.models.fits["se"][fit_of] * weight**2 * units.x)[order])
    return np.stack([g1, of_level + of_slope, g3, g4])


@kernel
def _loads(
    models: Models, fit_of: Integers, slot_of: Integers, count: Floats, x: Floats, loads: Floats
) -> None:
    """The roots of an entry's g1 and g3, and of its g2 from the level and from the slope."""
    for at in range(len(x)):
        fit, shrinkage, pull = models.fits[fit_of[at]], 1.0, 0.0  # 1 - gamma, and gamma xbar
        if slot_of[at] != NO_SLOT:
            slot = models.sums.slot[slot_of[at]]
            scale = slot["c"] * fit["sv"] + fit["se"]
            shrinkage = fit["se"] / scale
            pull = slot["c"] * fit["sv"] / scale * (slot["x_mean"] - fit["centre"])
            loads[1, at] = count[at] * np.sqrt(slot["c"] * max(fit["h"], 0.0) / scale**3)
        loads[0, at] = count[at] * np.sqrt(shrinkage * fit["sv"])
        loads[2, at] = count[at] * shrinkage * np.sqrt(fit["var_level"])
        loads[3, at] = (x[at] - count[at] * (fit["centre"] + pull)) * np.sqrt(fit["var_slope"])
