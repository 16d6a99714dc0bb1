"""The list of doubtful answers, worst first, with what is odd about each in plain words."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from industrial_sae.diagnostics.estimation import MOST_NAMED
from industrial_sae.diagnostics.screening.slips import CAUSES, UNKNOWN, usual_sign
from industrial_sae.diagnostics.screening.suspects import LAST_ANSWER, Suspects, all_rules
from industrial_sae.display.text import figure
from industrial_sae.inputs.cleaned import Inputs
from industrial_sae.inputs.formulas.parsing import Condition
from industrial_sae.inputs.survey.status import SHARED_FOR
from industrial_sae.notes import Notes
from industrial_sae.settings.yearly import Settings
from industrial_sae.support.arrays import divide
from industrial_sae.support.types import Flags, Floats
from industrial_sae.survey.names import ALL

# A call pays if its score is this share of a sampling error.
WORTH_A_CALL = 0.01
# The power of the suspicion in the score. Above 1, a sure error goes before a remote, larger one.
SURE_FIRST = 1.5
# The sampling error counts within these limits: a census has none, and the first returns any.
LEAST_ERROR, MOST_ERROR = 0.01, 0.25
BROKEN_RULE = "a broken rule"
NAMED_CAUSE = 0.1  # the suspicion from which a cause is named, for an answer that needs no call
MOST_WORDED = 2000  # beyond the calls


def sampling_errors(screened: Sequence[Suspects], errors: Sequence[Floats]) -> Floats:
    """Return each variable's relative sampling error in the median district.

    ``errors`` are by variable and district.
    """
    shares = [
        divide(error, suspects.size) for suspects, error in zip(screened, errors, strict=True)
    ]
    return np.median(shares, axis=1)


def ranked_answers(
    inputs: Inputs,
    screened: Sequence[Suspects],
    rules: Sequence[Condition],
    sampling: Floats,
    only_calls: bool = False,
) -> pl.DataFrame:
    """List the answers by their score, worst first, with the reason for each.

    An error counts for less in a variable whose ``sampling`` error is above the usual one.
    """
    sampling = sampling.clip(LEAST_ERROR, MOST_ERROR)
    usual = float(np.median(sampling))
    table = pl.concat(
        _of_enterprises(
            _rows(at, suspects, usual / max(sampling[at], usual), WORTH_A_CALL * usual, only_calls),
            inputs,
            suspects.judged.answers.name,
        )
        for at, suspects in enumerate(screened)
    )
    table = table.sort("score", "unit", "at", descending=[True, False, False])
    worded = table.head(int(table["call"].sum()) + MOST_WORDED)
    reasons = [_reason(screened[row["at"]], row, rules) for row in worded.iter_rows(named=True)]
    reason = pl.Series(reasons, dtype=pl.String).extend_constant(None, len(table) - len(worded))
    units = inputs.sample.select("id", pl.col("nace", "district").cast(pl.String), "employment")
    return table.hstack(units[table["unit"]]).select(
        *("id", "variable", "answer", "expected", "impact", "score", "call", "cause", "suggested"),
        *("suspicion", reason.alias("reason"), "nace", "district", "employment", "enterprise"),
    )


def _of_enterprises(rows: pl.DataFrame, inputs: Inputs, variable: str) -> pl.DataFrame:
    """Put an enterprise's answer in the place of the share that it was judged by."""
    if inputs.by_enterprise is None:
        return rows.with_columns(enterprise=pl.lit(None, pl.String))
    owner, whole = inputs.answers_behind(variable)[rows["unit"]]
    times = pl.lit(1.0)
    if SHARED_FOR + variable in inputs.sample:
        part = (
            inputs.sample[SHARED_FOR + variable].struct.field("part_by_model").gather(rows["unit"])
        )
        times = 1 / pl.lit(part.fill_null(1))
    is_whole = pl.lit(owner.is_not_null())
    return rows.with_columns(
        owner,
        *(
            pl.when(is_whole)
            .then((whole + (pl.col(name) - pl.col("answer")) * times).round_sig_figs(10))
            .otherwise(name)
            .alias(name)
            for name in ("expected", "suggested")
        ),
        answer=pl.when(is_whole).then(whole).otherwise("answer"),
    )


def _rows(
    at: int, suspects: Suspects, weight: float, least: float, only_calls: bool
) -> pl.DataFrame:
    (answers, _, expected, verdict), is_broken = suspects.judged, suspects.broken_rule >= 0
    # A broken rule is surely an error, so it gets a call however small it is.
    score = np.maximum(
        weight * verdict.suspicion**SURE_FIRST * suspects.impact, least * is_broken
    ).round(12)
    unit = np.flatnonzero(suspects.is_open & (score >= round(least, 12) * only_calls))
    sign = usual_sign(answers.value) or np.where(answers.value < 0, -1, 1)
    is_call = score >= round(least, 12)
    has_cause = is_call | (verdict.suspicion >= NAMED_CAUSE)
    cause = np.where(is_broken & _is_unexplained(suspects), len(CAUSES), verdict.cause)
    # A slip stands beside the expectation that points to it, which may ignore the other answers.
    is_slip = has_cause & (cause < len(CAUSES))
    columns = {
        "answer": answers.value,
        "expected": sign * np.exp(np.where(is_slip, verdict.centre, expected.centre)),
        "auxiliary": np.where(is_slip, verdict.auxiliary, expected.auxiliary),
        "has_cause": has_cause,
        "impact": suspects.impact,
        "score": score,
        "call": is_call,
        "suggested": verdict.meant,
        "suspicion": verdict.suspicion,
    }
    return pl.DataFrame(
        {name: column[unit] for name, column in columns.items()}, nan_to_null=True
    ).with_columns(
        pl.when("has_cause").then(pl.col("suggested").round_sig_figs(10)),
        cause=pl.when("has_cause").then(pl.Series([*CAUSES, BROKEN_RULE]).gather(cause[unit])),
        variable=pl.lit(answers.name),
        unit=unit,
        at=at,
    )


def _is_unexplained(suspects: Suspects) -> Flags:
    """Mark the answers for which no slip of a known kind explains a broken rule."""
    answers, _, expected, verdict = suspects.judged
    return (np.abs(expected.distance(answers.log)) < 3) | (verdict.cause == CAUSES.index(UNKNOWN))


def _reason(suspects: Suspects, row: dict, rules: Sequence[Condition]) -> str:
    auxiliaries, unit = suspects.judged.auxiliaries, row["unit"]
    answer, usual = row["answer"], row["expected"]
    source = "from firms of its activity and size"
    if (at := row["auxiliary"]) >= 0:
        source = (
            f"mainly from its {auxiliaries[at].name},"
            f" which is {figure(auxiliaries[at].value[unit])}"
        )
    times = abs(answer / usual)
    odd = f"{figure(times, 2)} times" if times >= 1 else f"{figure(100 * times, 2)}% of"
    if answer * usual <= 0:
        odd = "against"
    who = f"The whole of {row['enterprise']}" if row["enterprise"] else "It"
    text = f"{who} answered {figure(answer)}, {odd} the {figure(usual, 3)} expected {source}."
    if (rule := suspects.broken_rule[unit]) >= 0:
        text = f"'{rules[rule].text}' does not hold, and this field is the likeliest cause. {text}"
    return text


GRAVE = 0.25  # the chance that it is wrong, or its expected error over the sampling error
IMPLAUSIBLE = 20  # times the usual growth since the previous period, or its inverse


def suspect_notes(
    inputs: Inputs, settings: Settings, screened: Sequence[Suspects], estimates: pl.DataFrame
) -> pl.DataFrame:
    """Note the answers that are worth a call, with their expected impact as ``relative``.

    A grave answer gets a warning, with its likely error as ``value``.
    """
    variables = [suspects.judged.answers.name for suspects in screened]
    districts = estimates.filter(activity_level=ALL, area_level="district")
    errors = districts["reference_rmse"].to_numpy().reshape(len(variables), -1)
    sampling = sampling_errors(screened, list(errors))
    rows = ranked_answers(inputs, screened, all_rules(settings, variables), sampling, True)
    rows = rows.with_columns(
        subclass="nace", area="district", relative=pl.col("suspicion") * pl.col("impact")
    )
    limit = pl.col("variable").replace_strict(variables, sampling.clip(LEAST_ERROR, MOST_ERROR))
    is_grave = pl.col("suspicion") * (pl.col("impact") / limit).clip(1) > GRAVE
    grave = rows.filter(is_grave).with_columns(
        value=pl.col("answer") - pl.coalesce("suggested", "expected")
    )
    notes = Notes()
    notes.add_each("suspect_answer.grave", grave)
    notes.add_each("suspect_answer", rows.filter(~is_grave))
    note_implausible_changes(notes, inputs, screened)
    return notes.table()


def note_implausible_changes(notes: Notes, inputs: Inputs, screened: Sequence[Suspects]) -> None:
    """Note the likely slips that are also far from the firm's answer in the previous period."""
    for answers, auxiliaries, _, verdict in (variable.judged for variable in screened):
        then = next(
            (auxiliary.value for auxiliary in auxiliaries if auxiliary.name == LAST_ANSWER), None
        )
        if then is None or not len(twice := np.flatnonzero(answers.value * then > 0)):
            continue
        growth = np.log(answers.value[twice] / then[twice])
        growth -= np.median(growth)
        is_odd = (verdict.suspicion[twice] > 0.5) & (np.abs(growth) > np.log(IMPLAUSIBLE))
        unit = twice[is_odd]
        rows = inputs.sample.select("id", subclass="nace", area="district")[unit].with_columns(
            value=answers.value[unit], then=then[unit], relative=np.exp(growth[is_odd])
        )
        excess = pl.col("value") * (1 - 1 / pl.col("relative"))
        rows = rows.sort(excess.abs(), "id", descending=[True, False])
        notes.add_each("implausible_change", rows.head(MOST_NAMED), variable=answers.name)
        if (others := len(rows) - MOST_NAMED) > 0:
            notes.add("implausible_change.others", variable=answers.name, count=others)
