"""Take back a list of calls: what the clerks corrected, and what the firms confirmed."""

import polars as pl

from industrial_sae.errors import listed, suggest
from industrial_sae.inputs.survey.columns import CONFIRMED, CONFIRMED_FOR, variables_of
from industrial_sae.inputs.survey.counts import comparisons
from industrial_sae.reading.reader import Reader
from industrial_sae.reading.values.keys import match_names, matched_rows
from industrial_sae.settings.yearly import Settings
from industrial_sae.support.types import Edit

TO_FILL = ("corrected", CONFIRMED, "comment")


def is_list_of_calls(reader: Reader) -> bool:
    """Whether the corrections come as screen's sheet, and not as rows of the sample."""
    return bool(reader.header("variable") and reader.header("corrected"))


def read_calls(reader: Reader, sample: pl.DataFrame, settings: Settings) -> list[Edit]:
    """A corrected answer counts as confirmed too. Rows that were left empty change nothing."""
    rows = _checked_rows(reader, sample, settings)
    edits: list[Edit] = []
    for row in rows.filter(pl.col("corrected").is_not_null() | pl.col(CONFIRMED)).to_dicts():
        mark = CONFIRMED_FOR + row["variable"]
        changes = [(mark, mark in sample and sample[mark][row["row"]], True)]
        changes += [(row["variable"], row["now"], row["corrected"])] * (
            row["corrected"] is not None
        )
        edits += [
            {
                "id": row["id"],
                "column": column,
                "before": before,
                "after": after,
                "reason": row["comment"],
            }
            for column, before, after in changes
            if before != after
        ]
    idle = rows.filter(pl.col("corrected").is_null(), ~pl.col(CONFIRMED))
    message = "Neither corrected nor confirmed, so it stays as it is. The comment: {comment}"
    reader.findings.notes.add_each("info", "call_open", idle.drop_nulls("comment"), message)
    if len(idle) == len(rows):
        reader.note(
            "warning", "correction_unused", "corrected", "no row is corrected or confirmed."
        )
    return edits


def _checked_rows(reader: Reader, sample: pl.DataFrame, settings: Settings) -> pl.DataFrame:
    variables, given = variables_of(sample), reader.distinct("variable")
    row, names = (
        matched_rows(sample["id"], reader.text("id"), False)[0],
        match_names(given.names, variables),
    )
    reader.fault(
        "id", row.is_null(), "is not in the run's sample", "Give the run that was screened."
    )
    reader.fault(
        "variable",
        given.where([not name for name in names]),
        "is not in the run",
        suggest("", variables),
    )
    reader.settle_decimal(["corrected", "answer"])
    rows = pl.DataFrame(
        {"row": row, "id": sample["id"].gather(row), "corrected": reader.numbers("corrected")}
    )
    rows = rows.with_columns(
        variable=given.renamed(names).series().cast(pl.String),
        confirmed=reader.flags(CONFIRMED) if reader.header(CONFIRMED) else False,
        comment=reader.text("comment") if reader.header("comment") else pl.lit(None, pl.String),
    )
    is_corrected, name = rows["corrected"].is_not_null(), rows["variable"]
    is_derived = name.is_in(list(comparisons(settings, variables)))
    remedy = "Correct the amount that it follows from."
    reader.fault("corrected", is_corrected & is_derived, "is for a count", remedy)
    is_no_answer = name.is_in(list(settings.counts)) & ~rows["corrected"].is_in([0.0, 1.0])
    reader.fault("corrected", is_corrected & is_no_answer, "is neither yes nor no", "Write 1 or 0.")
    reader.findings.raise_faults()
    now = pl.Series(
        [sample[name][at] for name, at in rows["variable", "row"].rows()], dtype=pl.Float64
    )
    is_filled = rows["corrected"].is_not_null() | rows[CONFIRMED]
    outcomes = rows.select(pl.struct("id", "variable"), filled=is_filled, corrected="corrected")
    differing = outcomes.select(
        (pl.col("corrected").filter("filled").n_unique() > 1).over("id")
    ).to_series()
    reader.fault("corrected", differing, "differs from another row's for that answer", "Keep one.")
    if reader.header("answer"):
        # A spreadsheet may show, and then save, the answer without its decimals.
        def differs(values: pl.Series) -> pl.Series:
            return ((values - now).abs() > 0.5 * (now.abs() >= 100) + 1e-9 * now.abs()).fill_null(
                True
            )

        is_stale = differs(reader.numbers("answer")) & differs(rows["corrected"])
        remedy = (
            "Write a correction under 'corrected', and put 'answer' back. If the run has changed"
            " since, screen it again."
        )
        reader.fault(
            "answer",
            is_stale & rows["corrected"].is_null(),
            "is not the run's",
            remedy,
            lambda at: f"; the run has {now[at]}",
        )
        if (is_stale := is_stale & rows["corrected"].is_not_null()).any():
            message = (
                f"is no longer the run's for {listed(rows['id'].filter(is_stale).to_list())}. The"
                " correction replaces the run's."
            )
            reader.note("warning", "correction_stale", "answer", message)
    reader.findings.raise_faults()
    return (
        rows.with_columns(now=now)
        .sort(is_filled, descending=True, maintain_order=True)
        .unique(["id", "variable"], keep="first", maintain_order=True)
    )
