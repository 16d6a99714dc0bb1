"""One variable's figures for the rows of a table."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from industrial_sae.estimation.data.names import ROUNDING
from industrial_sae.estimation.estimator import mean_squared_error
from industrial_sae.estimation.method import interval
from industrial_sae.estimation.recommended.correlation import Spread, spread_of
from industrial_sae.estimation.recommended.groupings import with_groupings
from industrial_sae.estimation.recommended.reference import Found
from industrial_sae.estimation.totals.ratios import Figures
from industrial_sae.runs.fitted import UnitModel, UnitValues
from industrial_sae.runs.making.ratios import figures_of
from industrial_sae.support.types import Floats, Integers
from industrial_sae.tabulating.rows import NOT_OWN, Rows


class Tabulated(NamedTuple):
    sampled: Integers
    figures: Figures
    spread: Spread | None


def tabulated(
    values: UnitValues, rows: Rows, group: list[str], correlated: Collection[str]
) -> dict[str, Tabulated]:
    """Of variables that identities tie. Those that are ``correlated`` get their spread."""
    models, is_own = {name: values.model(name) for name in group}, rows.own != NOT_OWN
    calibrated = {} if is_own.all() else values.of_group(models)
    found = {}
    for name, model in models.items():
        figures = figures_of(values.run.estimates.filter(variable=name)[np.maximum(rows.own, 0)])
        strata, spread = [], None
        if calibrated or name in correlated:
            strata = model.fits.reference.by_slot(
                0, model.exposed, rows.slot_of_unit, rows.slots.cell
            )
        if calibrated:
            new = _worked_out(model, rows, rows.add_up(calibrated[name]), strata)
            figures = Figures(*np.where(is_own, figures, new))
        if name in correlated:
            spread = spread_of(model.fits.reference, 0, strata, len(rows.slots.cell))
        sampled = rows.add_up(np.ones(len(model.observed)), model.observed).astype(np.int64)
        found[name] = Tabulated(sampled, figures, spread)
    return found


def _worked_out(model: UnitModel, rows: Rows, estimate: Floats, strata: list[Found]) -> Figures:
    expected, uncertainty = with_groupings(model.fits.survey, 0, strata, rows.slots)
    observed = rows.add_up(model.answers, model.observed)
    reference = observed + expected
    if model.fits.links:  # the strata then hold what is uncertain, and not what is predicted
        unlinked = model.fits.reference.predict(0, model.exposed)
        reference += rows.add_up(model.values(reference=True) - unlinked) - observed
    reference = np.where(
        np.abs(estimate - reference) <= ROUNDING * np.abs(estimate), estimate, reference
    )
    error = np.sqrt(mean_squared_error(uncertainty.terms) + (estimate - reference) ** 2)
    lowest, highest = reference + uncertainty.bounds()
    return Figures(
        estimate,
        error,
        *interval(estimate, observed, lowest, highest, model.fits.survey.sign),
        reference,
    )
