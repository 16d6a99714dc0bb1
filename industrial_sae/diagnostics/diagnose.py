"""The stage that follows the figures: every note of a run, ranked."""

from collections.abc import Mapping
from typing import NamedTuple

import polars as pl

from industrial_sae.diagnostics.design import design_notes, design_warnings
from industrial_sae.diagnostics.estimation import (
    balancing_notes,
    covariate_notes,
    estimation_notes,
    link_notes,
    note_previous,
    understated_errors,
)
from industrial_sae.diagnostics.influence import Without
from industrial_sae.diagnostics.ranking import ranked, unranked
from industrial_sae.diagnostics.screening.answers import suspect_notes
from industrial_sae.diagnostics.screening.suspects import Suspects
from industrial_sae.diagnostics.survey import fit_notes, unit_notes
from industrial_sae.inputs.auxiliary.previous import Previous
from industrial_sae.inputs.cleaned import Inputs
from industrial_sae.inputs.encode import Encoded
from industrial_sae.notes import Notes
from industrial_sae.notes.kinds import kinds_with
from industrial_sae.settings.yearly import Settings
from industrial_sae.totals.estimation import Estimation


class Sizing(NamedTuple):
    """How a survey of one variable came by its size measure."""

    is_sparse: bool = False  # a measure was found, but vanished for too many units
    without: Without | None = None  # the survey with a unit atypical, if that refits its measure


class EarlierNotes(NamedTuple):
    """What a recompute keeps of the run that it corrects."""

    of_estimates: pl.DataFrame  # of the variables that are not estimated again
    of_inputs: pl.DataFrame
    of_answers: pl.DataFrame  # which stand if the answers were not screened again


def notes_of_estimation(
    inputs: Inputs, estimation: Estimation, sizing: Sizing, weighted: pl.DataFrame
) -> pl.DataFrame:
    """Note what needs the fitted models of one survey. ``weighted`` is its table of that name."""
    return pl.concat(
        [
            design_warnings(inputs, estimation, weighted),
            estimation_notes(inputs, estimation, sizing.without),
            covariate_notes(inputs, estimation, sizing.is_sparse),
            link_notes(inputs, estimation.estimator),
            balancing_notes(estimation.totals, estimation.settings.calibration),
        ]
    )


def diagnose(
    inputs: Inputs,
    settings: Settings,
    encoded: Encoded,
    previous: Previous | None,
    tables: Mapping[str, pl.DataFrame],
    earlier: EarlierNotes | None,
    screened: list[Suspects] | None,
) -> pl.DataFrame:
    """Note the ``screened`` answers and the rest, and rank all notes.

    ``tables`` has the run's estimates and fits, and the notes of each of its estimations.
    """
    survey, estimates, of_estimates = encoded.survey, tables["estimates"], tables["notes"]
    of_survey = Notes(design_notes(inputs, settings, encoded), unit_notes(inputs, settings, survey))
    if previous:
        note_previous(of_survey, inputs, previous)
    of_units = pl.concat([of_survey.table(), fit_notes(inputs, settings, survey, tables["fits"])])
    of_errors = understated_errors(estimates)
    if earlier:
        renewed = pl.concat([earlier.of_inputs, of_units, of_errors])
        kept = unranked(earlier.of_estimates).filter(~pl.col("kind").is_in(kinds_with("screened")))
        kept = kept.join(renewed, on=["kind", "variable"], how="anti", maintain_order="left")
        of_estimates = pl.concat([of_estimates, kept])
    by_variable = pl.col("variable").cast(pl.Enum(survey.variables))
    of_estimates = of_estimates.sort(by_variable, maintain_order=True)
    if screened is None:
        assert earlier
        of_answers = unranked(earlier.of_answers)
    else:
        of_answers = suspect_notes(inputs, settings, screened, estimates)
    return ranked(
        pl.concat([inputs.notes, of_units, of_answers, of_estimates, of_errors]), estimates
    )
