"""What calibration lets an attacker see of a move that keeps every sum.

Calibration scales the answers of a sector and province by one factor, which the shown cells reveal.
So a move between sectors alters a district's shift, which is part of its error. It also alters the
district's total in a release with other factors, and a changed answer under a given control moves
the sector's other districts.
"""

from functools import cached_property

import numpy as np
import polars as pl
from scipy import sparse

from industrial_sae.confidentiality.grid import Grid
from industrial_sae.inputs.formulas.parsing import EMPLOYMENT
from industrial_sae.runs.fitted import RunEstablishments
from industrial_sae.runs.versions import Version
from industrial_sae.support.arrays import divide, sum_by
from industrial_sae.support.types import Flags, Floats
from industrial_sae.totals.calibration import columns_of, relative_weights


class Calibrated:
    """One variable's calibration, by atom. ``values`` are the directory's final ones."""

    def __init__(
        self, fitted: RunEstablishments, grid: Grid, variable: str, values: Floats
    ) -> None:
        self._fitted, self._grid, self._values = fitted, grid, values
        self._atom, self._variable = grid.atom_of_unit[: len(values)], variable
        self._scales_all = fitted.run.settings.for_variable(variable).calibration == "ratio"
        self._is_counted = variable == EMPLOYMENT
        self._answered = (
            np.ones(len(values), np.bool_) if self._is_counted else fitted.answered(variable)
        )
        self._shift = 0 * values if self._is_counted else values - fitted.model(variable).values()
        self._table = fitted.run.calibration.filter(variable=variable)

    def _share_of(self, part: Floats) -> Floats:
        """Return ``part`` as a share of each atom's answers.

        Without any, it is a share of the predictions, if those are scaled alike.
        """
        answers, of_answers, values, of_values = (
            np.bincount(self._atom, amounts * chosen, self._grid.atoms)
            for chosen in (self._answered, self._scales_all)
            for amounts in (self._values, part)
        )
        return np.where(answers != 0, divide(of_answers, answers), divide(of_values, values))

    def shift_under(self, moves: sparse.csr_array) -> Floats:
        """Return the most that any move alters what calibration added to each cell."""
        return self._grid.reach(sparse.csr_array(moves * self._share_of(self._shift)))

    def total_under(self, moves: sparse.csr_array, earlier: Version) -> Floats:
        """Return the most that a move which keeps that version's totals alters each of today's."""
        layout, (block, blocks) = self._fitted.layout, self._fitted.blocks
        now, then = (
            {
                (sector, province): factor or 1.0
                for sector, province, factor in table.filter(variable=self._variable)
                .select("sector", "province", "factor")
                .rows()
            }
            for table in (self._table, earlier.factors)
        )
        pairs, pair = np.unique(
            layout.cell_subclass * len(layout.provinces) + layout.cell_province, return_inverse=True
        )
        sectors = (
            earlier.sector_of.get(layout.subclasses[at]) for at in pairs // len(layout.provinces)
        )
        provinces = (layout.provinces[at] for at in pairs % len(layout.provinces))
        before = np.array([then.get(place, 1.0) for place in zip(sectors, provinces, strict=True)])
        growth = (
            np.array([now.get(place, 1.0) for place in blocks])[block]
            / before[pair[self._fitted.units.cell]]
        )
        change = (growth - 1) * self._values * self._takes_shift(of_answers=True)
        return self._grid.reach(sparse.csr_array(moves * self._share_of(change)))

    def _takes_shift(self, of_answers: bool) -> Flags:
        """Mark the establishments that calibration moves.

        With ``of_answers``, mark only those in a sector and province whose answers it moves.
        """
        block, blocks = self._fitted.blocks
        is_census = (np.bincount(block, ~self._answered, len(blocks)) == 0)[block]
        return np.asarray(self._scales_all | is_census | (~self._answered & (not of_answers)))

    def spread_of(self, moves: sparse.csr_array) -> sparse.csr_array:
        """Return what given controls take back from each atom if answers make these moves."""
        return sparse.csr_array(moves @ self._spreading[0] @ self._spreading[1])

    @property
    def is_controlled(self) -> Flags:
        """The cells whose totals given controls fix, whatever the answers are."""
        any_move = sparse.csr_array(np.random.default_rng(0).uniform(1, 2, (1, self._grid.atoms)))
        return self._grid.reach(sparse.csr_array(any_move - self.spread_of(any_move))) < 1e-6

    def _by_rule(self) -> Floats | int:
        """Return how much more of a gap each establishment takes than its size would give it."""
        run, layout, cell = self._fitted.run, self._fitted.layout, self._fitted.units.cell
        if self._is_counted or run.settings.for_variable(self._variable).calibration != "relative":
            return 1
        model, is_open = self._fitted.model(self._variable), ~self._answered
        values = model.values()
        kept, predicted, x = (
            sum_by(cell, part, layout.cells)
            for part in (values * ~is_open, values * is_open, model.unobserved.x)
        )
        weight = relative_weights(
            columns_of(layout, run.calibrate_by), kept, predicted, x, model.sign
        )
        if model.exact:
            weight = model.exact.variance
        size = sum_by(cell, np.abs(self._values) * is_open, layout.cells)
        return np.where(is_open, divide(weight, size)[cell], 1)

    @cached_property
    def _spreading(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        """The two matrices that spread a change under given controls.

        The first says how an atom lies in the blocks, as [atom, block]. The second says how a given
        control's gap is shared, as [block, atom].
        """
        block, blocks = self._fitted.blocks
        given = set(
            self._table.filter(pl.col("source") == "given").select("sector", "province").rows()
        )
        is_given = np.array([place in given for place in blocks])[block]
        size, shape = np.abs(self._values), (self._grid.atoms, len(blocks))
        lies = divide(size, np.bincount(self._atom, size)[self._atom])
        taken = size * self._takes_shift(of_answers=False) * is_given * self._by_rule()
        taken = divide(taken, np.bincount(block, taken)[block])
        places = self._atom[is_given], block[is_given]
        return sparse.csr_array((lies[is_given], places), shape), sparse.csr_array(
            (taken[is_given], places), shape
        ).T.tocsr()
