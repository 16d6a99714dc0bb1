"""From cleaned inputs to a run's tables."""

from concurrent.futures import ThreadPoolExecutor
from operator import call

import polars as pl

from industrial_sae.estimation.method import Fits, apply_method
from industrial_sae.estimation.size_measure import Term
from industrial_sae.estimation.survey import Survey
from industrial_sae.inputs.encode import encode, encode_covariates
from industrial_sae.inputs.read import Inputs
from industrial_sae.notes import Notes
from industrial_sae.runs import tables
from industrial_sae.runs.covariate_notes import covariate_notes
from industrial_sae.runs.estimation_notes import estimation_notes, note_understated_errors
from industrial_sae.runs.survey_notes import fit_notes, unit_notes
from industrial_sae.settings.yearly import Settings
from industrial_sae.support.threads import in_parallel

Tables = dict[str, pl.DataFrame]


def compute_tables(inputs: Inputs, settings: Settings) -> Tables:
    survey = encode(inputs, settings)
    with ThreadPoolExecutor(1) as pool:  # finding the non-respondents leaves Python free
        of_units = pool.submit(unit_notes, inputs, settings, survey)
        parts = _by_size_measure(inputs, settings, survey)
    made = {name: pl.concat(part[name] for part in parts) for name in parts[0]}
    of_fits = fit_notes(inputs, settings, survey, made["fits"])
    notes = Notes(inputs.notes, of_units.result(), of_fits, made["notes"])
    note_understated_errors(notes, made["estimates"])
    return made | {"notes": notes.table()}


def _by_size_measure(inputs: Inputs, settings: Settings, survey: Survey) -> list[Tables]:
    if inputs.covariates is None:
        return [_tables(inputs, Fits(survey, settings), [])]
    covariates = encode_covariates(inputs, survey, settings)

    def of_variable(variable: int) -> Tables:
        own, terms = covariates.sized(survey, variable)
        sparse = not terms and covariates.too_sparse(survey, variable)
        return _tables(inputs, Fits(own, settings), terms, sparse)

    return survey.each_variable(of_variable)


def _tables(inputs: Inputs, fitted: Fits, terms: list[Term], sparse: bool = False) -> Tables:
    """Of the variables that share a size measure."""
    survey, (result, rows) = fitted.survey, apply_method(fitted)
    fits, factors = fitted.chosen.tables()
    makers = {
        "notes": lambda: pl.concat(
            [
                estimation_notes(inputs, fitted, result, terms),
                covariate_notes(inputs, fitted, result, terms, sparse),
            ]
        ),
        "estimates": lambda: tables.estimates_table(result, rows),
        "calibration": lambda: tables.calibration_table(survey, result),
        "survey": lambda: tables.survey_table(survey, result),
        "cells": lambda: tables.cells_table(survey, result),
        "error_terms": lambda: tables.error_terms_table(survey, result),
    }
    made = dict(zip(makers, in_parallel(call, makers.values(), survey.is_large), strict=True))
    measures = tables.size_measures_table(survey.variables[0], terms)
    return made | {"fits": fits, "factors": factors, "size_measures": measures}
