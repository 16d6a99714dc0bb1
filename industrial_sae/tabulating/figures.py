"""The variables' figures for the rows of a table."""

from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from industrial_sae.estimation.errors.intervals import Figures
from industrial_sae.runs.fitted import FittedRun
from industrial_sae.runs.ratios import figures_of
from industrial_sae.support.types import Flags, Integers
from industrial_sae.tabulating.rows import NOT_OWN, Rows
from industrial_sae.tabulating.sensitivity import Sensitivity


class Tabulated(NamedTuple):
    """One variable's column."""

    sampled: Integers  # [row] units with a value
    figures: Figures
    sensitive: Flags | None  # [row]


def tabulated(
    fitted: FittedRun,
    rows: Rows,
    group: list[str],
    correlated: Collection[str],
    sensitivity: Sensitivity,
) -> dict[str, Tabulated]:
    """For variables that identities tie. A row that the run has keeps the run's figures.

    Those that are ``correlated`` get their spread, which a ratio of two of them needs.
    """
    models, is_own = {name: fitted.model(name) for name in group}, rows.in_run != NOT_OWN
    values = fitted.final_values(models)
    columns = {}
    for name, model in models.items():
        figures = _stored(fitted, name, rows)
        if not is_own.all() or name in correlated:
            estimate = rows.slots.add_up(values[name])
            worked_out = model.figures(estimate, rows.slots)
            figures = Figures(*np.where(is_own, figures.columns, worked_out.columns))
            figures = replace(figures, spread=worked_out.spread if name in correlated else None)
        sampled = rows.slots.add_up(np.ones(len(model.observed)), model.observed)
        sensitive = sensitivity.of(values[name], fitted.answered(name) if model.is_count else None)
        columns[name] = Tabulated(sampled.astype(np.int64), figures, sensitive)
    return columns


def _stored(fitted: FittedRun, variable: str, rows: Rows) -> Figures:
    """The run's figures where it has the row. Those of other rows mean nothing."""
    if (rows.in_run == NOT_OWN).all():
        return Figures.exact(np.zeros(len(rows.units)))
    return figures_of(fitted.run.estimates.filter(variable=variable)[np.maximum(rows.in_run, 0)])
