"""The answers that screen would call about, as notes for the audit, the report and publish."""

from collections.abc import Sequence

import polars as pl

from industrial_sae.estimation.data.names import ALL
from industrial_sae.inputs.cleaned import Inputs
from industrial_sae.notes import Notes
from industrial_sae.runs.views import SUSPECT
from industrial_sae.screening.suspects import Suspects, all_rules
from industrial_sae.screening.wording import (
    LEAST_ERROR,
    MOST_ERROR,
    ranked_answers,
    sampling_errors,
)
from industrial_sae.settings.yearly import Settings

GRAVE = 0.25  # the chance that it is wrong, or its expected error over the sampling error


def suspect_notes(
    inputs: Inputs, settings: Settings, found: Sequence[Suspects], estimates: pl.DataFrame
) -> pl.DataFrame:
    """``relative`` is the expected impact.

    A grave answer gets a warning, with its likely error as ``value``.
    """
    variables = [own.judged.own.name for own in found]
    districts = estimates.filter(activity_level=ALL, area_level="district")
    errors = districts["reference_rmse"].to_numpy().reshape(len(variables), -1)
    sampling = sampling_errors(found, list(errors))
    rows = ranked_answers(inputs.sample, found, all_rules(settings, variables), sampling, True)
    rows = rows.with_columns(
        subclass="nace", area="district", relative=pl.col("suspicion") * pl.col("impact")
    )
    limit = pl.col("variable").replace_strict(variables, sampling.clip(LEAST_ERROR, MOST_ERROR))
    is_grave = pl.col("suspicion") * (pl.col("impact") / limit).clip(1) > GRAVE
    grave = rows.filter(is_grave).with_columns(
        value=pl.col("answer") - pl.coalesce("suggested", "expected")
    )
    notes, message = Notes(), "{reason} The likely cause: {cause}. Correct or confirm it."
    notes.add_each("warning", SUSPECT, grave, message)
    notes.add_each("info", SUSPECT, rows.filter(~is_grave), message)
    return notes.table()
