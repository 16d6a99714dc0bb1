"""Check the sample: which columns are variables, their values, and each unit's directory row."""

import polars as pl

from industrial_sae.errors import Fault, InputError, suggest
from industrial_sae.estimation.data.design import STRATUM
from industrial_sae.inputs.formulas.completing import complete_sample
from industrial_sae.inputs.survey.columns import ATYPICAL_FOR, FLAGS, ORDER, RESERVED, variables_of
from industrial_sae.inputs.survey.counts import (
    with_compared,
    with_counted,
    with_found_counts,
    with_numbers_read,
    yes_no_columns,
)
from industrial_sae.inputs.survey.matching import note_disagreements, with_directory
from industrial_sae.inputs.survey.qualifiers import require_like_amounts
from industrial_sae.reading.reader import Reader
from industrial_sae.reading.values.keys import match_name
from industrial_sae.reading.values.spelling import fold
from industrial_sae.settings.yearly import Settings

# A column counts as text, not as a variable with bad cells, below this share of numbers.
FEWEST_NUMBERS = 0.2
ALMOST_NUMBER = r"^\s*[-(]?[0-9][0-9., ]*\)?\s*(%|\*|[kKmM]?[€$]|[kKM]|mil)\s*$"


def check_sample(
    reader: Reader, directory: pl.DataFrame | None, settings: Settings
) -> tuple[pl.DataFrame, Settings]:
    """The sample with its directory columns, in an order that no input order changes.

    With the settings, which now name every count.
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
    """The sample's columns that may be variables: all but the reserved ones."""
    return [name for name in reader.others(RESERVED) if not fold(name).startswith(ATYPICAL_FOR)]


def sample_columns(
    reader: Reader, variables: list[str], candidates: list[str], settings: Settings
) -> pl.DataFrame:
    """The id, weight, flags and those of the variables that the table has."""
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
    """Those of the variables that the table has. A yes is 1, and a no is 0."""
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
    """The amounts and the yes/no columns; and the settings, which then name every count."""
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
    """The variables of the run: those that the settings name, or else those found."""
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
    numbers, unreadable = values.drop_nulls(), cells.filled & values.is_null()
    if not unreadable.any():
        if len(numbers):
            return True
        why = "is empty"
    else:
        distinct = numbers.n_unique()
        others = reader.raw(header).filter(unreadable).cast(pl.String).unique()
        # Numbers with a unit or a percent sign are a variable's bad cells too.
        almost = int(others.str.contains(ALMOST_NUMBER).sum())
        if distinct + almost >= FEWEST_NUMBERS * (distinct + len(others)):
            return True
        why = "holds text"
    reader.findings.notes.add(
        "warning" if len(numbers) or why == "is empty" else "info",
        "column_skipped",
        f"{reader.table.name}: column '{header}' {why}, so it is not a {noun}.",
    )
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
    """Only the valid small units' weights are ever used."""
    weight = sample["weight"]
    lacking = (sample["employment"] < settings.take_all_from) & (weight.is_null() | (weight <= 0))
    for flag in ("closed", "atypical"):
        if flag in sample:
            lacking &= ~sample[flag]
    if lacking.any() and (variables := variables_of(sample)):
        answered = pl.DataFrame([sample[name].is_not_null() for name in variables])
        lacking &= answered.sum_horizontal() > 0
    return lacking
