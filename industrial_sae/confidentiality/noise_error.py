"""The error that secret factors add to a table, under noise and in a blurred revision.

It has the firms' own noise, what their answers pass on to the predictions, and what a control
takes back. Directions count as left to chance. It is worked out from the moved data and given in
bands that double, so it tells neither a direction nor a firm's moved value.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from industrial_sae.confidentiality.grid import Grid
from industrial_sae.confidentiality.key import WIDEST
from industrial_sae.runs.fitted import RunEstablishments
from industrial_sae.support.arrays import divide, numbered, sum_by
from industrial_sae.support.types import Flags, Floats, Integers

NEGLIGIBLE = 1e-9  # of a cell


def spread_of(p_percent: float) -> float:
    """Return the standard deviation of a secret share."""
    return float(p_percent / 100 * np.sqrt((1 + WIDEST + WIDEST**2) / 3))


def in_bands(error: Floats, size: Floats) -> Floats:
    """Raise each error to a power of two times its cell's size."""
    share = np.where(error > NEGLIGIBLE * size, divide(error, size), 0)
    band = 2 ** np.ceil(np.log2(np.where(share > 0, share, 1)) - NEGLIGIBLE)
    # No more than all of a cell is moved, unless it holds what covers a firm that has left.
    band = np.where(share < 2, np.minimum(band, 1), band)
    return np.asarray(band * size * (share > 0))


class NoiseError:
    """This gives each cell's standard error from the factors. ``fitted`` has the moved data."""

    def __init__(
        self, fitted: RunEstablishments, grid: Grid, owner: Integers, p_percent: float
    ) -> None:
        self._fitted, self._grid, self._owner = fitted, grid, owner
        self._atom = grid.atom_of_unit[: len(owner)]
        self._spread = spread_of(p_percent)

    def of(
        self, variable: str, values: Floats, moved: Floats, is_held: Flags | None = None
    ) -> Floats:
        """Return the error of each cell, given what each establishment's factor multiplies.

        ``is_held`` marks the sectors and provinces whose control was not moved with its firms.
        """
        fitted, grid = self._fitted, self._grid
        is_modelled = variable in fitted.run.variables
        taken = (
            self._taken_back(variable, values, is_held)
            if is_modelled and is_held is not None
            else None
        )
        error = self._of_sources(self._owner, moved, taken)
        if is_modelled:  # which goes the same way as the firms' own, so the two add
            error += self._of_sources(*self._passed_on(variable, values, moved), taken)
        size = grid.covers @ sum_by(self._atom, np.abs(values), grid.atoms)
        return self._spread * in_bands(error, size)

    def _of_sources(self, source: Integers, load: Floats, taken: sparse.csr_array | None) -> Floats:
        """Return each cell's root sum of squares over independent sources."""
        unit = np.flatnonzero(load)
        source, sources = numbered(source[unit], int(source.max()) + 1)
        by_atom = sparse.csr_array(
            (load[unit], (source, self._atom[unit])), (sources, self._grid.atoms)
        )
        by_cell = by_atom @ self._grid.covers.T
        if taken is not None:
            places = source, self._fitted.blocks[0][unit]
            by_cell -= sparse.csr_array((load[unit], places), (sources, taken.shape[0])) @ taken
        return np.sqrt(by_cell.power(2).sum(axis=0))

    def _taken_back(self, variable: str, values: Floats, is_held: Flags) -> sparse.csr_array:
        """Return about how each held control shares a gap among the cells. [block, cell]"""
        fitted, block = self._fitted, self._fitted.blocks[0]
        is_predicted = ~fitted.answered(variable)
        scales_all = fitted.run.settings.calibration == "ratio"
        takes = is_predicted | scales_all | (np.bincount(block, is_predicted)[block] == 0)
        size = np.abs(values) * takes * is_held[block]
        shares = divide(size, np.bincount(block, size)[block]), (block, self._atom)
        return sparse.csr_array(shares, (len(is_held), self._grid.atoms)) @ self._grid.covers.T

    def _passed_on(self, variable: str, values: Floats, moved: Floats) -> tuple[Integers, Floats]:
        """Return each prediction's fit, and its part of the noise in that fit's rate."""
        fitted, tree = self._fitted, self._fitted.layout.activity_tree
        at, row = fitted.run.variables.index(variable), fitted.sampled
        valid = ~np.isnan(fitted.status.values[at]) & ~fitted.status.set_aside[at]
        weight = self._weights * valid
        terms = np.stack([valid, weight * np.abs(values[row]), (weight * moved[row]) ** 2])
        subclasses, units = len(fitted.layout.subclasses), fitted.units
        place = units.stratum * np.int64(subclasses) + fitted.layout.cell_subclass[units.cell]
        by_subclass = sum_by(place[row], terms, 2 * subclasses).reshape(3, 2, subclasses)
        count, whole, squares = tree.sum_nodes(by_subclass)
        node = tree.first_with(count, fitted.run.settings.min_units)
        relative = np.take_along_axis(divide(np.sqrt(squares), whole), node, axis=1).ravel()
        source = (node + np.array([[0], [len(tree.codes)]])).ravel()
        return source[place], relative[place] * np.abs(values) * ~fitted.answered(variable)

    @cached_property
    def _weights(self) -> Floats:
        sample = self._fitted.run.inputs.sample
        return (
            sample["weight"].fill_null(1).to_numpy() if "weight" in sample else np.ones(len(sample))
        )
