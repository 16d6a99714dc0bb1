"""Lay corrected rows over a checked sample."""

import polars as pl

from industrial_sae.errors import Fault, InputError, listed
from industrial_sae.estimation.data.names import ALL
from industrial_sae.inputs.cleaned import Inputs
from industrial_sae.inputs.corrections.calls import is_list_of_calls, read_calls
from industrial_sae.inputs.survey import directory as directory_table
from industrial_sae.inputs.survey import sample as sample_table
from industrial_sae.inputs.survey.columns import (
    ATYPICAL_FOR,
    CONFIRMED_FOR,
    ORDER,
    variables_of,
)
from industrial_sae.inputs.survey.counts import comparisons, yes_no_columns
from industrial_sae.inputs.survey.matching import note_disagreements, with_directory
from industrial_sae.reading.reader import Reader
from industrial_sae.reading.values.keys import matched_rows
from industrial_sae.reading.values.labels import BLANK
from industrial_sae.settings.yearly import Override, Settings
from industrial_sae.support.types import Edit


def correct_sample(
    reader: Reader, inputs: Inputs, scope: Override, settings: Settings
) -> tuple[pl.DataFrame, list[Edit]]:
    """Rows and columns that the corrections leave out stay as they were."""
    old, variables = inputs.sample, variables_of(inputs.sample)
    subclass = None if scope.subclass == ALL else scope.subclass
    if is_list_of_calls(reader):
        if subclass or scope.variable:
            remedy = "Leave out --subclass and --variable, or empty the other rows."
            raise InputError(
                Fault(reader.table.name, "is a list of calls, which is taken whole", remedy)
            )
        edits = read_calls(reader, old, settings)
        types = {e["column"]: pl.Float64 if e["column"] in variables else pl.Boolean for e in edits}
        return _edited(old, old.clear(), edits, pl.Schema(types)), edits
    given = [name for name in variables if name not in comparisons(settings, variables)]
    rows = _checked_rows(reader, inputs, given, subclass, settings)
    columns = [name for name in rows.columns if name not in directory_table.REQUIRED]
    before = {row["id"]: row for row in old.join(rows, on="id", how="semi").iter_rows(named=True)}
    in_scope = (scope.variable, f"{ATYPICAL_FOR}{scope.variable}")

    edits, left_aside = [], set()
    for row in rows.iter_rows(named=True):
        for name in columns:
            was = before.get(row["id"], {}).get(name, _blank(rows[name]))
            if was == row[name]:
                continue
            if scope.variable is None or name in in_scope or (name == "weight" and was is None):
                edits.append({"id": row["id"], "column": name, "before": was, "after": row[name]})
            else:
                left_aside.add(name)
    if left_aside:
        reader.findings.notes.add(
            "warning",
            "correction_unused",
            f"{reader.table.name}: changes to {listed(sorted(left_aside))} are not applied,"
            f" since only {scope.variable} was asked for.",
            subclass=subclass,
        )

    # What was confirmed is the value that the firm was asked about.
    edits += [
        {"id": edit["id"], "column": mark, "before": True, "after": False}
        for edit in edits
        if before.get(edit["id"], {}).get(mark := CONFIRMED_FOR + edit["column"])
    ]
    added = rows.filter(pl.col("id").is_in([e["id"] for e in edits if e["id"] not in before]))
    sample = _edited(old, added.select(directory_table.REQUIRED), edits, rows.schema)
    return sample, edits


def require_weights(sample: pl.DataFrame, settings: Settings, source: str) -> None:
    """Refuse a correction that gives a small unit values but no weight, in a weighted sample."""
    if "weight" in sample and (lacking := sample_table.lacks_weight(sample, settings)).any():
        raise InputError(
            Fault(
                source,
                "these small units would have values but no weight above zero",
                "Give their weights, or none at all if the run has none.",
                "weight",
                sample["id"].filter(lacking).to_list(),
            )
        )


def nothing_to_correct(reader: Reader, columns: list[str]) -> InputError:
    """The error for a file of corrections that has none of the sample's columns."""
    problem = f"has no column to correct; it has: {listed(reader.table.frame.columns)}"
    return InputError(Fault(reader.table.name, problem, f"Use any of: {listed(columns)}."))


def _checked_rows(
    reader: Reader, inputs: Inputs, variables: list[str], subclass: str | None, settings: Settings
) -> pl.DataFrame:
    reader.require("id")
    headers = sample_table.value_headers(reader)
    rows = sample_table.sample_columns(reader, variables, [*headers, *variables], settings)
    if rows.width == 1:
        raise nothing_to_correct(reader, variables)
    known = set(map(reader.header, [*variables, *yes_no_columns(settings).values()]))
    if unused := [name for name in headers if reader.header(name) not in known]:
        message = f"{reader.table.name}: {listed(unused)} not in the run's answers, so left aside."
        reader.findings.notes.add("warning", "correction_unused", message, subclass=subclass)
    rows = with_directory(reader, rows, inputs.directory)
    note_disagreements(reader, rows)
    reader.fault(
        "id",
        (rows["nace"].cast(pl.String) != (subclass or "")) & bool(subclass),
        f"is not a unit of subclass {subclass}",
        "Leave the subclass out, to correct several at once.",
        lambda position: f" belongs to subclass {rows['nace'][position]}",
    )
    reader.findings.raise_faults()
    return rows


def _blank(column: pl.Series) -> bool | None:
    return False if column.dtype == pl.Boolean else None


def _edited(
    old: pl.DataFrame, added: pl.DataFrame, edits: list[Edit], types: pl.Schema
) -> pl.DataFrame:
    sample = pl.concat([old, added], how="diagonal", rechunk=True)
    for name in dict.fromkeys(edit["column"] for edit in edits):
        blank = pl.repeat(None, len(sample), dtype=types.get(name), eager=True).alias(name)
        column = sample[name].clone() if name in sample else blank
        for edit in edits:
            if edit["column"] == name:
                column[sample["id"].index_of(edit["id"])] = edit["after"]  # type: ignore[index]
        sample = sample.with_columns(column)
    return sample.with_columns(pl.col(pl.Boolean).fill_null(False)).sort(ORDER)


def unmarked(reader: Reader, inputs: Inputs, scope: Override) -> set[tuple[str, str]]:
    """Each id, and a variable or "all", that the corrections expressly call not atypical."""
    columns = {ALL: "atypical"} if scope.variable is None else {}
    variables = [scope.variable] if scope.variable else variables_of(inputs.sample)
    columns |= {name: ATYPICAL_FOR + name for name in variables}
    ids = reader.text("id")
    ids = inputs.sample["id"].gather(matched_rows(inputs.sample["id"], ids, True)[0])
    return {
        (unit, variable)
        for variable, name in columns.items()
        if reader.header(name)
        for unit in ids.filter(
            ~reader.flags(name).to_numpy() & (reader.distinct(name, False).index != BLANK)
        )
        if unit not in scope.atypical
    }
