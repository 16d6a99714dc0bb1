"""The reference for rows that cut across cells, by groupings that the model does not know.

Each group's weighted residuals give it an effect, shrunk as in the Fay-Herriot model. That moves
the reference, and so shows in the error of any estimate that leaves it out.
"""

import numpy as np

from industrial_sae.estimation.data.sums import Slots
from industrial_sae.estimation.recommended.parameters import StratumModel
from industrial_sae.estimation.recommended.uncertainty import Loads, Uncertainty
from industrial_sae.support.arrays import divide
from industrial_sae.support.types import Floats


def with_groupings(whole: Uncertainty, model: StratumModel, loads: Loads, slots: Slots) -> Loads:
    """Add each grouping's effects and their variance to ``whole``.

    Gives the loads, whose units scatter more where their group is higher.
    """
    members, standardised, weight = model.residuals
    residual, scale = standardised * weight, model.weighted_scale
    sums, amount = slots.sums.of(loads.slot), loads.amounts.sum(axis=0)
    moved = np.zeros(len(amount))
    for grouping in slots.groupings:
        group, count = grouping.of_slot[slots.of_sampled[members]], grouping.of_slot.max() + 1
        size, total = (np.bincount(group, terms, count) for terms in (scale, residual))
        mean = divide(total, size)
        sandwich = np.bincount(group, (residual - mean[group] * scale) ** 2, count)
        precision = divide(size**2, np.maximum(sandwich, np.bincount(group, weight**2, count)))
        effect, variance = _shrunk(mean, precision, model.prior)
        if grouping.kind == "size":  # the model has taken these means, so it has their error
            variance = np.where(precision > 0, divide(np.ones(count), precision), variance)
            variance = np.minimum(variance, model.dispersion.max())
        residual = residual - effect[group] * scale

        of_slot = grouping.of_slot[loads.slot]
        moved += effect[of_slot]
        # The overall level has its own term.
        share = divide(np.bincount(of_slot, amount, count), amount.sum())
        apart = np.maximum((1 - 2 * share) * variance + (share**2 * variance).sum(), 0)
        whole.terms[0] += model.estimated * sums.add_up(amount * np.sqrt(apart)[of_slot]) ** 2
    if len(model.parts) == 1:
        sign = model.parts[0].sign
        moved = sign * np.maximum(sign * moved, -1)
    whole.expected[:] += sums.add_up(moved * amount)
    times = np.maximum(1 + np.abs(moved) if len(model.parts) > 1 else 1 + sign * moved, 1)
    return loads._replace(deviation=times * loads.deviation, variance=times**2 * loads.variance)


def _shrunk(mean: Floats, precision: Floats, prior: float) -> tuple[Floats, Floats]:
    """Each group's effect, and its variance. The variance between groups is a fixed point."""
    tau2 = prior + float(np.mean(mean**2))
    for _ in range(50):
        credibility = tau2 * precision / (1 + tau2 * precision)
        squares = ((credibility * mean) ** 2).sum()
        tau2 = (prior + squares) / (1 + credibility.sum())
    return credibility * mean, tau2 * (1 - credibility)
