"""Notes on what the covariates did for one variable, and on the units that they single out."""

import numpy as np
import polars as pl

from industrial_sae.errors import listed
from industrial_sae.estimation.data.names import LARGE, SMALL
from industrial_sae.estimation.estimators.choosing import Fits
from industrial_sae.estimation.totals.cell_totals import Totals
from industrial_sae.inputs.auxiliary.covariates import covariate_arrays
from industrial_sae.inputs.cleaned import Inputs
from industrial_sae.inputs.survey.status import model_employment
from industrial_sae.notes import Notes
from industrial_sae.support.arrays import divide, sum_by

GIANT = 5  # times its employment, and twice that of the largest small unit
MOST_NAMED = 20  # of a kind, for each variable


def covariate_notes(inputs: Inputs, fits: Fits, result: Totals, sparse: bool) -> pl.DataFrame:
    """``sparse`` says that a size measure was found, but vanished for too many units."""
    terms = fits.survey.measure.terms
    notes, variable, used = Notes(), fits.survey.variables[0], {term.covariate for term in terms}
    if fits.settings.traits.honours_design:
        used |= {name for fit in fits.references.chances for name in fit.covariates}
    unused = [name for name in fits.settings.covariates_of(variable) if name not in used]
    near_zero = "put many small units near zero, where a subclass's ratio is unsafe"
    if sparse:
        message = (
            f"Not used, since they {near_zero}: {listed(unused)}."
            " The recommended preset can use them."
        )
        notes.add("warning", "covariate_unused", message, variable)
    elif unused:
        message = f"Not used, since the sample shows no gain from it: {listed(unused)}."
        notes.add("info", "covariate_unused", message, variable)
    if floor := sum(term.coefficient for term in terms if term.kind == "floor"):
        message = f"The covariates {near_zero}. So {floor:.1%} of the size measure is employment."
        notes.add("info", "covariate_floored", message, variable, value=floor)
    if terms:
        _giants(notes, inputs, fits, result)
        _low_covariates(notes, inputs, fits)
    return notes.table()


def _giants(notes: Notes, inputs: Inputs, fits: Fits, result: Totals) -> None:
    survey, units = fits.survey, fits.survey.directory.entries
    row = np.flatnonzero((units.x >= 2 * survey.directory.largest_small) & (units.stratum == SMALL))
    rows = inputs.directory.select("id", "employment", subclass="nace", area="district")[row]
    is_giant = units.x[row] >= GIANT * model_employment(
        rows["employment"].to_numpy(), fits.settings
    )
    is_giant &= ~rows["id"].is_in(inputs.sample["id"].implode()).to_numpy()
    giants, layout = units.take(row[is_giant]), survey.layout
    value = fits.chosen.unlinked(0).predict(giants)
    size = sum_by(layout.cell_district, np.abs(result.by_cell[0]), len(layout.districts))
    rows = rows.filter(is_giant).with_columns(
        variable=pl.lit(survey.variables[0]),
        value=value,
        relative=divide(np.abs(value), size[layout.cell_district[giants.cell]]),
        measure=giants.x.round().astype(np.int64),
    )
    rows = rows.sort("measure", "id", descending=[True, False]).head(MOST_NAMED)
    message = (
        "Not sampled, but by its covariates it is as large as a unit with {measure} employees:"
        " a candidate for next year's take-all list."
    )
    notes.add_each("info", "giant", rows, message)


def _low_covariates(notes: Notes, inputs: Inputs, fits: Fits) -> None:
    """Of large non-respondents: their prediction turns on whether such a value is believed."""
    survey, units, variable = fits.survey, fits.survey.directory.entries, fits.survey.variables[0]
    answered = inputs.sample["id"].filter(~np.isnan(survey.sample.values[0]))
    row = np.flatnonzero(units.stratum == LARGE)
    row = row[~inputs.directory["id"][row].is_in(answered.implode()).to_numpy()]
    if inputs.covariates is None or not len(row):
        return
    rows = inputs.directory.select("id", "employment", subclass="nace", area="district")[row]
    x = model_employment(rows["employment"].to_numpy(), fits.settings)
    rows = rows.with_columns(
        variable=pl.lit(variable),
        value=fits.chosen.unlinked(0).predict(units.take(row)),
        measure=units.x[row].round().astype(np.int64),
    )
    message = (
        "A large non-respondent whose {name} is zero or far below the usual one. It is predicted as"
        " a unit with {measure} employees. Check that value, or get its answer."
    )
    covariates = covariate_arrays(inputs.covariates[row], x, units.stratum[row] == LARGE)
    for covariate in survey.measure.used(covariates):
        low = rows.filter(survey.measure.is_low(covariate))
        low = low.sort("employment", "id", descending=[True, False]).head(MOST_NAMED)
        notes.add_each(
            "warning", "covariate_low", low.with_columns(name=pl.lit(covariate.name)), message
        )
