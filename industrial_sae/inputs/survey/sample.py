"""Check the sample: which columns are variables, their values, and each unit's directory row."""

from collections.abc import Callable
from itertools import count

import polars as pl

from industrial_sae.errors import Fault, InputError, suggest
from industrial_sae.inputs.formulas.completing import complete_sample
from industrial_sae.inputs.survey.counts import (
    with_compared,
    with_counted,
    with_found_counts,
    with_numbers_read,
    yes_no_columns,
)
from industrial_sae.inputs.survey.directory import REQUIRED, directory_rows
from industrial_sae.inputs.survey.qualifiers import require_like_amounts
from industrial_sae.inputs.survey.status import ATYPICAL_FOR, FLAGS, ORDER, RESERVED, variables_of
from industrial_sae.reading.reader import Reader
from industrial_sae.reading.values.codes import find_code
from industrial_sae.reading.values.keys import id_candidates, match_name, nearest_id
from industrial_sae.reading.values.spelling import BLANK, as_text, fold
from industrial_sae.settings.yearly import Settings
from industrial_sae.survey.design import STRATUM

MOST_HINTS = 100  # each one searches the directory


def with_directory(reader: Reader, sample: pl.DataFrame, directory: pl.DataFrame) -> pl.DataFrame:
    """Return the sample with the directory's columns, and its spelling of each id."""
    ids, known = sample["id"], directory["id"]
    rows = directory_rows(directory, ids)
    unmatched = pl.Series(rows == BLANK) & ids.is_not_null()
    if unmatched.any() or (reader.held_numbers("id") and _has_leading_zeros(known)):
        ids = _respelt(reader, ids, known, unmatched)
        rows = directory_rows(directory, ids)
    row = pl.Series(rows).cast(pl.UInt32, strict=False)  # null where it is BLANK
    listed_as = [directory[name][row] for name in REQUIRED[1:]]
    return pl.DataFrame([ids.alias("id"), *listed_as, *sample.get_columns()[1:]])


def _has_leading_zeros(ids: pl.Series) -> bool:
    return bool(((ids > "0") & (ids < "1")).any())


def _respelt(reader: Reader, ids: pl.Series, known: pl.Series, unmatched: pl.Series) -> pl.Series:
    """Return the ids as the directory spells them, and record those with no single match."""
    candidates = id_candidates(ids, known)
    match_count, hints = candidates.list.len(), count()

    def hint(position: int) -> str:
        nearest = next(hints) < MOST_HINTS and nearest_id(ids[position], known)
        return f" (the nearest is '{nearest}')" if nearest else ""

    reader.fault(
        "id",
        unmatched & (match_count == 0),
        "is not in the directory",
        "Correct the id, or add the establishment to the directory.",
        hint,
    )
    changed = unmatched & (match_count == 1)
    # Where some ids were respelt, one that matches as it stands may have been respelt too.
    doubtful = unmatched | (bool(changed.any()) or reader.held_numbers("id"))
    reader.fault(
        "id",
        doubtful & (match_count > 1),
        "could be any of several ids of the directory",
        "Export the ids as text, spelt as in the directory.",
        lambda position: f" could be {' or '.join(candidates[position])}",
    )
    respelt = candidates.list.first().zip_with(changed, ids)
    reader.fault(
        "id",
        respelt.is_duplicated() & ~ids.is_duplicated(),
        "is another spelling of an id of the sample",
        "Keep one row for each establishment.",
    )
    pairs = list(zip(ids.filter(changed), respelt.filter(changed), strict=True))
    reader.note_changes("spelling.ids", "id", pairs)
    return respelt


def note_disagreements(reader: Reader, units: pl.DataFrame) -> None:
    """Note where the sample's own columns differ from the directory, which always wins."""
    for name in filter(reader.header, REQUIRED[1:]):
        if name == "employment":
            cells = reader.cells(name)
            point, comma = (values.ne_missing(units[name]) for values in cells.read.values())
            differs = cells.filled & point & comma
        else:
            same = find_code if name == "nace" else match_name
            differs = _differs(as_text(reader.raw(name)), units[name].cast(pl.String), same)
        ids = units["id"].filter(differs & units[name].is_not_null())
        if len(ids):
            reader.note("sample_disagrees", name, count=len(ids), ids=ids.to_list())


def _differs(
    in_sample: pl.Series, listed_as: pl.Series, find: Callable[[str, list[str]], str | None]
) -> pl.Series:
    both = pl.DataFrame(
        {"given": in_sample.str.strip_chars().replace("", None), "listed": listed_as}
    )
    pairs = both.filter(pl.col("given") != pl.col("listed")).unique()
    differs = pl.Series("differs", [find(a, [b]) is None for a, b in pairs.rows()], pl.Boolean)
    both = both.join(
        pairs.with_columns(differs), on=both.columns, how="left", maintain_order="left"
    )
    return both["differs"].fill_null(False)


# A column counts as text, not as a variable with bad cells, below this share of numbers.
FEWEST_NUMBERS = 0.2
ALMOST_NUMBER = r"^\s*[-(]?[0-9][0-9., ]*\)?\s*(%|\*|[kKmM]?[€$]|[kKM]|mil)\s*$"


def check_sample(
    reader: Reader, directory: pl.DataFrame | None, settings: Settings
) -> tuple[pl.DataFrame, Settings]:
    """Return the checked sample, and the settings, which now name every count.

    The sample has its directory columns, and an order that no input order changes.
    """
    reader.require("id")
    candidates = value_headers(reader)
    if not settings.variables:  # a stratum's number is no amount, unless it is asked for
        candidates = [name for name in candidates if name != reader.header(STRATUM)]
    variables, settings = variables_to_read(reader, candidates, settings)
    sample = sample_columns(reader, variables, value_headers(reader), settings)
    settings = with_numbers_read(reader, variables, settings)
    if directory is None:
        return sample, settings
    sample = with_directory(reader, sample, directory)
    note_disagreements(reader, sample)
    with reader.findings.collecting():
        sample = complete_sample(sample, variables, settings, reader)
    if "weight" in sample and (lacking := lacks_weight(sample, settings)).any():
        reader.fault(
            "weight",
            lacking & ~reader.unreadable("weight"),
            "is blank or not above zero for a small unit with values",
            "Give the sampling weight, or remove the column to weight by employment.",
        )
    return with_compared(sample, variables, settings).sort(ORDER), settings


def value_headers(reader: Reader) -> list[str]:
    """Return the sample's columns that may be variables: all but the reserved ones."""
    return [name for name in reader.others(RESERVED) if not fold(name).startswith(ATYPICAL_FOR)]


def sample_columns(
    reader: Reader, variables: list[str], candidates: list[str], settings: Settings
) -> pl.DataFrame:
    """Return the id, weight, flags and those of the variables that the table has."""
    marks = [name for name in reader.others(RESERVED) if fold(name).startswith(ATYPICAL_FOR)]
    columns = {"id": reader.ids()}
    require_like_amounts(reader)
    amounts = [name for name in variables if name not in settings.counts]
    reader.settle_decimal(["weight", *amounts], [n for n in candidates if n not in variables])
    if reader.header("weight"):
        columns["weight"] = reader.numbers("weight")
    columns |= {name: reader.flags(name) for name in FLAGS if reader.header(name)}
    columns |= _atypical_by_variable(reader, marks, variables, candidates)
    return pl.DataFrame(columns | answers_in(reader, variables, settings))


def answers_in(
    reader: Reader, variables: list[str], settings: Settings, required: bool = False
) -> dict[str, pl.Series]:
    """Read those of the variables that the table has. A yes is 1, and a no is 0."""
    answers, yes_no = {}, yes_no_columns(settings)
    for name in variables:
        if name not in settings.counts and reader.header(name):
            answers[name] = reader.numbers(name, required)
        elif name in yes_no and (column := reader.header(yes_no[name]) or reader.header(name)):
            answers[name] = reader.yes_or_no(column).cast(pl.Float64)
            reader.fault(column, answers[name].is_null() & required, "is missing", "Fill it in.")
    return answers


def variables_to_read(
    reader: Reader, candidates: list[str], settings: Settings
) -> tuple[list[str], Settings]:
    """Return the amounts and yes/no columns, and the settings, which then name every count."""
    settings = with_found_counts(reader, candidates, settings)
    counted = {*settings.counts, *yes_no_columns(settings).values()}
    named = tuple(name for name in settings.variables if not match_name(name, list(counted)))
    taken = set(map(reader.header, yes_no_columns(settings).values()))
    others = [name for name in candidates if reader.header(name) not in taken]
    amounts = []
    if named or not settings.variables:
        amounts = choose_variables(reader, others, settings.model_copy(update={"variables": named}))
    return with_counted(reader, amounts, candidates, settings), settings


def choose_variables(
    reader: Reader, candidates: list[str], settings: Settings, noun: str = "variable"
) -> list[str]:
    """Return the variables of the run: those that the settings name, or else those found."""
    if settings.variables:
        headers = set(map(reader.header, candidates))
        unknown = [name for name in settings.variables if reader.header(name) not in headers]
        reader.findings.faults += [
            Fault(reader.table.name, f"has no variable '{name}'", suggest(name, candidates))
            for name in unknown
        ]
        named = {reader.header(name): name for name in settings.variables if name not in unknown}
        return list(named.values())
    variables = [header for header in candidates if _is_variable(reader, header, noun)]
    if not variables and not settings.counts:
        problem = f"has no numeric column to {'estimate' if noun == 'variable' else 'use'}"
        raise InputError(Fault(reader.table.name, problem, "Add one beside the id."))
    return variables


def _is_variable(reader: Reader, header: str, noun: str) -> bool:
    cells = reader.cells(header)
    values = cells.either
    if not values.has_nulls() and len(values):
        return True
    numbers, unreadable = values.drop_nulls(), cells.filled & values.is_null()
    if not unreadable.any():
        if len(numbers):
            return True
        why = "column_skipped.empty"
    else:
        distinct = numbers.n_unique()
        others = reader.raw(header).filter(unreadable).cast(pl.String).unique()
        # Numbers with a unit or a percent sign are a variable's bad cells too.
        almost = int(others.str.contains(ALMOST_NUMBER).sum())
        if distinct + almost >= FEWEST_NUMBERS * (distinct + len(others)):
            return True
        why = "column_skipped.mostly_text" if len(numbers) else "column_skipped.text"
    reader.findings.notes.add(why, place=reader.table.name, header=header, noun=noun)
    return False


def _atypical_by_variable(
    reader: Reader, marks: list[str], variables: list[str], candidates: list[str]
) -> dict[str, pl.Series]:
    estimated = {fold(reader.header(name) or name): name for name in variables}
    estimated |= {fold(name): name for name in variables}
    columns = {}
    for header in marks:
        name = fold(header).removeprefix(ATYPICAL_FOR)
        if name in estimated:
            columns[ATYPICAL_FOR + estimated[name]] = reader.flags(header)
        elif name not in map(fold, candidates):
            reader.refuse("marks no variable", suggest(name, candidates), header)
    return columns


def lacks_weight(sample: pl.DataFrame, settings: Settings) -> pl.Series:
    """Mark the valid small units without a weight above zero; no other weight is ever used."""
    weight = sample["weight"]
    lacking = (sample["employment"] < settings.take_all_from) & (weight.is_null() | (weight <= 0))
    for flag in ("closed", "atypical"):
        if flag in sample:
            lacking &= ~sample[flag]
    if lacking.any() and (variables := variables_of(sample)):
        answered = pl.DataFrame([sample[name].is_not_null() for name in variables])
        lacking &= answered.sum_horizontal() > 0
    return lacking
