"""From cleaned inputs to a run's tables."""

import polars as pl

from industrial_sae.inputs.encode import encode
from industrial_sae.inputs.read import Inputs
from industrial_sae.runs import tables
from industrial_sae.runs.remarks import remarks
from industrial_sae.settings import Settings
from industrial_sae.unit.method import apply_method


def compute_tables(inputs: Inputs, settings: Settings) -> dict[str, pl.DataFrame]:
    survey = encode(inputs, settings)
    result = apply_method(survey, settings)
    fits = tables.fits_table(survey, result, settings.min_units)
    return {
        "estimates": tables.estimates_table(survey, result),
        "fits": fits,
        "calibration": tables.calibration_table(survey, result),
        "survey": tables.survey_table(survey, result),
        "cells": tables.cells_table(survey, result),
        "error_terms": tables.error_terms_table(survey, result),
        "notes": remarks(inputs, settings, survey, result, fits),
    }
