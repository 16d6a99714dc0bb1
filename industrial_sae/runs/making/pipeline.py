"""From cleaned inputs to a run's tables."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from operator import call
from typing import NamedTuple

import numpy as np
import polars as pl

from industrial_sae.estimation.covariates.size_measure import Term
from industrial_sae.estimation.data.survey import Survey
from industrial_sae.estimation.method import Fits, Totals, estimate_totals, row_estimates
from industrial_sae.estimation.recommended.correlation import Spread, row_correlation, spread_of
from industrial_sae.estimation.totals.identities import with_identities
from industrial_sae.inputs.auxiliary.previous import Previous
from industrial_sae.inputs.cleaned import Inputs
from industrial_sae.inputs.encode import encode, encode_covariates
from industrial_sae.inputs.formulas.finding import linked_groups
from industrial_sae.inputs.formulas.parsing import identities_among, identity_signs, ratio_parts
from industrial_sae.notes import Notes
from industrial_sae.runs.making import tables
from industrial_sae.runs.making.ratios import ratios_table
from industrial_sae.runs.making.unchanged import changed_variables, merged
from industrial_sae.runs.notes.covariates import covariate_notes
from industrial_sae.runs.notes.estimation import (
    balancing_notes,
    estimation_notes,
    note_understated_errors,
)
from industrial_sae.runs.notes.previous import link_notes, note_previous
from industrial_sae.runs.notes.survey import fit_notes, unit_notes
from industrial_sae.runs.record import RunRecord
from industrial_sae.settings.yearly import Settings
from industrial_sae.support.threads import in_parallel

Tables = dict[str, pl.DataFrame]


class Part(NamedTuple):
    """The variables that share a size measure."""

    fits: Fits
    terms: list[Term]
    sparse: bool  # a measure was found, but vanished for too many units


def compute_tables(inputs: Inputs, settings: Settings, before: RunRecord | None = None) -> Tables:
    """``before`` is the run that these inputs correct, whose unchanged variables are kept."""
    survey = encode(inputs, settings)
    changed = changed_variables(before, inputs, settings) if before else survey.variables
    ratios, spreads = ratio_parts(settings.ratios, survey.variables), dict[str, Spread]()

    def tables_of(parts: list[Part]) -> dict[str, Tables]:
        names = [name for part in parts for name in part.fits.survey.variables]
        identities = identities_among(settings.identities, survey.variables, names)
        alone = [estimate_totals(part.fits) for part in parts]
        fits = [part.fits for part in parts]
        balanced = with_identities(identities, alone, fits, settings.calibration)
        for each in (own.reference for own in fits):
            for at, name in enumerate(each.survey.variables):
                if any(name in pair for pair in ratios.values()):
                    spreads[name] = spread_of(each, at, each.at_risk[at])
        return {
            part.fits.survey.variables[0]: _tables(inputs, part, *totals)
            for part, *totals in zip(parts, alone, balanced, strict=True)
        }

    of_previous, last = Notes(), Notes()
    with ThreadPoolExecutor(1) as pool:  # finding the non-respondents leaves Python free
        of_units = pool.submit(unit_notes, inputs, settings, survey)
        found = _by_size_measure(inputs, settings, survey, changed, tables_of, of_previous)
    parts = [found[name] for name in survey.variables if name in found]
    made = {name: pl.concat(part[name] for part in parts) for name in parts[0]}
    sums = survey.layout.domains.sums
    fresh = {name: own for name, own in ratios.items() if set(own) & set(changed)}
    made["ratios"] = ratios_table(
        made["estimates"], fresh, lambda a, b: row_correlation(spreads[a], spreads[b], sums)
    )
    of_estimates, names = made.pop("notes"), [*survey.variables, *ratios]
    if before and changed != survey.variables:
        made = {
            name: merged(getattr(before, name), own, names, [*changed, *fresh])
            for name, own in made.items()
        }
    first = pl.concat(
        [of_units.result(), of_previous.table(), fit_notes(inputs, settings, survey, made["fits"])]
    )
    note_understated_errors(last, made["estimates"])
    if before:  # what it noted of the other variables' estimates, and nothing else notes anew
        again = pl.concat([before.inputs.notes, first, last.table()])
        kept = before.notes.filter(~pl.col("variable").is_in(changed)).join(
            again, on=["kind", "variable"], how="anti", maintain_order="left"
        )
        of_estimates = pl.concat([of_estimates, kept])
    of_estimates = of_estimates.sort(
        pl.col("variable").cast(pl.Enum(survey.variables)), maintain_order=True
    )
    return made | {"notes": Notes(inputs.notes, first, of_estimates, last.table()).table()}


def _by_size_measure(
    inputs: Inputs,
    settings: Settings,
    survey: Survey,
    changed: list[str],
    tables_of: Callable[[list[Part]], dict[str, Tables]],
    notes: Notes,
) -> dict[str, Tables]:
    """By each part's first variable. Only parts that identities tie are held at once."""
    if inputs.covariates is None and inputs.previous is None:
        own = (
            survey
            if changed == survey.variables
            else survey.of_variables(np.flatnonzero(np.isin(survey.variables, changed)))
        )
        return tables_of([Part(Fits(own, settings), [], False)])
    covariates = encode_covariates(inputs, survey, settings)
    if isinstance(covariates.previous, Previous):
        note_previous(notes, inputs, covariates.previous)

    def part_of(variable: int) -> Part:
        own, terms = covariates.sized(survey, variable)
        return Part(
            Fits(own, settings), terms, not terms and covariates.too_sparse(survey, variable)
        )

    groups = linked_groups(identity_signs(settings.identities, survey.variables))
    groups = [group for group in groups if survey.variables[group[0]] in changed]
    found = in_parallel(lambda group: tables_of(list(map(part_of, group))), groups, survey.is_large)
    return {name: own for each in found for name, own in each.items()}


def _tables(inputs: Inputs, part: Part, alone: Totals, result: Totals) -> Tables:
    """``alone`` is the result before any identity."""
    fitted, terms, sparse = part
    survey = fitted.survey
    rows = row_estimates(fitted, result.predicted, result.shift, fitted.chosen.mse())
    fits, factors = fitted.chosen.tables()
    makers = {
        "notes": lambda: pl.concat(
            [
                estimation_notes(inputs, fitted, alone, terms),
                covariate_notes(inputs, fitted, result, terms, sparse),
                link_notes(inputs, fitted),
                balancing_notes(result, fitted.settings.calibration),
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
    return made | {
        "fits": fits,
        "factors": factors,
        "size_measures": measures,
        "links": tables.links_table(fitted),
    }
