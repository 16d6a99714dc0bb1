"""Notes on what covariates and the previous period did, and on the units that they single out."""

import numpy as np
import polars as pl

from industrial_sae.display.text import figure
from industrial_sae.errors import listed
from industrial_sae.inputs.auxiliary.covariates import covariate_arrays
from industrial_sae.inputs.auxiliary.previous import Previous
from industrial_sae.inputs.cleaned import Inputs
from industrial_sae.inputs.survey.status import model_employment
from industrial_sae.models.credibility import constants
from industrial_sae.notes import Notes, Severity
from industrial_sae.support.arrays import divide, sum_by
from industrial_sae.survey.estimator import Estimator
from industrial_sae.survey.names import LARGE, SMALL, STRATA
from industrial_sae.totals.estimation import Estimation

GIANT = 5  # times its employment, and twice that of the largest small unit
MOST_NAMED = 20  # of a kind, for each variable


def covariate_notes(inputs: Inputs, estimation: Estimation, sparse: bool) -> pl.DataFrame:
    """``sparse`` says that a size measure was found, but vanished for too many units."""
    terms = estimation.survey.measure.terms
    notes, variable, used = (
        Notes(),
        estimation.survey.variables[0],
        {term.covariate for term in terms},
    )
    if estimation.settings.traits.honours_design:
        used |= {name for fit in estimation.reference.chances for name in fit.covariates}
    unused = [name for name in estimation.settings.covariates_of(variable) if name not in used]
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
    message = (
        "Not sampled, but by its covariates it is as large as a unit with {measure} employees:"
        " a candidate for next year's take-all list."
    )
    notes.add_each("info", "giant", rows, message)


def _low_covariates(notes: Notes, inputs: Inputs, estimation: Estimation) -> None:
    """Of large non-respondents: their prediction turns on whether such a value is believed."""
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


OTHER_UNIT = 30.0  # the usual growth of the answers, or its inverse
# An answer's growth over the usual one: odd where the others' spread allows, and odd in any case.
ODD, SPREADS, ALWAYS_ODD = np.log(20), 10, np.log(300)
OUT_OF_LINE = 10.0  # the odd answer against its own period's prediction
FEW_PAIRS = 10


def link_notes(inputs: Inputs, estimator: Estimator) -> pl.DataFrame:
    """On assumed weights, and on answers and carried values that are out of line."""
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
            message = (
                f"Only {carry.pairs} {stratum} units answered twice, so the weight of earlier"
                f" answers is assumed: {carry.answer_weight:.2f}."
            )
            notes.add("info", "previous_assumed", message, variable, value=carry.answer_weight)
    answer = np.full(len(past.rate), np.nan)
    answer[estimator.survey.sample.entry] = estimator.survey.sample.values[0]
    known = past.known
    rows = inputs.directory.select("id", subclass="nace", area="district")[known.row].with_columns(
        variable=pl.lit(variable),
        value=pl.Series(answer[known.row], nan_to_null=True),
        then=known.value,
        usual=link.usual[known.row],
        usual_then=known.usual,
        share=known.share,
        predicted=link.link.applied(link.usual[known.row], units, past.rate),
        scale=link.scale,
    )
    twice = rows.filter(pl.col("value") * pl.col("then") > 0, share=1)
    _odd_answers(notes, twice.with_columns(one_sign=estimator.survey.sign[0] != 0), variable)
    times = (pl.col("predicted").abs() / pl.col("scale")).alias("relative")
    far = rows.filter(pl.col("value").is_null(), pl.col("scale") > 0, times >= constants.OUTLIER)
    far = far.with_columns(times, value="predicted")
    far = far.sort(pl.col("value").abs(), "id", descending=[True, False]).head(MOST_NAMED)
    message = (
        "Not observed, and predicted from its earlier answer at {times} times the usual size. If"
        " that was a slip or a one-off, mark it atypical in the previous run."
    )
    far = far.with_columns(times=pl.col("relative").round().cast(pl.Int64))
    notes.add_each("warning", "previous_outlier", far, message)
    return notes.table()


def _odd_answers(notes: Notes, rows: pl.DataFrame, variable: str) -> None:
    if rows.is_empty():
        return
    growth = np.log((rows["value"] / rows["then"]).to_numpy())
    usual = np.median(growth)
    if abs(usual) > np.log(OTHER_UNIT):
        message = (
            f"The answers are {figure(np.exp(usual), 3)} times the previous ones. Is the unit"
            " another? The predictions allow for it."
        )
        notes.add("warning", "previous_unit", message, variable, value=np.exp(usual))
    growth -= usual
    limit = np.clip(SPREADS * np.median(np.abs(growth)), ODD, ALWAYS_ODD)
    now, then = (
        (pl.col(a) / pl.col(b)).abs() for a, b in (("value", "usual"), ("then", "usual_then"))
    )
    # A firm that wakes from near zero to an ordinary size is no surprise, nor a profit near zero.
    is_odd = (
        pl.when(pl.col("relative") > 1)
        .then(now > OUT_OF_LINE)
        .otherwise(
            (then > OUT_OF_LINE) | ((pl.col("relative") < np.exp(-ALWAYS_ODD)) & pl.col("one_sign"))
        )
    )
    rows = rows.with_columns(relative=np.exp(growth)).filter(np.abs(growth) > limit).filter(is_odd)
    rows = rows.sort(
        (pl.col("value") * (1 - 1 / pl.col("relative"))).abs(), "id", descending=[True, False]
    )
    texts = [
        f"It answered {figure(value)}, and {figure(then)} in the previous period. Check both."
        for value, then in rows.select("value", "then").head(MOST_NAMED).rows()
    ]
    first = rows.head(MOST_NAMED).with_columns(text=pl.Series(texts, dtype=pl.String))
    notes.add_each("warning", "implausible_change", first, "{text}")
    if len(rows) > MOST_NAMED:
        notes.add(
            "warning",
            "implausible_change",
            f"{len(rows) - MOST_NAMED:,} smaller answers are as odd beside the previous ones.",
            variable,
        )


def note_previous(notes: Notes, inputs: Inputs, previous: Previous) -> None:
    """On births, deaths and moves, and on earlier answers that are not carried."""
    assert inputs.known is not None and inputs.previous is not None
    born, gone = (len(each) - previous.continuing for each in (inputs.directory, inputs.previous))
    message = (
        f"Since the previous run, {born:,} establishments are new and {gone:,} have gone."
        f" Of the {previous.continuing:,} others,"
        f" {previous.moved:,} changed activity, district or stratum."
    )
    severity: Severity = "warning" if born > previous.continuing else "info"
    notes.add(severity, "previous", message, value=previous.continuing)
    rows = inputs.known.filter(share=0)
    row = previous.row_now[rows["row"].to_numpy()]
    rows = inputs.directory.select("id", subclass="nace", area="district")[row[row >= 0]]
    rows = rows.join(inputs.sample, on="id", how="anti", maintain_order="left")
    rows = rows.unique("id", maintain_order=True)
    notes.add_each(
        "info",
        "previous_atypical",
        rows.select("id", "subclass", "area"),
        "Atypical or closed in the previous run, so its answer there is not carried forward.",
    )
