"""Notes on what the estimation found: controls, covariates, last period, and odd units."""

import numpy as np
import polars as pl

from industrial_sae.diagnostics.influence import Without, influential_units
from industrial_sae.inputs.auxiliary.covariates import covariate_arrays
from industrial_sae.inputs.auxiliary.previous import Previous
from industrial_sae.inputs.cleaned import Inputs
from industrial_sae.inputs.survey.status import model_employment, variables_of
from industrial_sae.models.credibility import constants
from industrial_sae.notes import Notes
from industrial_sae.support.arrays import divide, sum_by
from industrial_sae.support.rounding import rounding_of
from industrial_sae.support.types import Flags, Floats
from industrial_sae.survey.estimator import Estimator
from industrial_sae.survey.names import ALL, LARGE, SMALL, SPARING_RULES, STRATA, area_label
from industrial_sae.totals.calibration import Calibration, Totals
from industrial_sae.totals.estimation import Estimation

FAR = 1.5  # a robust error this many times rmse gets a warning
STRAY = 0.05  # negative answers for each positive one, up to which they may be slips
NOTICEABLE = 1e-3  # of an observed sum


def estimation_notes(
    inputs: Inputs, estimation: Estimation, without: Without | None
) -> pl.DataFrame:
    """Note controls and influential answers, as they were before any identity."""
    notes = Notes()
    if (calibration := estimation.calibrated.calibration) is not None:
        _controls(notes, inputs, estimation, calibration)
    if not estimation.survey.is_count:  # no yes or no is an outlier
        is_tied = estimation.settings.identities or estimation.settings.rules
        _influential(notes, inputs, estimation, without, refits_all=not is_tied)
    return notes.table()


def _controls(
    notes: Notes, inputs: Inputs, estimation: Estimation, calibration: Calibration
) -> None:
    survey, spares = estimation.survey, estimation.settings.calibration in SPARING_RULES

    def note(kind: str, marked: Flags, gap: Floats = calibration.on_observed) -> None:
        """``gap`` is the control less what was reported."""
        for variable, column in np.argwhere(marked):
            control = calibration.control[variable, column]
            reported = control - gap[variable, column]
            notes.add(
                kind,
                variable=survey.variables[variable],
                sector=survey.sectors.labels[calibration.columns.sector[column]],
                area=survey.layout.provinces[calibration.columns.province[column]],
                value=control,
                relative=gap[variable, column] / reported if reported else None,
                reported=reported,
            )

    if inputs.controls is not None and (calibration.given.any() or not survey.is_count):
        kind = "control_missing.uncalibrated" if spares else "control_missing"
        note("control_missing.assisted" if estimation.assisted else kind, ~calibration.given)
    moved = np.abs(calibration.on_observed) > 1e-12 * np.abs(calibration.control)
    if not spares:
        return note("observed_moved", moved)
    step = np.array(
        [
            [rounding_of(controls[given])]
            for controls, given in zip(calibration.control, calibration.given, strict=True)
        ]
    )
    beyond = moved & (np.abs(calibration.on_observed) > step / 2)
    below = survey.sign[:, None] * calibration.on_observed < 0
    note("control_below_reported", beyond & below)
    note("observed_moved.given", beyond & ~below)
    note("control_rounded", moved & ~beyond)
    # One stray negative answer is enough to let predictions fall below zero.
    negative, positive = ((side * survey.sample.values > 0).sum(axis=1) for side in (-1, 1))
    stray = (survey.sign == 0) & (negative <= np.maximum(STRAY * positive, 1))
    gap = calibration.control - calibration.reported
    negated = stray[:, None] & calibration.given & ~moved & (gap < -step / 2)
    note("control_below_reported.negated", negated, gap)


def _influential(
    notes: Notes, inputs: Inputs, estimation: Estimation, without: Without | None, refits_all: bool
) -> None:
    survey = estimation.survey
    influence = influential_units(estimation, len(variables_of(inputs.sample)), without)
    units = inputs.sample["id", "nace"][influence.unit].rows()
    for at, (unit, subclass) in enumerate(units):
        move = influence.move[at]
        notes.add(
            "influential",
            variable=survey.variables[influence.variable[at]],
            subclass=subclass,
            id=unit,
            area=survey.layout.districts[influence.district[at]],
            value=move,
            relative=influence.relative[at],
            move=abs(move),
            rises=move > 0,
            is_exact=influence.exact and refits_all,
        )


def understated_errors(estimates: pl.DataFrame) -> pl.DataFrame:
    """Warn where the estimator's own error is far below the robust one."""
    notes = Notes()
    top = estimates.filter(activity_level=ALL).select(
        "variable", "area_level", "area", "total", "rmse", "robust_rmse"
    )
    far: dict[str, list[tuple[float, str]]] = {}
    for variable, level, area, total, rmse, robust in top.rows():
        if robust > FAR * rmse + 1e-9 * abs(total):
            far.setdefault(variable, []).append((rmse / robust, area_label(level, area)))
    for variable, understated in far.items():
        areas = [area for _, area in sorted(understated)]
        notes.add("error_understated", variable=variable, times=FAR, areas=areas)
    return notes.table()


def balancing_notes(result: Totals, rule: str) -> pl.DataFrame:
    """Note the cells whose observed sums were moved by balancing.

    The rule "ratio" moves observed sums in any case, so it gets no note.
    """
    notes, cells = Notes(), result.cells
    side = result.survey.sign[:, None]
    below = side * (cells.kept - result.by_cell) * (side * result.balancing < 0)
    moved = np.where(cells.units.sum(axis=1) == 0, np.abs(result.balancing), below)
    counts = (moved > NOTICEABLE * np.abs(cells.kept)).sum(axis=1) * (rule != "ratio")
    for variable, count in zip(result.survey.variables, counts.tolist(), strict=True):
        if count:
            notes.add("observed_balanced", variable=variable, value=count)
    return notes.table()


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
