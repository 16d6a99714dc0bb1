"""The directory to draw from, and what to expect of each of its units next year."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import polars as pl

from industrial_sae.errors import Fault, InputError, counted, listed, suggest
from industrial_sae.inputs.auxiliary.covariates import (
    DOUBTED,
    PER_EMPLOYEE,
    clean_covariate,
    covariate_arrays,
    covariate_names,
    read_covariates,
)
from industrial_sae.inputs.auxiliary.previous import earlier_rows, reassigned_ids
from industrial_sae.inputs.cleaned import Inputs
from industrial_sae.inputs.encode import encode, encode_covariates
from industrial_sae.inputs.read import open_input, read_inputs
from industrial_sae.inputs.survey.directory import REQUIRED, check_directory, directory_rows
from industrial_sae.inputs.survey.row_statuses import without_departed
from industrial_sae.inputs.survey.sectors import assign_sectors
from industrial_sae.inputs.survey.status import ORDER, model_employment, variables_of
from industrial_sae.models.auxiliary import sized_by
from industrial_sae.models.credibility_estimator import fit_credibility
from industrial_sae.notes import Notes
from industrial_sae.reading.table import Findings, Source
from industrial_sae.reading.values.keys import match_names
from industrial_sae.reading.values.spelling import factorize
from industrial_sae.runs.record import RunRecord
from industrial_sae.settings.yearly import PRESETS, PlanSettings
from industrial_sae.support.arrays import divide
from industrial_sae.support.threads import in_parallel
from industrial_sae.support.types import Flags, Floats, Integers
from industrial_sae.survey.names import LARGE

INHERITED = ("take_all_from", "zero_employment", "classification", "calibrate_by", "non_negative")


class Frame(NamedTuple):
    """A sampling frame holds next year's directory with this year's answers.

    The rows are in the order of the ids, so that the input's order decides nothing.
    """

    inputs: Inputs  # its sample is this year's, as far as those units remain; it may be empty
    settings: PlanSettings
    variables: list[str]
    # For fitting: as the inputs', but the sampled units have those that went with their answers.
    covariates_then: pl.DataFrame | None
    were_large: Flags  # in this year's directory, so they were asked whether they answered or not
    is_unlagged: bool = False  # the covariates are newer than the answers, and may hold them


def read_frame(
    sources: dict[str, "Source | None"], settings: PlanSettings, run: RunRecord | None
) -> Frame:
    """Read next year's directory into a sampling frame.

    This year's answers come from the ``run``; without one, from the sample if there is any.
    """
    if run:
        unset = set(INHERITED) - settings.model_fields_set
        update = {name: getattr(run.settings, name) for name in (*unset, "counts")}
        if settings.classification not in (None, run.settings.classification):
            update.pop("calibrate_by", None)
        settings = settings.model_copy(update=update)
    if run is None and sources["sample"] is not None:
        inputs, resolved = read_inputs(sources | {"controls": None}, settings)
        settings = settings.model_copy(
            update={"covariates": resolved.covariates, "counts": resolved.counts}
        )
    else:
        inputs, settings = _without_answers(sources, settings)
    order = inputs.directory["id"].arg_sort()
    covariates = None if inputs.covariates is None else inputs.covariates[order]
    inputs = replace(inputs, directory=inputs.directory[order], covariates=covariates)
    if run:
        return _with_run(inputs, settings, run, keeps_sectors=sources["sectors"] is None)
    variables = variables_of(inputs.sample) or list(settings.variables)
    return Frame(
        inputs,
        settings,
        variables,
        covariates,
        (inputs.directory["employment"] >= settings.take_all_from).to_numpy(),
    )


def _without_answers(
    sources: dict[str, "Source | None"], settings: PlanSettings
) -> tuple[Inputs, PlanSettings]:
    findings = Findings()
    if sources["directory"] is None:
        remedy = "Name it in survey.toml, or with --directory."
        raise InputError(Fault("directory", "is not given", remedy))
    readers = {
        role: open_input(source, role, settings, findings)
        for role in ("directory", "register", "sectors")
        if (source := sources[role]) is not None
    }
    readers["directory"], _ = without_departed(readers["directory"], None, settings)
    named = [name for names in settings.covariates.values() for name in names]
    directory = check_directory(readers["directory"], settings.classification, named)
    findings.raise_faults()
    covariates, _, resolved = read_covariates(
        readers["directory"], readers.get("register"), directory, settings
    )
    subclasses = factorize(directory["nace"]).names
    sectors = assign_sectors(readers.get("sectors"), subclasses, settings.classification)
    findings.raise_faults()
    inputs = Inputs(
        directory,
        directory.select(REQUIRED).clear(),
        sectors,
        None,
        findings.notes.table(),
        {},
        covariates,
    )
    return inputs, settings.model_copy(update={"covariates": resolved.covariates})


def _with_run(inputs: Inputs, settings: PlanSettings, run: RunRecord, keeps_sectors: bool) -> Frame:
    directory, then, notes = inputs.directory, run.inputs, Notes(inputs.notes)
    variables = (
        match_names(settings.variables, run.variables) if settings.variables else run.variables
    )
    if unknown := [
        name for name, matched in zip(settings.variables, variables, strict=False) if not matched
    ]:
        problem = f"the run has no {listed(unknown)}"
        raise InputError(Fault("variables", problem, suggest(unknown[0], run.variables)))
    earlier = earlier_rows(directory["id"], then.directory["id"], as_firms=True)
    today = np.full(len(then.directory), -1)
    today[earlier[earlier >= 0]] = np.flatnonzero(earlier >= 0)
    row = today[directory_rows(then.directory, then.sample["id"])]
    if 2 * (row >= 0).sum() < len(row):
        problem = (
            f"has {counted(len(row), 'sampled unit')}, but the directory only {(row >= 0).sum():,}"
            " of them"
        )
        remedy = f"Write the ids alike in both: it has '{then.sample['id'][0]}'."
        raise InputError(Fault(str(run.folder or "the previous run"), problem, remedy))
    if doubt := reassigned_ids(then.directory, directory, earlier):
        notes.add("ids_reassigned", **doubt)
    unplanned = set(run.variables) - set(variables)
    answers = then.sample.drop(*REQUIRED, *unplanned).filter(row >= 0)
    if "weight" in answers:  # a unit that has since become small was taken for sure
        answers = answers.with_columns(
            pl.col("weight").fill_null(
                pl.when(
                    then.sample["employment"].filter(row >= 0) >= run.settings.take_all_from
                ).then(1.0)
            )
        )
    sample = directory.select(REQUIRED)[row[row >= 0]].hstack(answers).sort(ORDER)

    def carried(name: str) -> pl.Series:
        assert then.covariates is not None
        return then.covariates[name].gather(pl.Series(earlier).replace(-1, None))

    covariates, old = inputs.covariates, covariate_names(then.covariates)
    if covariates is None and old:  # next year's run will have such data again
        cleaned = [clean_covariate(carried(name), directory, settings, Notes()) for name in old]
        covariates = pl.concat(cleaned, how="horizontal")
        settings = settings.model_copy(update={"covariates": run.settings.covariates})
    lagged = covariates
    if covariates is not None and set(covariate_names(covariates)) <= set(old):
        lagged = covariates.with_columns(
            carried(name).fill_null(False) if name.endswith(DOUBTED) else carried(name)
            for name in covariates.columns
            if not name.endswith(PER_EMPLOYEE)
        )
    # Under another classification, the same digits may be another activity.
    keeps_sectors &= len({run.settings.classification, settings.classification} - {None}) < 2
    sectors = _as_in(run, inputs.sectors) if keeps_sectors else inputs.sectors
    inputs = replace(
        inputs, sample=sample, sectors=sectors, covariates=covariates, notes=notes.table()
    )
    were_large = (then.directory["employment"].to_numpy() >= run.settings.take_all_from)[earlier]
    return Frame(
        inputs,
        settings,
        variables_of(sample),
        lagged,
        were_large & (earlier >= 0),
        lagged is covariates,
    )


def _as_in(run: RunRecord, sectors: pl.DataFrame) -> pl.DataFrame:
    """Give each subclass the run's published sector.

    A new subclass goes with the first of its division.
    """
    name, division = run.calibrate_by, pl.col("nace").str.head(2)
    known = run.inputs.sectors.select("nace", division.alias(":division"), name).rows()[::-1]
    of_code, of_division = ({row[at]: row[2] for row in known} for at in (0, 1))
    sector_of_subclass = [
        of_code.get(code) or of_division.get(code[:2], code[:2]) for code in sectors["nace"]
    ]
    return sectors.select("nace", pl.Series(name, sector_of_subclass))


# Without answers: the standard deviation of a unit of mean size over its value, by what is known.
BY_EMPLOYMENT, BY_COVARIATE = 1.0, 0.4
POWER = 0.75  # of a unit's size, with which its standard deviation then grows
PERSISTENCE = 0.8  # the correlation of a unit's distance from its peers, from year to year
ANY_VARIABLE = "all"


class Anticipated(NamedTuple):
    """The values, variances and response to expect next year, by row of the frame."""

    variables: list[str]
    value: Floats  # [V, row]
    variance: Floats  # [V, row] about what next year's model will predict
    usual: Floats  # the first variable's size, without the unit's own answer
    response: Floats  # the chance that it answers, if it is asked
    closed: Flags  # as this year's survey found
    sampled: Integers  # this year's sample


def anticipated(frame: Frame, uses_own_answers: bool) -> Anticipated:
    """Predict each unit's value, variance and chance to answer next year.

    The recommended model is fitted to this year's answers in next year's directory.
    """
    inputs, settings = frame.inputs, frame.settings
    if inputs.sample.is_empty():
        return _assumed(frame)
    settings = settings.model_copy(update=PRESETS["recommended"] | {"override": ()})
    encoded = encode(inputs, settings)
    survey, units, sampled = encoded
    now, then = (
        encode_covariates(replace(inputs, covariates=table), encoded, settings)
        for table in (inputs.covariates, frame.covariates_then)
    )

    def of_variable(at: int) -> tuple[Floats, Floats, Floats]:
        alone = then.sized(survey, at)
        credibility = fit_credibility(alone, settings)
        model = credibility.references[0]
        sized = sized_by(alone.measure, units, now.of_variable[at], survey.directory.largest_small)
        sized = sized._replace(selection=0 * sized.selection)
        value, variance = (
            model.predict(sized),
            model.deviation(sized) ** 2 * credibility.with_outliers(0),
        )
        if alone.measure.terms and frame.is_unlagged:
            # Tax data of the answers' own year fit them better than they will fit next year's.
            variance = np.maximum(variance, _by_size(np.abs(value), BY_COVARIATE))
        answer = survey.sample.values[at]
        row, answer = sampled[~np.isnan(answer)], answer[~np.isnan(answer)]
        if uses_own_answers:
            variance[row] = np.maximum(variance[row], (PERSISTENCE * (answer - value[row])) ** 2)
        usual, value[row] = np.abs(value) if not at else value[:0], answer
        return value, variance, usual

    by_variable = in_parallel(of_variable, range(len(survey.variables)), survey.is_large)
    value, variance, (usual, *_) = zip(*by_variable, strict=True)
    is_asked, answered = frame.were_large.copy(), np.zeros(len(units.x))
    is_asked[sampled], answered[sampled] = True, (~np.isnan(survey.sample.values)).mean(axis=0)
    closed = np.zeros(len(units.x), np.bool_)
    closed[sampled] = survey.design.closed
    group = np.where(units.stratum == LARGE, 0, 1 + units.size.astype(np.int64))
    return Anticipated(
        survey.variables,
        np.stack(value),
        np.stack(variance),
        usual,
        _rates(group, answered, is_asked & ~closed),
        closed,
        sampled,
    )


def _rates(group: Integers, answered: Floats, is_asked: Flags) -> Floats:
    """Return each unit's response rate, which is that of its size class.

    It is shrunk towards the overall rate, with ten units' worth of belief in that.
    """
    counts, sums = (np.bincount(group, weights) for weights in (is_asked, answered * is_asked))
    return np.asarray(
        ((sums + 10 * sums.sum() / max(counts.sum(), 1)) / (counts + 10)).clip(0.05, 1)[group]
    )


def _assumed(frame: Frame) -> Anticipated:
    """Anticipate a first year, taking every variable to go with the covariates or employment."""
    directory, settings = frame.inputs.directory, frame.settings
    employment = directory["employment"].to_numpy()
    x = model_employment(employment, settings)
    covariates = covariate_arrays(frame.inputs.covariates, x, employment >= settings.take_all_from)
    variables, values, variances = frame.variables or [ANY_VARIABLE], [], []
    for name in variables:
        offered = [
            covariate
            for covariate in covariates
            if covariate.name in settings.covariates_of(name) or not frame.variables
        ]
        shares, known = np.zeros((2, len(x)))
        for covariate in offered:
            is_known = np.nan_to_num(covariate.value) != 0
            size = np.where(is_known, np.abs(covariate.value), covariate.typical)
            shares, known = shares + divide(size, size.sum()), np.maximum(known, is_known)
        size = shares if shares.any() else x
        values.append(size)
        variances.append(_by_size(size, np.where(known, BY_COVARIATE, BY_EMPLOYMENT)))
    nobody = np.zeros(len(x), np.bool_)
    return Anticipated(
        variables,
        np.stack(values),
        np.stack(variances),
        values[0],
        np.ones(len(x)),
        nobody,
        np.flatnonzero(nobody),
    )


def _by_size(size: Floats, cv: Floats | float) -> Floats:
    return np.asarray((cv * size**POWER * size.mean() ** (1 - POWER)) ** 2)
