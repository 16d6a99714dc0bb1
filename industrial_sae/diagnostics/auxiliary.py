"""Notes on what covariates and the previous period did, and on the units that they single out."""

import numpy as np
import polars as pl

from industrial_sae.inputs.auxiliary.covariates import covariate_arrays
from industrial_sae.inputs.auxiliary.previous import Previous
from industrial_sae.inputs.cleaned import Inputs
from industrial_sae.inputs.survey.status import model_employment
from industrial_sae.models.credibility import constants
from industrial_sae.notes import Notes
from industrial_sae.support.arrays import divide, sum_by
from industrial_sae.survey.estimator import Estimator
from industrial_sae.survey.names import LARGE, SMALL, STRATA
from industrial_sae.totals.estimation import Estimation

GIANT = 5  # times its employment, and twice that of the largest small unit
MOST_NAMED = 20  # of a kind, for each variable


def covariate_notes(inputs: Inputs, estimation: Estimation, sparse: bool) -> pl.DataFrame:
    """Note unused or floored covariates, and the units whose size measure stands out.

    ``sparse`` says that a size measure was found, but vanished for too many units.
    """
    terms = estimation.survey.measure.terms
    notes, variable, used = (
        Notes(),
        estimation.survey.variables[0],
        {term.covariate for term in terms},
    )
    if estimation.settings.traits.honours_design:
        used |= {name for fit in estimation.reference.chances for name in fit.covariates}
    unused = [name for name in estimation.settings.covariates_of(variable) if name not in used]
    if sparse:
        notes.add("covariate_unused.sparse", variable=variable, names=unused)
    elif unused:
        notes.add("covariate_unused", variable=variable, names=unused)
    if floor := sum(term.coefficient for term in terms if term.kind == "floor"):
        notes.add("covariate_floored", variable=variable, value=floor)
    if terms:
        _giants(notes, inputs, estimation)
        _low_covariates(notes, inputs, estimation)
    return notes.table()


def _giants(notes: Notes, inputs: Inputs, estimation: Estimation) -> None:
    survey, units = estimation.survey, estimation.survey.directory.entries
    row = np.flatnonzero((units.x >= 2 * survey.directory.largest_small) & (units.stratum == SMALL))
    rows = inputs.directory.select("id", "employment", subclass="nace", area="district")[row]
    is_giant = units.x[row] >= GIANT * model_employment(
        rows["employment"].to_numpy(), estimation.settings
    )
    is_giant &= ~rows["id"].is_in(inputs.sample["id"].implode()).to_numpy()
    giants, layout = units.take(row[is_giant]), survey.layout
    value = estimation.estimator.unlinked(0).predict(giants)
    size = sum_by(layout.cell_district, np.abs(estimation.totals.by_cell[0]), len(layout.districts))
    rows = rows.filter(is_giant).with_columns(
        variable=pl.lit(survey.variables[0]),
        value=value,
        relative=divide(np.abs(value), size[layout.cell_district[giants.cell]]),
        measure=giants.x.round().astype(np.int64),
    )
    rows = rows.sort("measure", "id", descending=[True, False]).head(MOST_NAMED)
    notes.add_each("giant", rows)


def _low_covariates(notes: Notes, inputs: Inputs, estimation: Estimation) -> None:
    """Note large non-respondents whose prediction turns on whether a low covariate is believed."""
    survey, units, variable = (
        estimation.survey,
        estimation.survey.directory.entries,
        estimation.survey.variables[0],
    )
    answered = inputs.sample["id"].filter(~np.isnan(survey.sample.values[0]))
    row = np.flatnonzero(units.stratum == LARGE)
    row = row[~inputs.directory["id"][row].is_in(answered.implode()).to_numpy()]
    if inputs.covariates is None or not len(row):
        return
    rows = inputs.directory.select("id", "employment", subclass="nace", area="district")[row]
    x = model_employment(rows["employment"].to_numpy(), estimation.settings)
    rows = rows.with_columns(
        variable=pl.lit(variable),
        value=estimation.estimator.unlinked(0).predict(units.take(row)),
        measure=units.x[row].round().astype(np.int64),
    )
    covariates = covariate_arrays(inputs.covariates[row], x, units.stratum[row] == LARGE)
    for covariate in survey.measure.used(covariates):
        low = rows.filter(survey.measure.is_low(covariate))
        low = low.sort("employment", "id", descending=[True, False]).head(MOST_NAMED)
        notes.add_each("covariate_low", low, covariate=covariate.name)


OTHER_UNIT = 30.0  # the usual growth of the answers, or its inverse
FEW_PAIRS = 10


def link_notes(inputs: Inputs, estimator: Estimator) -> pl.DataFrame:
    """Note assumed weights of the link, another unit of money, and very large carried values."""
    notes, past = Notes(), estimator.survey.past
    if past is None:
        return notes.table()
    variable, link = estimator.survey.variables[0], estimator.link_fits[0]
    units = estimator.survey.directory.entries.take(past.known.row)
    for stratum, carry in zip(STRATA, link.carries, strict=True):
        if (
            carry.pairs < FEW_PAIRS
            and carry.answer_weight
            and (link.share[units.stratum == STRATA.index(stratum)] > 0).any()
        ):
            notes.add(
                "previous_assumed",
                variable=variable,
                value=carry.answer_weight,
                pairs=carry.pairs,
                stratum=stratum,
            )
    answer = np.full(len(past.rate), np.nan)
    answer[estimator.survey.sample.entry] = estimator.survey.sample.values[0]
    known = past.known
    rows = inputs.directory.select("id", subclass="nace", area="district")[known.row].with_columns(
        variable=pl.lit(variable),
        value=pl.Series(answer[known.row], nan_to_null=True),
        then=known.value,
        share=known.share,
        predicted=link.link.applied(link.usual[known.row], units, past.rate),
        scale=link.scale,
    )
    twice = rows.filter(pl.col("value") * pl.col("then") > 0, share=1)
    if len(twice):
        growth = np.median(np.log((twice["value"] / twice["then"]).to_numpy()))
        if abs(growth) > np.log(OTHER_UNIT):
            notes.add("previous_unit", variable=variable, value=np.exp(growth))
    times = (pl.col("predicted").abs() / pl.col("scale")).alias("relative")
    far = rows.filter(pl.col("value").is_null(), pl.col("scale") > 0, times >= constants.OUTLIER)
    far = far.with_columns(times, value="predicted")
    far = far.sort(pl.col("value").abs(), "id", descending=[True, False]).head(MOST_NAMED)
    notes.add_each("previous_outlier", far)
    return notes.table()


def note_previous(notes: Notes, inputs: Inputs, previous: Previous) -> None:
    """Note births, deaths and moves, and earlier answers that are not carried."""
    assert inputs.known is not None and inputs.previous is not None
    born, gone = (len(table) - previous.continuing for table in (inputs.directory, inputs.previous))
    kind = "previous.mostly_new" if born > previous.continuing else "previous"
    notes.add(kind, value=previous.continuing, born=born, gone=gone, moved=previous.moved)
    rows = inputs.known.filter(share=0)
    row = previous.row_now[rows["row"].to_numpy()]
    rows = inputs.directory.select("id", subclass="nace", area="district")[row[row >= 0]]
    rows = rows.join(inputs.sample, on="id", how="anti", maintain_order="left")
    rows = rows.unique("id", maintain_order=True)
    notes.add_each("previous_atypical", rows.select("id", "subclass", "area"))
