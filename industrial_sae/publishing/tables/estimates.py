"""The run's figures for the rows of a table, before anything is rounded or hidden."""

from functools import cached_property

import numpy as np
import polars as pl

from industrial_sae.estimation.data.names import ALL
from industrial_sae.estimation.errors.correlation import row_correlation
from industrial_sae.estimation.errors.intervals import figures_for
from industrial_sae.estimation.predictor import Spread
from industrial_sae.publishing.tables.overlay import Overlay
from industrial_sae.runs.fitted import FittedRun
from industrial_sae.runs.views import ROBUST_COLUMNS, robust_columns
from industrial_sae.support.types import Floats, Integers
from industrial_sae.tabulating.rows import Dimension, Rows, lay_out_rows

COLUMNS = ["observed", "model_total", "total", "rmse", *ROBUST_COLUMNS]


class Estimates:
    """The yearbook's figures are the run's own. Any other table's are worked out from its fit."""

    def __init__(self, fitted: FittedRun, overlay: Overlay) -> None:
        self._fitted, self._overlay, table = fitted, overlay, overlay.table
        is_regrouped = any(level.codes_of for levels in table.levels for level in levels)
        self.are_stored = table.axes.is_yearbook and not is_regrouped
        self._spreads: dict[str, list[Spread]] = {}

    def of(self, variable: str, values: Floats) -> pl.DataFrame:
        """``COLUMNS`` for each of the table's rows.

        ``values`` are the establishments' final ones.
        """
        if variable not in self._fitted.run.variables:  # so the directory gives it exactly
            none = dict.fromkeys(COLUMNS, pl.lit(None, pl.Float64))
            return self._overlay.rows.select(**none | {"total": pl.Series(self.sums(values))})
        if self.are_stored:
            return self._stored(self._fitted.run.estimates, variable).select(COLUMNS)
        model, blocks = self._fitted.model(variable), []
        uncalibrated, self._spreads[variable] = model.values(), []
        for rows, cells in self._kinds:
            slots, forecast = rows.slots, model.forecast(rows.slots)
            total, before, observed = (
                slots.add_up(values),
                slots.add_up(uncalibrated),
                model.observed_sums(slots),
            )
            robust = robust_columns(figures_for(total, observed, forecast, model.sign), forecast)
            if model.has_one_error:  # which also allows for the effects of this table's groups
                before, rmse = robust["reference_total"], robust["robust_rmse"]
            else:
                rmse = np.sqrt(model.own_mse(slots) + (total - before) ** 2)
            by_column = dict(zip(COLUMNS, (observed, before, total, rmse), strict=False))
            blocks.append(pl.DataFrame({"cell": cells} | by_column | robust))
            self._spreads[variable].append(forecast.spread)
        return self._by_row(pl.concat(blocks)).select(COLUMNS)

    def sums(self, values: Floats) -> Floats:
        """Each row's sum of the directory's values."""
        grid = self._overlay.grid
        by_atom = np.bincount(grid.atom_of_unit[: len(values)], values, grid.atoms)
        return np.asarray(grid.covers @ by_atom)[self._overlay.cells]

    def correlation(self, ratio: str, parts: tuple[str, str]) -> Floats:
        """Of the errors of a ratio's two parts, whose figures have been asked for."""
        if not set(parts) <= set(self._fitted.run.variables):
            return np.zeros(len(self._overlay.rows))
        if self.are_stored:
            return self._stored(self._fitted.run.ratios, ratio)["correlation"].to_numpy()
        blocks = (
            pl.DataFrame({"cell": cells, "correlation": row_correlation(top, bottom)})
            for (_, cells), top, bottom in zip(
                self._kinds, self._spreads[parts[0]], self._spreads[parts[1]], strict=True
            )
        )
        return self._by_row(pl.concat(blocks))["correlation"].to_numpy()

    @cached_property
    def _kinds(self) -> list[tuple[Rows, Integers]]:
        """Each kind of cell once, with its rows' cells.

        Of two that are alike, the plainer is used.
        """
        overlay, grid, kinds = self._overlay, self._overlay.grid, {}
        for crossing in sorted(map(overlay.crossing, overlay.table.crossings), key=len):
            if (kind := grid.kinds[crossing]) not in kinds:
                by = [overlay.dimensions[at] for at in crossing]
                by = [each._replace(of_unit=each.of_unit[: overlay.current]) for each in by]
                whole = Dimension("region", [ALL], np.zeros(overlay.current, np.int64), True)
                rows = lay_out_rows(self._fitted, by or [whole])
                cells = np.empty(len(rows.units), np.int64)
                cells[rows.of_unit] = grid.above[grid.atom_of_unit[: overlay.current], kind]
                kinds[kind] = rows, cells
        return list(kinds.values())

    def _by_row(self, by_cell: pl.DataFrame) -> pl.DataFrame:
        return self._overlay.rows.select("cell").join(
            by_cell, on="cell", how="left", maintain_order="left"
        )

    def _stored(self, table: pl.DataFrame, variable: str) -> pl.DataFrame:
        keys = self._overlay.table.axes.cell
        of_variable = table.filter(variable=variable)
        return self._overlay.rows.select(keys).join(
            of_variable, on=keys, how="left", maintain_order="left"
        )
