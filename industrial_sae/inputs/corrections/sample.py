"""Lay corrected rows, or a list of calls that the clerks filled in, over a checked sample."""

import polars as pl

from industrial_sae.errors import Fault, InputError, listed, suggest
from industrial_sae.inputs.cleaned import Inputs
from industrial_sae.inputs.formulas.completing import as_given
from industrial_sae.inputs.survey import directory as directory_table
from industrial_sae.inputs.survey import sample as sample_table
from industrial_sae.inputs.survey.counts import comparisons, yes_no_columns
from industrial_sae.inputs.survey.enterprise_answers import (
    are_by_enterprise,
    largest_establishments,
)
from industrial_sae.inputs.survey.row_statuses import (
    SILENT,
    STATUS,
    are_selected,
    in_effect,
    with_rows,
)
from industrial_sae.inputs.survey.status import (
    ATYPICAL_FOR,
    CONFIRMED,
    CONFIRMED_FOR,
    IMPUTED_FOR,
    ORDER,
    variables_of,
)
from industrial_sae.reading.reader import Reader
from industrial_sae.reading.values.keys import match_names, matched_rows
from industrial_sae.reading.values.spelling import BLANK
from industrial_sae.settings.yearly import Override, Settings
from industrial_sae.support.types import Edit
from industrial_sae.survey.names import ALL

TO_FILL = ("corrected", CONFIRMED, "comment")


def is_list_of_calls(reader: Reader) -> bool:
    """Return whether the corrections come as screen's sheet, and not as rows of the sample."""
    return bool(reader.header("variable") and reader.header("corrected"))


def read_calls(reader: Reader, inputs: Inputs, settings: Settings) -> list[Edit]:
    """Return the edits that a filled-in list of calls asks for.

    A corrected answer counts as confirmed too. Rows that were left empty change nothing. A call
    about an enterprise's answer stands under one of its establishments, and edits that answer.
    """
    rows, sample = _checked_calls(reader, inputs, settings), inputs.sample
    edits: list[Edit] = []
    for row in rows.filter(pl.col("corrected").is_not_null() | pl.col(CONFIRMED)).to_dicts():
        name, corrected = row["variable"], row["corrected"]
        changes = {CONFIRMED_FOR + name: True}
        if corrected is not None:
            changes |= {name: corrected, IMPUTED_FOR + name: False}
        for column, after in changes.items():
            was = row["now"] if column == name else column in sample and sample[column][row["row"]]
            if was != after:
                edit = {"id": row["id"], "column": column, "before": was, "after": after}
                owner = {"enterprise": row["enterprise"]} if row["enterprise"] else {}
                edits.append(edit | {"reason": row["comment"]} | owner)
    idle = rows.filter(pl.col("corrected").is_null(), ~pl.col(CONFIRMED))
    reader.findings.notes.add_each("call_open", idle.drop_nulls("comment"))
    if len(idle) == len(rows):
        reader.note("correction_unused", "corrected")
    return edits


def _checked_calls(reader: Reader, inputs: Inputs, settings: Settings) -> pl.DataFrame:
    sample = inputs.sample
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
    behind = {name: inputs.answers_behind(name) for name in rows["variable"].unique()}
    answers = [behind[name].row(at) for name, at in rows["variable", "row"].rows()]
    owner, now = pl.DataFrame(answers, {"enterprise": pl.String, "now": pl.Float64}, orient="row")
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
            reader.note("correction_stale", "answer", ids=rows["id"].filter(is_stale).to_list())
    reader.findings.raise_faults()
    return (
        rows.with_columns(owner, now)
        .sort(is_filled, descending=True, maintain_order=True)
        .unique(["id", "variable"], keep="first", maintain_order=True)
    )


def correct_sample(
    reader: Reader, inputs: Inputs, scope: Override, settings: Settings
) -> tuple[pl.DataFrame, pl.DataFrame | None, list[Edit]]:
    """Return the corrected rows by establishment and by enterprise, and the edits that were made.

    Rows and columns that the corrections leave out stay as they were. An edit of an enterprise's
    answer has its name as ``enterprise``, and one of its establishments as ``id``.
    """
    variables, wholes = variables_of(inputs.sample), inputs.by_enterprise
    old, _ = as_given(inputs.establishment_rows, inputs.notes)
    subclass = None if scope.subclass == ALL else scope.subclass
    if is_list_of_calls(reader):
        if subclass or scope.variable:
            remedy = "Leave out --subclass and --variable, or empty the other rows."
            raise InputError(
                Fault(reader.table.name, "is a list of calls, which is taken whole", remedy)
            )
        edits = read_calls(reader, inputs, settings)
        types = {e["column"]: pl.Float64 if e["column"] in variables else pl.Boolean for e in edits}
        schema, own = pl.Schema(types), [edit for edit in edits if "enterprise" not in edit]
        if wholes is not None:
            theirs = [edit | {"id": edit["enterprise"]} for edit in edits if "enterprise" in edit]
            wholes = _edited(wholes, wholes.clear(), theirs, schema)
        new = inputs.sample.select(directory_table.REQUIRED).join(old, on="id", how="anti")
        new = new.filter(pl.col("id").is_in([edit["id"] for edit in own]))
        return _edited(old, new, own, schema).sort(ORDER), wholes, edits
    given = [name for name in variables if name not in comparisons(settings, variables)]
    rows, of_wholes = _checked_rows(reader, inputs, given, subclass, settings)
    old, edits = _overlaid(reader, old, rows, scope)
    if of_wholes is not None:
        wholes = of_wholes.clear() if wholes is None else wholes
        wholes, theirs = _overlaid(reader, wholes, of_wholes, scope)
        lead = largest_establishments(inputs.directory, of_wholes["id"])
        edits += [edit | {"id": lead[edit["id"]], "enterprise": edit["id"]} for edit in theirs]
    return old.sort(ORDER), wholes if wholes is None else wholes.sort("id"), edits


def _overlaid(
    reader: Reader, old: pl.DataFrame, rows: pl.DataFrame, scope: Override
) -> tuple[pl.DataFrame, list[Edit]]:
    """Lay corrected rows of one kind over the earlier ones, and return the edits too."""
    places = [name for name in rows.columns if name in directory_table.REQUIRED]
    columns = [name for name in rows.columns if name not in places]
    before = {row["id"]: row for row in old.join(rows, on="id", how="semi").iter_rows(named=True)}
    in_scope = [f"{mark}{scope.variable}" for mark in ("", ATYPICAL_FOR, IMPUTED_FOR)]

    edits, left_aside = [], set()
    for row in rows.iter_rows(named=True):
        for name in columns:
            was = before.get(row["id"], {}).get(name, _blank(rows[name]))
            if was == row[name]:
                continue
            if scope.variable is None or name in in_scope or (name == "weight" and was is None):
                edits.append({"id": row["id"], "column": name, "before": was, "after": row[name]})
            else:
                left_aside.add(name.lstrip(":"))
    if left_aside:
        reader.findings.notes.add(
            "correction_unused.not_asked",
            place=reader.table.name,
            names=sorted(left_aside),
            asked=scope.variable,
            subclass=None if scope.subclass == ALL else scope.subclass,
        )

    # What was confirmed or imputed is the earlier value, unless the corrections say otherwise.
    edits += [
        {"id": edit["id"], "column": mark, "before": True, "after": False}
        for edit in edits
        for mark in (CONFIRMED_FOR + edit["column"], IMPUTED_FOR + edit["column"])
        if before.get(edit["id"], {}).get(mark) and mark not in rows
    ]
    added = rows.filter(pl.col("id").is_in([e["id"] for e in edits if e["id"] not in before]))
    return _edited(old, added.select(places), edits, rows.schema), edits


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
    """Return the error for a file of corrections that has none of the sample's columns."""
    problem = f"has no column to correct; it has: {listed(reader.table.frame.columns)}"
    return InputError(Fault(reader.table.name, problem, f"Use any of: {listed(columns)}."))


def _checked_rows(
    reader: Reader, inputs: Inputs, variables: list[str], subclass: str | None, settings: Settings
) -> tuple[pl.DataFrame, pl.DataFrame | None]:
    """Return the corrected rows by establishment, and any by enterprise."""
    is_whole, directory = are_by_enterprise(reader), inputs.directory
    headers = sample_table.value_headers(reader, settings, bool(is_whole.any()))
    rows = sample_table.sample_columns(
        reader, variables, [*headers, *variables], settings, is_whole
    )
    if not rows.width:
        raise nothing_to_correct(reader, variables)
    known = set(map(reader.header, [*variables, *yes_no_columns(settings).values()]))
    if unused := [name for name in headers if reader.header(name) not in known]:
        reader.findings.notes.add(
            "correction_unused.not_in_answers",
            place=reader.table.name,
            names=unused,
            subclass=subclass,
        )
    stays = are_selected(reader, rows, variables, None)
    is_own, is_whole, wholes = stays & ~is_whole, stays & is_whole, None
    remedy = "Leave the subclass out, to correct several at once."
    if is_whole.any():
        part = with_rows(reader, is_whole)
        wholes = sample_table.enterprise_rows(part, rows.filter(is_whole), directory, variables)
        if subclass and not reader.findings.faults:
            inside = directory.filter(pl.col("nace").cast(pl.String) == subclass)
            lacks = ~wholes["id"].is_in(list(largest_establishments(inside, wholes["id"])))
            part.fault("enterprise", lacks, f"has no unit of subclass {subclass}", remedy)
    part = with_rows(reader, is_own)
    rows = sample_table.establishment_rows(part, rows.filter(is_own), directory, settings)
    part.fault(
        "id",
        (rows["nace"].cast(pl.String) != (subclass or "")) & bool(subclass),
        f"is not a unit of subclass {subclass}",
        remedy,
        lambda position: f" belongs to subclass {rows['nace'][position]}",
    )
    reader.findings.raise_faults()
    if STATUS in rows and (rows[STATUS] == SILENT).any():  # which blanks every answer
        earlier = rows.select("id").join(
            inputs.establishment_rows, on="id", how="left", maintain_order="left"
        )
        rows = rows.with_columns(earlier[name] for name in variables if name not in rows)
    return in_effect(reader, rows, variables), wholes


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
    return sample.with_columns(pl.col(pl.Boolean).fill_null(False))


def unmarked(reader: Reader, inputs: Inputs, scope: Override) -> set[tuple[str, str]]:
    """Return each id, and a variable or "all", that the corrections expressly call not atypical."""
    columns = {ALL: "atypical"} if scope.variable is None else {}
    variables = [scope.variable] if scope.variable else variables_of(inputs.sample)
    columns |= {name: ATYPICAL_FOR + name for name in variables}
    if not reader.header("id"):
        return set()
    ids = reader.text("id").fill_null("")
    ids = inputs.sample["id"].gather(matched_rows(inputs.sample["id"], ids, True)[0])
    return {
        (unit, variable)
        for variable, name in columns.items()
        if reader.header(name)
        for unit in ids.filter(
            ~reader.flags(name).to_numpy() & (reader.distinct(name, False).index != BLANK)
        )
        if unit and unit not in scope.atypical
    }
