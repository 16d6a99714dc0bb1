"""From cleaned inputs to a run's tables.

A total is fitted and calibrated in ``_estimate_together``, and gets its errors in ``_tables``.
"""

from functools import partial
from operator import call
from typing import NamedTuple

import numpy as np
import polars as pl

from industrial_sae.diagnostics.auxiliary import covariate_notes, link_notes, note_previous
from industrial_sae.diagnostics.design import design_notes, design_warnings
from industrial_sae.diagnostics.estimation import (
    balancing_notes,
    estimation_notes,
    understated_errors,
)
from industrial_sae.diagnostics.influence import Without
from industrial_sae.diagnostics.ranking import ranked
from industrial_sae.diagnostics.screening.answers import suspect_notes
from industrial_sae.diagnostics.screening.suspects import all_rules, suspects
from industrial_sae.diagnostics.survey import fit_notes, unit_notes
from industrial_sae.inputs.auxiliary.likeness import UNLIKE, likenesses, with_trusted
from industrial_sae.inputs.auxiliary.previous import Previous
from industrial_sae.inputs.cleaned import Inputs
from industrial_sae.inputs.encode import Encoded, encode, encode_covariates, previous_of
from industrial_sae.inputs.formulas.parsing import identities_among, ratio_parts
from industrial_sae.inputs.formulas.parts import linked_groups, shares_among, ties, wholes_of
from industrial_sae.inputs.survey.status import variables_of
from industrial_sae.models.auxiliary.covariates import Covariates, needs_chances
from industrial_sae.models.choosing import Fits
from industrial_sae.notes import Notes
from industrial_sae.runs import tables
from industrial_sae.runs.ratios import ratios_table
from industrial_sae.runs.record import RunRecord
from industrial_sae.runs.store.packing import Places, places_table
from industrial_sae.runs.unchanged import changed_variables, merged, unchanged_notes
from industrial_sae.settings.yearly import Settings
from industrial_sae.support.threads import in_parallel, meanwhile
from industrial_sae.survey.arrays import Survey
from industrial_sae.survey.predictor import Spread
from industrial_sae.totals.estimation import Totals, estimate_totals, row_estimates
from industrial_sae.totals.identities import with_identities, within_wholes

Tables = dict[str, pl.DataFrame]


class Part(NamedTuple):
    """The variables that share a size measure and a past, and so are fitted together."""

    fits: Fits
    is_sparse: bool  # a measure was found, but vanished for too many units
    without: Without | None = None  # the same part with a unit atypical, if that refits its measure


class Estimated(NamedTuple):
    """What is left of a part once its models have been let go."""

    variables: list[str]
    tables: Tables
    spreads: dict[str, Spread]  # of those that are in a ratio


def compute_tables(inputs: Inputs, settings: Settings, before: RunRecord | None = None) -> Tables:
    """Every table of a run.

    ``before`` is the run that these inputs correct, whose unchanged variables are kept.
    """
    encoded = encode(inputs, settings)
    survey = encoded.survey
    changed = changed_variables(before, inputs, settings) if before else survey.variables
    settings = with_trusted(settings, likenesses(inputs, encoded), doubts := Notes())
    if before and len(doubts.table()) != len(before.notes.filter(kind=UNLIKE)):
        changed = survey.variables
    needs_each_unit = (
        inputs.covariates is not None
        or inputs.previous is not None
        or needs_chances(survey, settings)
    )
    covariates = encode_covariates(inputs, encoded, settings) if needs_each_unit else None
    previous = previous_of(covariates)
    rules = all_rules(settings, survey.variables)
    with (
        meanwhile(
            partial(_about_units, inputs, settings, encoded, previous), survey.is_large
        ) as about_units,
        meanwhile(
            partial(suspects, inputs, encoded, settings, rules, previous), survey.is_large
        ) as screened,
    ):
        estimated = _estimate(inputs, settings, survey, covariates, changed)
    run_tables = _joined(estimated, settings, inputs.sample)
    estimate_notes = run_tables.pop("notes")
    if before:
        run_tables = _with_unchanged(before, run_tables, changed)
    places, survey_notes = about_units()
    run_tables["parameters"] = pl.concat([run_tables["parameters"], places])
    survey_notes = pl.concat(
        [survey_notes, fit_notes(inputs, settings, survey, run_tables["fits"])]
    )
    error_notes = understated_errors(run_tables["estimates"])
    if before:
        renewed = pl.concat([before.inputs.notes, survey_notes, error_notes])
        estimate_notes = pl.concat([estimate_notes, unchanged_notes(before, changed, renewed)])
    by_variable = pl.col("variable").cast(pl.Enum(survey.variables))
    estimate_notes = estimate_notes.sort(by_variable, maintain_order=True)
    of_answers = suspect_notes(inputs, settings, screened(), run_tables["estimates"])
    notes = pl.concat(
        [inputs.notes, doubts.table(), survey_notes, of_answers, estimate_notes, error_notes]
    )
    return run_tables | {"notes": ranked(notes, run_tables["estimates"])}


def _about_units(
    inputs: Inputs, settings: Settings, encoded: Encoded, previous: Previous | None
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Where the units lie in the directory, and the notes on them. Neither needs a fit."""
    notes, earlier = (
        Notes(
            design_notes(inputs, settings, encoded), unit_notes(inputs, settings, encoded.survey)
        ),
        np.zeros(0, np.int32),
    )
    if previous:
        note_previous(notes, inputs, previous)
        earlier = previous.alike
    return places_table(Places(encoded.sampled, encoded.units.selection, earlier)), notes.table()


def _estimate(
    inputs: Inputs,
    settings: Settings,
    survey: Survey,
    listed: Covariates | None,
    changed: list[str],
) -> list[Estimated]:
    """Estimate the ``changed`` variables. Only parts that are tied are in memory at once."""
    if listed is None:  # nothing goes by single units, so all variables are one part
        if changed != survey.variables:
            survey = survey.of_variables(np.flatnonzero(np.isin(survey.variables, changed)))
        return _estimate_together(inputs, [Part(Fits(survey, settings), False)])

    def of_group(variables: list[int]) -> list[Estimated]:
        return _estimate_together(inputs, [_part(listed, survey, at, settings) for at in variables])

    groups = linked_groups(ties(settings, survey.variables))
    groups = [group for group in groups if survey.variables[group[0]] in changed]
    return [part for parts in in_parallel(of_group, groups, survey.is_large) for part in parts]


def _part(listed: Covariates, survey: Survey, variable: int, settings: Settings) -> Part:
    alone = listed.sized(survey, variable)
    is_sparse = not alone.measure.terms and listed.too_sparse(survey, variable)
    without = partial(listed.without, survey, variable) if alone.measure.terms else None
    return Part(Fits(alone, settings), is_sparse, without)


def _estimate_together(inputs: Inputs, parts: list[Part]) -> list[Estimated]:
    """Fit and calibrate each part, balance them to the identities, and lay out their tables."""
    fits, all_variables = [part.fits for part in parts], variables_of(inputs.sample)
    settings = fits[0].asked
    names = [name for fit in fits for name in fit.survey.variables]
    identities = identities_among(settings.identities, all_variables, names)
    calibrated = [estimate_totals(fit) for fit in fits]
    balanced = with_identities(identities, calibrated, fits, settings.calibration)
    balanced = within_wholes(wholes_of(settings, all_variables), balanced, settings.calibration)
    in_ratios = {
        name for pair in ratio_parts(settings.ratios, all_variables).values() for name in pair
    }
    estimated = []
    for part, unbalanced, totals in zip(parts, calibrated, balanced, strict=True):
        variables, forecasts = totals.survey.variables, part.fits.references.forecasts
        spreads = {
            name: forecast.spread
            for name, forecast in zip(variables, forecasts, strict=True)
            if name in in_ratios
        }
        estimated.append(Estimated(variables, _tables(inputs, part, unbalanced, totals), spreads))
    return estimated


def _tables(inputs: Inputs, part: Part, unbalanced: Totals, totals: Totals) -> Tables:
    """One part's tables. ``unbalanced`` are its totals before identities moved them."""
    fits, is_sparse, without = part
    survey = fits.survey
    rows = row_estimates(fits, totals, fits.chosen.mse())
    fits_table, factors = fits.chosen.tables()
    weighted = tables.weighted_table(fits, rows)
    makers = {
        "notes": lambda: pl.concat(
            [
                design_warnings(inputs, fits, totals, weighted),
                estimation_notes(inputs, fits, unbalanced, without),
                covariate_notes(inputs, fits, totals, is_sparse),
                link_notes(inputs, fits),
                balancing_notes(totals, fits.settings.calibration),
            ]
        ),
        "estimates": lambda: tables.estimates_table(totals, rows),
        "calibration": lambda: tables.calibration_table(survey, totals),
        "survey": lambda: tables.survey_table(survey, totals),
        "cells": lambda: tables.cells_table(survey, totals),
        "error_terms": lambda: tables.error_terms_table(survey, totals),
        "parameters": lambda: tables.parameters_table(fits),
    }
    made = dict(zip(makers, in_parallel(call, makers.values(), survey.is_large), strict=True))
    return made | {
        "fits": fits_table,
        "factors": factors,
        "weighted": weighted,
        "size_measures": tables.size_measures_table(survey),
        "links": tables.links_table(fits),
    }


def _joined(estimated: list[Estimated], settings: Settings, sample: pl.DataFrame) -> Tables:
    """The parts' tables in the variables' order, with the ratios among them."""
    variables = variables_of(sample)
    parts = sorted(estimated, key=lambda part: variables.index(part.variables[0]))
    joined = {name: pl.concat(part.tables[name] for part in parts) for name in parts[0].tables}
    spreads = {name: spread for part in parts for name, spread in part.spreads.items()}
    ratios = ratio_parts(settings.ratios, variables)
    ratios = {name: pair for name, pair in ratios.items() if spreads.keys() & pair}
    return joined | {
        "ratios": ratios_table(
            joined["estimates"], spreads, ratios, shares_among(ratios, settings, sample)
        )
    }


def _with_unchanged(before: RunRecord, fresh: Tables, changed: list[str]) -> Tables:
    """The new tables, with the earlier run's rows for the other variables and ratios."""
    if changed == before.variables:
        return fresh
    order = [*before.variables, *before.settings.ratios]
    renewed = [*changed, *fresh["ratios"]["variable"].unique()]
    return {
        name: merged(getattr(before, name), rows, order, renewed) for name, rows in fresh.items()
    }
