"""From cleaned inputs to a run's tables."""

from operator import call

import polars as pl

from industrial_sae.estimation.method import Fits, apply_method
from industrial_sae.inputs.encode import encode
from industrial_sae.inputs.read import Inputs
from industrial_sae.notes import Notes
from industrial_sae.runs import tables
from industrial_sae.runs.method_notes import method_notes, note_understated_errors
from industrial_sae.settings import Settings
from industrial_sae.support.threads import in_parallel


def compute_tables(inputs: Inputs, settings: Settings) -> dict[str, pl.DataFrame]:
    survey = encode(inputs, settings)
    fitted = Fits(survey, settings)
    result, rows = apply_method(fitted)
    fits, factors = fitted.chosen.tables()
    makers = {
        "notes": lambda: method_notes(inputs, result, fits),
        "estimates": lambda: tables.estimates_table(result, rows, fitted.reference),
        "calibration": lambda: tables.calibration_table(survey, result),
        "survey": lambda: tables.survey_table(survey, result),
        "cells": lambda: tables.cells_table(survey, result),
        "error_terms": lambda: tables.error_terms_table(survey, result),
    }
    made = dict(zip(makers, in_parallel(call, makers.values(), survey.is_large), strict=True))
    notes = Notes(made["notes"])
    note_understated_errors(notes, made["estimates"])
    return made | {"fits": fits, "factors": factors, "notes": notes.table()}
