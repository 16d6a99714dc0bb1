"""The answers that screen would call about, as notes for the audit, the report and publish."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from industrial_sae.estimation.data.names import ALL
from industrial_sae.inputs.cleaned import Inputs
from industrial_sae.notes import Notes
from industrial_sae.runs.views import SUSPECT
from industrial_sae.screening.suspects import Suspects, all_rules
from industrial_sae.screening.wording import (
    LEAST_ERROR,
    NAMED_CAUSE,
    ranked_answers,
    sampling_errors,
)
from industrial_sae.settings.yearly import Settings


def suspect_notes(
    inputs: Inputs, settings: Settings, found: Sequence[Suspects], estimates: pl.DataFrame
) -> pl.DataFrame:
    """``relative`` is the score, and ``value`` the error of an answer that may well be wrong.

    It is a warning if the answer is likely wrong, or its expected error outweighs sampling.
    """
    variables = [own.judged.own.name for own in found]
    districts = estimates.filter(activity_level=ALL, area_level="district")
    errors = districts["reference_rmse"].to_numpy().reshape(len(variables), -1)
    sampling = sampling_errors(found, list(errors))
    rows = ranked_answers(inputs.sample, found, all_rules(settings, variables), sampling, True)
    rows = rows.with_columns(
        subclass="nace",
        area="district",
        value=pl.when(pl.col("suspicion") >= NAMED_CAUSE).then(
            pl.col("answer") - pl.coalesce("suggested", "expected")
        ),
        relative="score",
    )
    limit = pl.col("variable").replace_strict(variables, np.maximum(sampling, LEAST_ERROR))
    is_grave = (pl.col("suspicion") > 0.5) | (pl.col("suspicion") * pl.col("impact") > limit)
    notes, message = (
        Notes(),
        "{reason} The likely cause: {cause}. Check it, and correct or confirm it.",
    )
    notes.add_each("warning", SUSPECT, rows.filter(is_grave), message)
    notes.add_each("info", SUSPECT, rows.filter(~is_grave), message)
    return notes.table()
