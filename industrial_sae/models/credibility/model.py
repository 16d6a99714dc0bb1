"""The recommended model's fit of one variable, which is also the reference of every error."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from industrial_sae.models.credibility.uncertainty import (
    NONE_DOUBTED,
    Doubted,
    Loads,
    StratumModel,
    Uncertainty,
    add_uncertainty,
    with_groupings,
)
from industrial_sae.support.compiled import inlined, kernel
from industrial_sae.support.types import Floats, Integers
from industrial_sae.survey.arrays import Units
from industrial_sae.survey.design import BY_CHANCE, CERTAIN, NO_CHANCE
from industrial_sae.survey.hierarchies import trees_of
from industrial_sae.survey.layout import Layout
from industrial_sae.survey.names import LARGE, STRATA
from industrial_sae.survey.predictor import AmountModel, Forecast, Residuals, Spread
from industrial_sae.survey.sizes import BANDS, MODEL_CLASSES, SIZE_CLASSES
from industrial_sae.survey.sums import Slots


@dataclass(frozen=True)
class CredibilityModel(AmountModel):
    """One variable's credibility model, with the parameters of each stratum.

    Silent units that were taken with certainty go by the large stratum's model.
    """

    layout: Layout
    strata: list[StratumModel]  # without one that has no value but zero
    doubted: Doubted = NONE_DOUBTED

    def predict(self, units: Units) -> Floats:
        def factors(model: StratumModel) -> tuple[Floats, Floats]:
            signs = np.array([[part.sign] for part in model.parts])
            level = model.level[self.layout.division][self.layout.cell_subclass]
            return self._by_cell(model) * (signs + level), _by_class(model)

        return self._products(units, factors)

    def scale(self, units: Units) -> Floats:
        return self._products(units, lambda model: (self._by_cell(model), _by_class(model)))

    def deviation(self, units: Units) -> Floats:
        def factors(model: StratumModel) -> tuple[Floats, Floats]:
            by_cell = self._by_cell(model) * self._division_cv(model)
            return by_cell, _by_class(model) * np.sqrt(model.dispersion)

        return self._products(units, factors)

    def forecast(self, units: Units, slots: Slots) -> Forecast:
        whole, spread = self.uncertainty(units, slots)
        return whole.forecast(spread)

    def uncertainty(self, units: Units, slots: Slots) -> tuple[Uncertainty, Spread]:
        """Return the forecast before its bounds are drawn, so that other errors can be added."""
        whole, nothing = Uncertainty.none(slots.sums.rows), np.zeros(0)
        deviation = np.zeros((len(STRATA), len(slots.cell)))
        residuals = [Residuals(nothing.astype(np.int32), nothing, nothing)] * len(STRATA)
        for model in self.strata:
            loads, residuals[model.stratum] = self._loads(model, units, slots), model.residuals
            if len(loads.slot):
                deviation[model.stratum, loads.slot] = np.sqrt(loads.variance)
                if slots.groupings:
                    loads = with_groupings(whole, model, loads, slots)
                add_uncertainty(whole, self.layout, model, loads, slots)
        if len(self.doubted.row):
            self._add_doubted(whole, units, slots)
        return whole, Spread(deviation, residuals, slots.sums)

    @property
    def shrunk_away(self) -> float:
        if not self.strata:
            return 0.0
        model = self.strata[0]
        start = self.layout.derived(trees_of)[model.stratum].areas.start
        return 1 - float(model.parts[0].area_errors.credibility[start[2] : start[3]].mean())

    def _add_doubted(self, whole: Uncertainty, units: Units, slots: Slots) -> None:
        """Widen each row's bounds as far as if its doubted covariates were right after all."""
        entry = np.flatnonzero(np.isin(units.row, self.doubted.row))
        more = self.doubted.more[np.searchsorted(self.doubted.row, units.row[entry])]
        more = more * units.number[entry] * (units.x[entry] != 0)
        for side, sign in enumerate((-1, 1)):
            whole.unseen[side] += np.sqrt(slots.add_up(np.maximum(sign * more, 0) ** 2, entry))

    def _by_cell(self, model: StratumModel) -> Floats:
        """Return each part's rate times its area factor. [part, C]"""
        leaf = self.layout.derived(trees_of)[model.stratum].area_of_cell
        return np.array(
            [part.rate[self.layout.cell_subclass] * part.area[leaf] for part in model.parts]
        )

    def _division_cv(self, model: StratumModel) -> Floats:
        return np.sqrt(model.by_division)[self.layout.division][self.layout.cell_subclass]

    def _products(
        self, units: Units, factors: Callable[[StratumModel], tuple[Floats, Floats]]
    ) -> Floats:
        """Multiply x by the ``factors``, which are by part: for each cell, and for each class."""
        parts = max((len(model.parts) for model in self.strata), default=1)
        by_cell = np.zeros((len(STRATA), self.layout.cells, parts))
        by_class = np.zeros((len(STRATA), MODEL_CLASSES, parts))
        for model in self.strata:
            for table, values in zip((by_cell, by_class), factors(model), strict=True):
                table[model.stratum, :, : len(values)] = values.T
        products = np.empty(len(units.x))
        _multiply(units, by_cell, by_class, products)
        return products

    def _loads(self, model: StratumModel, units: Units, slots: Slots) -> Loads:
        """Sum one stratum's predictions, deviations and variances in each slot.

        A slot's classes are summed first, since its cell's factors are common to them.
        """
        by_class, parts = _by_class(model), len(model.parts)
        deviation = by_class * np.sqrt(model.dispersion)
        pairs = (deviation[:, None] * deviation).reshape(-1, MODEL_CLASSES)
        # What x multiplies: each part's mean, each part's deviation, and each pair of those.
        table = np.concatenate([by_class, deviation, pairs]).T.copy()
        # The last columns are for the deviations of the units that had no chance of selection.
        width = table.shape[1] + parts * bool(
            model.extrapolation[BY_CHANCE] or (units.selection == NO_CHANCE).any()
        )
        sums = np.zeros((len(slots.cell), width))
        _add_by_class(units, model.stratum, slots.of_entry, table, model.extrapolation, parts, sums)
        slot = np.flatnonzero(sums[:, parts])
        sums, cell = sums[slot].T, slots.cell[slot]
        factor = self._by_cell(model).take(cell, axis=1)
        scatter = factor * self._division_cv(model)[cell]
        of_pairs = sums[2 * parts : table.shape[1]].reshape(parts, parts, -1)
        extrapolated = sums[table.shape[1] :]
        return Loads(
            slot,
            amounts=factor * sums[:parts],
            deviation=(scatter * sums[parts : 2 * parts]).sum(axis=0),
            variance=np.einsum("pe,qe,pqe->e", scatter, scatter, of_pairs),
            extrapolated=(scatter[: len(extrapolated)] * extrapolated).sum(axis=0),
        )


def _by_class(model: StratumModel) -> Floats:
    return np.array([part.size for part in model.parts])


@inlined
def _place(units: Units, entry: int) -> tuple[np.uint64, np.uint64]:
    """Return the stratum whose model predicts an entry, and its class there."""
    size = units.size[entry]
    if units.selection[entry] == CERTAIN:
        return np.uint64(LARGE), np.uint64(size % BANDS + SIZE_CLASSES)
    return np.uint64(units.stratum[entry]), np.uint64(size)


@kernel
def _multiply(units: Units, by_cell: Floats, by_class: Floats, products: Floats) -> None:
    for entry in range(len(products)):
        stratum, size = _place(units, entry)
        cell, factor = np.uint64(units.cell[entry]), 0.0
        for part in range(by_cell.shape[2]):
            factor += by_cell[stratum, cell, part] * by_class[stratum, size, part]
        products[entry] = units.x[entry] * factor


@kernel
def _add_by_class(
    units: Units,
    stratum: int,
    slot: Integers,
    table: Floats,
    extrapolation: Floats,
    parts: int,
    sums: Floats,
) -> None:
    columns = table.shape[1]
    for entry in range(len(slot)):
        place, size = _place(units, entry)
        x = units.x[entry]
        if x and place == stratum:
            row = np.uint64(slot[entry])
            for part in range(parts):
                sums[row, part] += x * table[size, part]
                sums[row, parts + part] += abs(x) * table[size, parts + part]
            for pair in range(2 * parts, columns):
                sums[row, pair] += units.concentration[entry] * x * x * table[size, pair]
            for part in range(sums.shape[1] - columns):
                share = extrapolation[units.selection[entry]]
                sums[row, columns + part] += share * x * table[size, parts + part]
