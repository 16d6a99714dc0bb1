"""Check the sample: which columns are variables, their values, and each unit's directory row."""

import polars as pl

from industrial_sae.errors import Fault, InputError, suggest
from industrial_sae.inputs import directory as directory_table
from industrial_sae.inputs.reader import Reader, fold
from industrial_sae.settings import Settings

FLAGS = ("closed", "atypical")
ATYPICAL_FOR = "atypical_"
RESERVED = (*directory_table.COLUMNS, "weight", *FLAGS)
# A column counts as text, not as a variable with bad cells, below this share of numbers.
FEWEST_NUMBERS = 0.2


def variables_of(sample: pl.DataFrame) -> list[str]:
    """The variables of a checked sample."""
    return [n for n in sample.columns if n not in RESERVED and not n.startswith(ATYPICAL_FOR)]


def check_sample(
    reader: Reader, directory: pl.DataFrame | None, settings: Settings
) -> pl.DataFrame:
    """The sample with its directory columns, in an order that no input order changes."""
    reader.require("id")
    others = reader.others(RESERVED)
    marks = [header for header in others if fold(header).startswith(ATYPICAL_FOR)]
    candidates = [header for header in others if header not in marks]
    variables = _choose_variables(reader, candidates, settings)

    columns = {"id": reader.ids()}
    if reader.header("weight"):
        columns["weight"] = reader.numbers("weight")
    columns |= {name: reader.flags(name) for name in FLAGS if reader.header(name)}
    columns |= _atypical_by_variable(reader, marks, variables, candidates)
    columns |= {name: reader.numbers(name) for name in variables}
    sample = pl.DataFrame(columns)
    if directory is None:
        return sample

    sample = _with_directory(reader, sample, directory)
    if "weight" in sample:
        _require_weights(reader, sample, settings)
    return sample.sort("nace", "district", "id")


def _choose_variables(reader: Reader, candidates: list[str], settings: Settings) -> list[str]:
    if settings.variables:
        unknown = [name for name in settings.variables if reader.header(name) not in candidates]
        reader.findings.faults += [
            Fault(reader.table.name, f"has no variable '{name}'", suggest(name, candidates))
            for name in unknown
        ]
        named = {reader.header(name): name for name in settings.variables if name not in unknown}
        return list(named.values())
    variables = [header.strip() for header in candidates if _is_variable(reader, header)]
    if not variables:
        raise InputError(
            Fault(reader.table.name, "has no numeric column to estimate", "Add one beside the id.")
        )
    return variables


def _is_variable(reader: Reader, header: str) -> bool:
    values, unreadable = reader.parse_numbers(header)
    numbers = values.drop_nulls()
    if not unreadable.any():
        if len(numbers):
            return True
        why = "is empty"
    else:
        distinct = numbers.n_unique()
        if distinct >= FEWEST_NUMBERS * (
            distinct + reader.raw(header).filter(unreadable).n_unique()
        ):
            return True
        why = "holds text"
    reader.findings.notes.add(
        "warning" if len(numbers) or why == "is empty" else "info",
        "column_skipped",
        f"{reader.table.name}: column '{header}' {why}, so it is not a variable.",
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
            reader.findings.faults.append(
                Fault(reader.table.name, "marks no variable", suggest(name, candidates), header)
            )
    return columns


def _with_directory(reader: Reader, sample: pl.DataFrame, directory: pl.DataFrame) -> pl.DataFrame:
    ids = sample.select("id")
    known = (
        directory.select(directory_table.REQUIRED)
        .join(ids, on="id", how="semi")
        .unique("id")
        .with_columns(listed=True)
    )
    units = ids.join(known, on="id", how="left", maintain_order="left")
    reader.fault(
        "id",
        units["listed"].is_null() & units["id"].is_not_null(),
        "is not in the directory",
        "Correct the id, or add the establishment to the directory.",
    )
    return units.drop("listed").hstack(sample.get_columns()[1:])


def _require_weights(reader: Reader, sample: pl.DataFrame, settings: Settings) -> None:
    """Only the valid small units' weights are ever used."""
    weight = sample["weight"]
    used = (sample["employment"] < settings.take_all_from) & (weight.is_null() | (weight <= 0))
    for flag in FLAGS:
        if flag in sample:
            used &= ~sample[flag]
    if used.any():
        answered = pl.DataFrame([sample[name].is_not_null() for name in variables_of(sample)])
        reader.fault(
            "weight",
            used & (answered.sum_horizontal() > 0) & ~reader.parse_numbers("weight")[1],
            "is blank or not above zero for a small unit with values",
            "Give the sampling weight, or remove the column to weight by employment.",
        )
