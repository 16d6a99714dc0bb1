"""From cleaned inputs to a run's tables: code them, call pipeline.py, and lay out its results.

A table other than the estimates waits until it is asked for, unless the survey is so large that
its models should be let go at once.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from operator import call
from typing import NamedTuple

import numpy as np
import polars as pl

from industrial_sae.diagnostics.diagnose import EarlierNotes, Sizing, diagnose, notes_of_estimation
from industrial_sae.diagnostics.screening.suspects import Suspects, all_rules, suspects
from industrial_sae.inputs.cleaned import Inputs
from industrial_sae.inputs.covariate_balance import covariate_balances, with_trusted
from industrial_sae.inputs.encode import encode, encode_covariates, previous_of
from industrial_sae.inputs.formulas.parsing import identities_among, ratio_parts
from industrial_sae.inputs.formulas.parts import linked_groups, shares_among, ties, wholes_of
from industrial_sae.inputs.survey.status import variables_of
from industrial_sae.models.auxiliary import Covariates, needs_chances
from industrial_sae.notes import Notes
from industrial_sae.notes.kinds import kinds_with
from industrial_sae.pipeline import yearly_run
from industrial_sae.runs import tables
from industrial_sae.runs.record import RunRecord
from industrial_sae.runs.store.packing import Places, places_table
from industrial_sae.runs.tables import ratios_table
from industrial_sae.runs.unchanged import changed_variables, has_same_answers, merged
from industrial_sae.settings.yearly import Settings
from industrial_sae.support.threads import MANY_ROWS, Deferred, in_parallel, meanwhile
from industrial_sae.survey.arrays import Survey
from industrial_sae.survey.predictor import Spread
from industrial_sae.totals.estimation import Estimation, RowEstimates
from industrial_sae.totals.identities import Ties

Tables = dict[str, Callable[[], pl.DataFrame]]


class FittedTables(NamedTuple):
    """The tables of the variables that were fitted together."""

    variables: list[str]
    tables: Tables
    spreads: dict[str, Spread]  # of those that are in a ratio


def make_tables(inputs: Inputs, settings: Settings, before: RunRecord | None = None) -> Tables:
    """Estimate, and return a function that makes each table of the run.

    ``before`` is the run that these inputs correct, whose unchanged variables are kept.
    """
    encoded = encode(inputs, settings)
    survey, doubts = encoded.survey, Notes(inputs.notes)
    changed = changed_variables(before, inputs, settings) if before else survey.variables
    is_screened = bool(before and has_same_answers(before, inputs, settings))
    settings = with_trusted(settings, covariate_balances(inputs, encoded), doubts)
    inputs = replace(inputs.clone(), notes=doubts.table())  # for the tables that are made later
    unlike = pl.col("kind") == "covariate_unlike"
    if before and len(inputs.notes.filter(unlike)) != len(before.notes.filter(unlike)):
        changed, is_screened = survey.variables, False
    by_unit = inputs.covariates is not None or inputs.previous is not None
    by_unit = by_unit or needs_chances(survey, settings)
    covariates = encode_covariates(inputs, encoded, settings) if by_unit else None
    previous, rules = previous_of(covariates), all_rules(settings, survey.variables)

    # Screening needs no estimate, so on a large survey it fills the cores that the method leaves.
    def screen() -> list[Suspects] | None:
        return None if is_screened else suspects(inputs, encoded, settings, rules, previous)

    with meanwhile(screen, survey.is_large) as screened:
        made = _joined(_estimate(inputs, settings, survey, covariates, changed), settings, inputs)
    of_estimations, earlier = made.pop("notes"), None
    if before:
        made = _with_unchanged(before, made, changed)
        unchanged = before.notes.filter(~pl.col("variable").is_in(changed))
        of_answers = before.notes.filter(pl.col("kind").is_in(kinds_with("screened")))
        earlier = EarlierNotes(unchanged, before.inputs.notes, of_answers)

    alike = previous.alike if previous else np.zeros(0, np.int32)
    places = Places(encoded.sampled, encoded.units.selection, alike)

    def notes() -> pl.DataFrame:
        read = {"estimates": made["estimates"](), "fits": made["fits"](), "notes": of_estimations()}
        return diagnose(inputs, settings, encoded, previous, read, earlier, screened())

    return made | {
        "parameters": Deferred(lambda: pl.concat([made["parameters"](), places_table(places)])),
        "notes": Deferred(notes),
    }


def _estimate(
    inputs: Inputs,
    settings: Settings,
    survey: Survey,
    covariates: Covariates | None,
    changed: list[str],
) -> list[FittedTables]:
    """Estimate the ``changed`` variables, in the least groups that nothing ties to each other."""
    if covariates is None:  # nothing goes by single units, so all variables are one survey
        if changed != survey.variables:
            survey = survey.of_variables(np.flatnonzero(np.isin(survey.variables, changed)))
        return _estimate_together(inputs, settings, [survey], [Sizing()])

    def of_group(variables: list[int]) -> list[FittedTables]:
        surveys = [covariates.sized(survey, at) for at in variables]
        sizings = [
            Sizing(without=partial(covariates.without, survey, at))
            if alone.measure.terms
            else Sizing(is_sparse=covariates.too_sparse(survey, at))
            for at, alone in zip(variables, surveys, strict=True)
        ]
        return _estimate_together(inputs, settings, surveys, sizings)

    groups = linked_groups(ties(settings, survey.variables))
    groups = [group for group in groups if survey.variables[group[0]] in changed]
    return [part for parts in in_parallel(of_group, groups, survey.is_large) for part in parts]


def _estimate_together(
    inputs: Inputs, settings: Settings, surveys: list[Survey], sizings: list[Sizing]
) -> list[FittedTables]:
    variables = variables_of(inputs.sample)
    names = [name for survey in surveys for name in survey.variables]
    identities = identities_among(settings.identities, variables, names)
    results = yearly_run(surveys, settings, Ties(identities, wholes_of(settings, variables)))

    in_ratios = {name for pair in ratio_parts(settings.ratios, variables).values() for name in pair}
    parts = []
    for (estimation, rows), sizing in zip(results, sizings, strict=True):
        survey, made = estimation.survey, _tables(inputs, estimation, rows, sizing)
        if survey.is_large or len(inputs.directory) > MANY_ROWS:
            list(in_parallel(call, made.values(), survey.is_large))
        forecasts = zip(survey.variables, rows.forecasts, strict=True)
        spreads = {name: forecast.spread for name, forecast in forecasts if name in in_ratios}
        parts.append(FittedTables(survey.variables, made, spreads))
    return parts


def _tables(inputs: Inputs, estimation: Estimation, rows: RowEstimates, sizing: Sizing) -> Tables:
    """Return a function that makes each table of one estimation."""
    survey, totals = estimation.survey, estimation.totals
    of_models = Deferred(estimation.estimator.tables)
    weighted = Deferred(lambda: tables.weighted_table(estimation, rows))
    makers: Tables = {
        "notes": lambda: notes_of_estimation(inputs, estimation, sizing, weighted()),
        "estimates": lambda: tables.estimates_table(totals, rows),
        "fits": lambda: of_models()[0],
        "calibration": lambda: tables.calibration_table(estimation),
        "province_totals": lambda: tables.province_totals_table(estimation),
        "survey": lambda: tables.survey_table(survey, totals),
        "cells": lambda: tables.cells_table(estimation),
        "error_terms": lambda: tables.error_terms_table(estimation),
        "parameters": lambda: tables.parameters_table(estimation),
        "size_measures": lambda: tables.size_measures_table(survey),
        "links": lambda: tables.links_table(estimation),
        "factors": lambda: of_models()[1],
        "weighted": weighted,
    }
    return {name: Deferred(make) for name, make in makers.items()}


def _joined(parts: list[FittedTables], settings: Settings, inputs: Inputs) -> Tables:
    """Put the parts' tables in the variables' order, and add the ratios among them."""
    variables = variables_of(inputs.sample)
    parts = sorted(parts, key=lambda part: variables.index(part.variables[0]))

    def join(name: str) -> pl.DataFrame:
        return pl.concat(part.tables[name]() for part in parts)

    joined: Tables = {name: Deferred(partial(join, name)) for name in parts[0].tables}
    spreads = {name: spread for part in parts for name, spread in part.spreads.items()}
    ratios = ratio_parts(settings.ratios, variables)
    ratios = {name: pair for name, pair in ratios.items() if spreads.keys() & pair}
    shares = shares_among(ratios, settings, inputs.sample)
    table = ratios_table(joined["estimates"](), spreads, ratios, shares)
    return joined | {"ratios": lambda: table}


def _with_unchanged(before: RunRecord, fresh: Tables, changed: list[str]) -> Tables:
    """Add the earlier run's rows for the other variables and ratios to the new tables."""
    if changed == before.variables:
        return fresh
    order = [*before.variables, *before.settings.ratios]
    renewed = [*changed, *fresh["ratios"]()["variable"].unique()]

    def merge(earlier: pl.DataFrame, name: str) -> pl.DataFrame:
        return merged(earlier, fresh[name](), order, renewed)

    return {name: Deferred(partial(merge, getattr(before, name).clone(), name)) for name in fresh}
