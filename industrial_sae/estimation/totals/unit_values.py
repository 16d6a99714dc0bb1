"""A final value for each establishment, such that every cell adds up to its stored total."""

import numpy as np

from industrial_sae.estimation.fit import UnitModel
from industrial_sae.estimation.totals.balancing import Accounts, balance, residue_of
from industrial_sae.support.arrays import share_gap, sum_by
from industrial_sae.support.compiled import kernel
from industrial_sae.support.types import Floats, Integers

RESIDUE = 1e-12  # of a sum, relative to it


def calibrated_values(
    model: UnitModel, total: Floats, shift: Floats, spares_answers: bool
) -> Floats:
    """Each cell's ``shift`` from its model ``total`` goes where the run's rule puts it."""
    if model.is_count:
        return _chances_moved(shift, model)
    if spares_answers:
        return _brought_to(total + shift, model)
    values = _brought_to(total, model)
    _share(shift.copy(), model.units.cell, model.units.x, False, values)
    return values


def _chances_moved(shift: Floats, model: UnitModel) -> Floats:
    """A rise is shared by the chances of no, and a fall by those of yes."""
    values, cell, is_open = model.values(), model.units.cell, model.unobserved.x != 0
    room = np.where(shift[cell] > 0, 1 - values, values) * is_open
    return np.clip(values + share_gap(shift, cell, room, 1.0 * is_open), 0, 1)


def _brought_to(total: Floats, model: UnitModel) -> Floats:
    """Moves the predictions, and the answers only by what those cannot take."""
    cell, x, sign, values = model.units.cell, model.unobserved.x, model.sign, model.values()
    values[model.observed] = 0
    wanted = total - sum_by(cell[model.observed], model.answers, len(total))
    wanted[np.abs(wanted) <= RESIDUE * np.abs(total)] = 0
    if sign:  # a line with an intercept may cross zero for tiny units
        crossed = np.flatnonzero(values < 0 if sign > 0 else values > 0)
        values[crossed[sign * wanted[cell[crossed]] >= 0]] = 0
    predicted, room = sum_by(cell, values, len(total)), sum_by(cell, x, len(total))
    exhausted = (room == 0) | ((sign * predicted >= 0) & (sign * wanted <= 0) & (sign != 0))
    gap = wanted - predicted
    gap[exhausted | (np.abs(gap) <= RESIDUE * np.abs(wanted))] = 0
    if gap.any():
        _share(gap, cell, x, not sign, values)
    if (exhausted & (room > 0)).any():
        values[exhausted[cell]] = 0
    rest = share_gap(
        wanted * exhausted, cell[model.observed], model.answers, model.units.x[model.observed]
    )
    values[model.observed] = model.answers + rest
    return values


def balanced_values(
    identities: Floats, models: list[UnitModel], values: Floats, variance: Floats, cells: int
) -> Floats:
    """The ``values[V, row]``, moved within cells until each establishment obeys the identities.

    The cells' totals obey them already, and stay as they are. Each value moves by its ``variance``.
    """
    cell, sampled = models[0].units.cell, models[0].sampled
    floor = np.zeros(values.shape)
    for at, model in enumerate(models):
        floor[at, model.observed] = model.sign * np.minimum(model.sign * model.answers, 0)
    residue = np.zeros((len(identities), len(cell)))
    residue[:, sampled] = residue_of(identities, np.stack([model.reported for model in models]))
    held = np.ones((len(models), cells), np.bool_)
    sign = np.array([model.sign for model in models])
    return balance(Accounts(values, variance, floor, residue, cell), identities, sign, held)


@kernel
def _share(gap: Floats, cell: Integers, x: Floats, by_x: bool, values: Floats) -> None:
    """Adds each cell's gap to its values: by their sizes, or else by x."""
    whole = np.zeros((len(gap), 2))
    for unit in range(len(cell)):
        whole[cell[unit], 0] += 0.0 if by_x else abs(values[unit])
        whole[cell[unit], 1] += x[unit]
    for unit in range(len(cell)):
        at = cell[unit]
        if gap[at]:
            share = abs(values[unit]) / whole[at, 0] if whole[at, 0] else x[unit] / whole[at, 1]
            values[unit] += gap[at] * share
