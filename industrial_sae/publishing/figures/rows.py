"""Put one period's table together, from the run's figures and the ratios of those as published."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import polars as pl

from industrial_sae.confidentiality.contributions import Contributions
from industrial_sae.inputs.formulas.parsing import EMPLOYMENT, UNITS, ratio_parts
from industrial_sae.inputs.formulas.parts import shares_among
from industrial_sae.inputs.survey.counts import comparisons
from industrial_sae.publishing.figures.rounding import flagged, rounded
from industrial_sae.publishing.marks import CONFIDENTIAL, RAISED
from industrial_sae.publishing.tables.table import Overlay
from industrial_sae.runs.breakdowns import Breakdown, Rows, lay_out_rows
from industrial_sae.runs.fitted import RunEstablishments
from industrial_sae.runs.heirs import NO_SHARES
from industrial_sae.runs.record import RunRecord, exact_variables
from industrial_sae.runs.tables import figures_of
from industrial_sae.runs.views import ROBUST_COLUMNS, robust_columns
from industrial_sae.settings.publishing import PublishSettings
from industrial_sae.support.types import Flags, Floats, Integers
from industrial_sae.survey.names import ALL, NORMAL_95
from industrial_sae.survey.predictor import Spread
from industrial_sae.totals.intervals import Figures, figures_for
from industrial_sae.totals.ratios import ratio_of, row_correlation

COLUMNS = ["observed", "model_total", "total", "rmse", *ROBUST_COLUMNS]


class RunFigures:
    """The run's unrounded estimates for the rows of a table.

    The yearbook's figures are the run's own. Any other table's are worked out from its fit.
    """

    def __init__(self, fitted: RunEstablishments, overlay: Overlay) -> None:
        self._fitted, self._overlay, table = fitted, overlay, overlay.table
        is_regrouped = any(level.codes_of for levels in table.levels for level in levels)
        self.are_stored = table.axes.is_yearbook and not is_regrouped
        self._spreads: dict[str, list[Spread]] = {}

    def of(self, variable: str, values: Floats) -> pl.DataFrame:
        """Return a variable's ``COLUMNS`` for each of the table's rows.

        ``values`` are the establishments' final ones.
        """
        if variable not in self._fitted.run.variables:  # so the directory gives it exactly
            none = dict.fromkeys(COLUMNS, pl.lit(None, pl.Float64))
            return self._overlay.rows.select(**none | {"total": pl.Series(self.sums(values))})
        if self.are_stored:
            stored = self._stored(self._fitted.run.estimates, variable).select(COLUMNS)
            if variable in exact_variables(self._fitted.run):  # whose two errors are one
                return stored.with_columns(model_total="reference_total")
            return stored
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
        """Sum the directory's values for each of the table's rows."""
        grid = self._overlay.grid
        by_atom = np.bincount(grid.atom_of_unit[: len(values)], values, grid.atoms)
        return np.asarray(grid.covers @ by_atom)[self._overlay.cells]

    def correlation(self, ratio: str, parts: tuple[str, str]) -> Floats:
        """Return the correlation of the errors of a ratio's two parts, for each row.

        The figures of both parts must have been asked for first.
        """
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
        return self._by_row(pl.concat(blocks))["correlation"].fill_null(0).to_numpy()

    @cached_property
    def _kinds(self) -> list[tuple[Rows, Integers]]:
        """Each kind of cell once, with its rows' cells.

        Of two that are alike, the plainer is used.
        """
        overlay, grid, kinds = self._overlay, self._overlay.grid, {}
        for crossing in sorted(map(overlay.crossing, overlay.table.crossings), key=len):
            if (kind := grid.kinds[crossing]) not in kinds:
                by = [overlay.dimensions[at] for at in crossing]
                by = [
                    dimension._replace(
                        of_unit=dimension.of_unit[: overlay.current], shares=NO_SHARES
                    )
                    for dimension in by
                ]
                whole = Breakdown("region", [ALL], np.zeros(overlay.current, np.int64), True)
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


class VariableRows(NamedTuple):
    """One variable's rows, as they are shown and as they were estimated."""

    shown: pl.DataFrame
    estimates: pl.DataFrame


def published_ratio(
    top: VariableRows, bottom: VariableRows, correlation: Floats, is_share: bool
) -> pl.DataFrame:
    """Return the columns of SHOWN for the ratio of two variables as they are published.

    A ratio that has no interval is flagged as unreliable.
    """
    # Where a part's errors were raised, its reference and correlation would undo that.
    is_raised = (top.shown[RAISED] | bottom.shown[RAISED]).fill_null(False).to_numpy()
    ratio = ratio_of(_as_shown(top), _as_shown(bottom), correlation * ~is_raised, is_share).figures
    columns = {"total": ratio.estimate, "robust_rmse": ratio.robust_rmse}
    columns |= {"reference_lower": ratio.lower, "reference_upper": ratio.upper}
    columns |= dict.fromkeys(("rmse", "model_total", "reference_total"), np.nan * ratio.estimate)
    # A ratio of exact totals has no end to its digits.
    error = np.nan_to_num(np.fmax(ratio.robust_rmse, 1e-9 * np.abs(ratio.estimate)))
    has_interval = pl.Series(~np.isnan(ratio.lower))
    return rounded(pl.DataFrame(columns), 0, step_error=error).with_columns(
        pl.when(has_interval).then(pl.col("lower", "upper")),
        pl.Series(RAISED, is_raised),
        flag=pl.when(~has_interval).then(pl.lit("unreliable")),
    )


def _as_shown(part: VariableRows) -> Figures:
    total, gap = pl.col("total"), part.estimates["total"] - part.estimates["reference_total"]
    rows = part.shown.select(
        total,
        pl.col("lower", "upper").fill_null(total),
        robust_rmse=pl.coalesce(
            pl.col("robust_cv") * total.abs(), part.estimates["robust_rmse"], 0
        ),
        reference_total=total - pl.when(~pl.col(RAISED)).then(gap).fill_null(0),
    )
    return figures_of(rows)


HIDDEN_TOO = "protects another"


class TableRows:
    """A table's rows are collected here by variable, for the public and for the office."""

    def __init__(
        self, run: RunRecord, overlay: Overlay, estimates: RunFigures, settings: PublishSettings
    ) -> None:
        self._run, self._overlay, self._estimates, self._settings = (
            run,
            overlay,
            estimates,
            settings,
        )
        self._parts, self._noisy, self._hidden = (
            dict[str, VariableRows](),
            dict[str, Flags](),
            dict[str, pl.DataFrame](),
        )

    def add(
        self,
        name: str,
        part: VariableRows,
        contributions: Contributions,
        hidden: Flags,
        unsafe: dict[int, str],
        noisy: Flags | None = None,
    ) -> None:
        """Add one variable's rows. ``hidden`` and ``noisy`` are by row, and ``unsafe`` by cell."""
        cells, noisy = self._overlay.cells, np.zeros_like(hidden) if noisy is None else noisy
        self._parts[name] = VariableRows(
            flagged(part.shown, hidden, self._settings, noisy), part.estimates
        )
        self._noisy[name] = noisy
        rule = "all or none" if contributions.lacking else "p% rule"
        why = np.select(
            [contributions.few[cells], contributions.dominated[cells]],
            ["few enterprises", rule],
            HIDDEN_TOO,
        )
        failed = pl.Series([unsafe.get(cell) for cell in cells.tolist()], dtype=pl.String)
        reasons = self._keyed(name, pl.DataFrame({"reason": why, "unprotected": failed}))
        self._hidden[name] = reasons.drop(
            "province" * self._overlay.table.axes.is_yearbook, strict=False
        ).filter(hidden)

    def shown(self) -> pl.DataFrame:
        """Return the public rows of the variables, the ratios, and directory employment."""
        blocks = {name: self._parts[name].shown for name in self._run.variables}
        ratios = ratio_parts(self._run.settings.ratios, self._run.variables)
        shares = shares_among(ratios, self._run.settings, self._run.inputs.sample)
        for name, pair in ratios.items():
            top, bottom = (self._parts.get(part) or self._units() for part in pair)
            correlation = self._estimates.correlation(name, pair)
            rows = published_ratio(top, bottom, correlation, name in shares)
            flags = (part.shown["flag"].eq_missing(CONFIDENTIAL) for part in (top, bottom))
            hidden = np.any(list(flags), axis=0)
            noisy = np.any([self._noisy[part] for part in pair if part in self._noisy], axis=0)
            blocks[name] = flagged(rows, np.asarray(hidden), self._settings, np.asarray(noisy))
        blocks[EMPLOYMENT] = self._parts[EMPLOYMENT].shown
        return pl.concat(self._keyed(name, rows) for name, rows in blocks.items())

    def _units(self) -> VariableRows:
        exact = self._estimates.of(UNITS, np.ones(len(self._run.inputs.directory)))
        return VariableRows(rounded(exact, 1), exact)

    def hidden(self) -> pl.DataFrame:
        """Return each hidden cell with its reason, and why it is not safe if it is not."""
        return pl.concat(self._hidden[name] for name in (*self._run.variables, EMPLOYMENT))

    def unrounded(self) -> pl.DataFrame:
        """Return the unrounded total and observed sum of each row that is shown."""
        return pl.concat(
            self._keyed(name, estimates.select("total", "observed")).filter(
                shown["flag"].ne_missing(CONFIDENTIAL)
            )
            for name in self._run.variables
            for shown, estimates in [self._parts[name]]
        )

    def _keyed(self, name: str, rows: pl.DataFrame) -> pl.DataFrame:
        keys = self._overlay.rows.select(pl.lit(name).alias("variable"), pl.exclude("cell"))
        return keys.hstack(rows)


def with_noise_error(rows: pl.DataFrame, error: Floats) -> pl.DataFrame:
    """Widen the errors and the interval by the noise, which is independent of the model's error."""
    noise, centre = pl.Series(error), pl.col("reference_total")
    lower, upper = (
        centre + side * ((pl.col(end) - centre) ** 2 + (NORMAL_95 * noise) ** 2).sqrt()
        for side, end in ((-1, "reference_lower"), (1, "reference_upper"))
    )
    return rows.with_columns(
        (pl.col("rmse", "robust_rmse") ** 2 + noise**2).sqrt(),
        reference_lower=lower,
        reference_upper=upper,
    )


def shifted(rows: pl.DataFrame, shift: Floats, error: Floats) -> pl.DataFrame:
    """Move the figures by an amount with an error of its own. A row without units begins at 0."""
    if rows["rmse"].count():
        rows = rows.with_columns(
            pl.when(pl.col("total").is_null()).then(0.0).otherwise(name).alias(name)
            for name in COLUMNS
        )
    totals = "total", "model_total", "reference_total", "reference_lower", "reference_upper"
    rows = rows.with_columns(
        pl.col(totals) + pl.Series(shift), pl.when(pl.Series(error == 0)).then("observed")
    )
    return with_noise_error(rows, error)


def tells_of_none(run: RunRecord, name: str, contributions: Contributions) -> Flags:
    """Mark the cells where an amount is zero, and so would give away a count that compares it."""
    is_compared = any(
        name in comparison.weights
        for comparison in comparisons(run.settings, run.variables).values()
    )
    return (
        (contributions.ranking.total == 0)
        & (contributions.ranking.guarded >= 0)
        & is_compared
        & (name != EMPLOYMENT)
    )
