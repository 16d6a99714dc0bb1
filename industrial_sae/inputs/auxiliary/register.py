"""Find each covariate in the directory or the register, and give it to the establishments."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from industrial_sae.errors import Fault, counted, listed, suggest
from industrial_sae.inputs.auxiliary.covariates import clean_covariate
from industrial_sae.inputs.survey.directory import COLUMNS
from industrial_sae.inputs.survey.qualifiers import as_like_amounts, qualifiers
from industrial_sae.inputs.survey.sample import choose_variables
from industrial_sae.inputs.survey.shared_values import Plants
from industrial_sae.inputs.survey.status import model_employment
from industrial_sae.reading.findings import Match
from industrial_sae.reading.reader import Reader
from industrial_sae.reading.values.keys import matched_rows
from industrial_sae.reading.values.spelling import fold
from industrial_sae.settings.yearly import EVERY_VARIABLE, Settings

KEYS = ("id", "enterprise")
MOST_UNMATCHED = 0.15  # of the establishments: more than a year's births
BY_ENTERPRISE = "shared by employment"  # a key of the register's origin: those covariates


class ReadCovariates(NamedTuple):
    """What reading the covariates gives."""

    cleaned: pl.DataFrame | None  # by row of the directory
    register: pl.DataFrame | None  # its key and covariates, every row as it was read
    settings: Settings  # with the covariates that were found


def read_covariates(
    units: Reader,
    register: Reader | None,
    directory: pl.DataFrame,
    settings: Settings,
    variables: Sequence[str] = (),
) -> ReadCovariates:
    """Find, join and clean the covariates.

    ``variables`` are a population's columns, which give way to the register's of the same name.
    """
    wanted = settings.covariates
    if register and not wanted:
        offered = register.others([*COLUMNS, *qualifiers(register).values()])
        names = choose_variables(register, offered, Settings(), "covariate")
        wanted = {EVERY_VARIABLE: tuple(names)}
        message = f"No covariate was named, so the register's are tried: {listed(names)}."
        register.findings.notes.add("info", "covariates", message)
    readers = [reader for reader in (units, register) if reader]
    offers = {reader: set(map(reader.header, reader.others(COLUMNS))) for reader in readers}
    homes = {name: _home(name, offers, variables) for names in wanted.values() for name in names}
    located = {name: home for name, home in homes.items() if home}
    if not located or len(located) < len(homes):
        return ReadCovariates(None, None, settings)

    columns = {name: units.numbers(name) for name, home in located.items() if home is units}
    columns = (
        _by_plant(units, as_like_amounts(units, columns), directory, settings) if columns else {}
    )
    as_read = None
    if register and (names := [name for name, home in located.items() if home is register]):
        as_read = _register_table(register, names)
        columns |= _from_register(register, as_read, directory, settings)
    elif register:
        message = f"{register.table.name}: no covariate is a column of it, so it is not used."
        register.findings.notes.add("warning", "register_unused", message)
    if units.findings.faults:
        return ReadCovariates(None, None, settings)
    cleaned = [
        clean_covariate(values.alias(name), directory, settings, units.findings.notes)
        for name, values in columns.items()
    ]
    settings = settings.model_copy(update={"covariates": wanted})
    return ReadCovariates(pl.concat(cleaned, how="horizontal"), as_read, settings)


def _home(
    name: str, offers: dict[Reader, set[str | None]], variables: Sequence[str]
) -> Reader | None:
    readers = list(offers)
    homes = [reader for reader in readers if reader.header(name) in offers[reader]]
    answers = readers[0].header(name) in map(readers[0].header, variables)
    if len(homes) == 1 or (homes and answers):
        return homes[-1]
    problem, remedy = f"'{name}' is in both the directory and the register", "Rename one."
    if not homes:
        known = [each for reader in readers for each in reader.others(COLUMNS)]
        problem = f"'{name}' is no further column of {' or '.join(r.table.name for r in readers)}"
        remedy = suggest(name, known) if known else "Add it there, or give a file with --register."
        if fold(name) == "employment":
            remedy = "Employment always counts: leave it out."
    readers[0].findings.faults.append(Fault("covariates", problem, remedy))
    return None


def _register_table(reader: Reader, names: list[str]) -> pl.DataFrame:
    key = next(filter(reader.header, KEYS), "id")
    reader.require(key)
    reader.settle_decimal(names, reader.others([*KEYS, *names]))
    keys, amounts = reader.ids(key), {name: reader.numbers(name) for name in names}
    return pl.DataFrame({key: keys} | as_like_amounts(reader, amounts))


def _from_register(
    reader: Reader, register: pl.DataFrame, directory: pl.DataFrame, settings: Settings
) -> dict[str, pl.Series]:
    key, *names = register.columns
    keys, owner = register[key], directory["id"]
    if key == "enterprise" and "enterprise" in directory:
        owner = directory["enterprise"].fill_null(owner)  # one that names none is its own
    if reader.findings.faults:
        return {}
    row = rows_by_key(reader, key, keys, owner)
    if key == "enterprise" and "enterprise" in directory:
        row = _without_namesakes(reader, directory, row)
    if row.null_count() == len(row):
        remedy = f"Write them as the directory does, such as '{owner[0]}'."
        if key not in directory:
            remedy = "Add the column 'enterprise' to the directory, or give the register by id."
        reader.refuse("has no value that the directory has", remedy, key, keys.head(3).to_list())
    else:
        _note_match(reader, key, keys, row, owner)
    columns = {name: register[name].gather(row) for name in names}
    if key == "id":
        if "enterprise" not in directory and reader.header("enterprise"):
            directory = directory.with_columns(enterprise=reader.text("enterprise").gather(row))
        return _by_plant(reader, columns, directory, settings)
    reader.understood[BY_ENTERPRISE] = "\n".join(names)
    x = model_employment(directory["employment"].to_numpy(), settings)
    share = pl.DataFrame({"x": x, "row": row}).select(pl.col("x") / pl.col("x").sum().over("row"))
    return {name: values * share.to_series() for name, values in columns.items()}


def _note_match(
    reader: Reader, key: str, keys: pl.Series, row: pl.Series, owner: pl.Series
) -> None:
    """Many left over on both sides are likely to be the same firms, written differently."""
    unused, lacking = unused_keys(keys, row), owner.filter(row.is_null())
    match = Match(reader.role, len(keys), len(keys) - len(unused), row.count() / len(row))
    reader.findings.matches.append(match)
    message = (
        f"{counted(len(unused), 'row')} not in the directory left aside, such as"
        f" {listed(unused.head(3).to_list())}."
    )
    if len(lacking) > MOST_UNMATCHED * len(row) and 2 * len(unused) >= len(lacking):
        message += (
            f" Only {match.covered:.0%} of the establishments are matched, and not"
            f" {listed(lacking.head(3).to_list())}. If these are the same firms, write them alike."
        )
        reader.note("warning", "ids_unmatched", key, message)
    elif len(unused):
        reader.note("info", "rows_skipped", key, message)


def _by_plant(
    reader: Reader, columns: dict[str, pl.Series], directory: pl.DataFrame, settings: Settings
) -> dict[str, pl.Series]:
    """Share out an enterprise's total that was given as its establishments' own values."""
    if "enterprise" not in directory or reader.findings.faults:
        return columns
    x = model_employment(directory["employment"].to_numpy(), settings)
    plants, shared = Plants(directory["enterprise"], x), dict(columns)
    for name, values in columns.items():
        if len(rows := plants.holding_totals(values)):
            shared[name] = values.clone().scatter(rows["row"], rows["share"])
            owners = rows["owner"].unique(maintain_order=True).to_list()
            message = (
                "seems to hold the whole enterprise's value for"
                f" {counted(len(owners), 'enterprise')}"
                f" ({listed(owners, 5)}), so that is shared among their establishments by"
                " employment. To settle it, give the register by enterprise."
            )
            reader.note("warning", "enterprise_total", name, message)
    return shared


def _without_namesakes(reader: Reader, directory: pl.DataFrame, row: pl.Series) -> pl.Series:
    """An id that is also others' enterprise may be their head office's, or the same by chance."""
    alone = directory["enterprise"].is_null()
    namesake = alone & row.is_in(row.filter(~alone).drop_nulls().implode()).fill_null(False)
    if count := int(namesake.sum()):
        message = (
            f"{counted(count, 'establishment')} with a blank enterprise got no value, such as"
            f" {listed(directory['id'].filter(namesake).head(3).to_list())}: others name that id as"
            " their enterprise, and share all of its value. If these are head offices, fill in"
            " their enterprise in the directory."
        )
        reader.note("warning", "enterprise_ambiguous", "enterprise", message)
    return row.set(namesake, None)


def rows_by_key(reader: Reader, name: str, keys: pl.Series, owner: pl.Series) -> pl.Series:
    """Each establishment's row of the reader's table."""
    # An enterprise may stand in the directory in two spellings; an id may not.
    row, respelt = matched_rows(keys, owner, is_one_to_one=name == "id")
    if len(respelt):
        message = f"{counted(len(respelt), 'establishment')} matched in another spelling"
        reader.note("info", "spelling", name, f"{message}, such as '{owner[respelt[0]]}'.")
    return row


def unused_keys(keys: pl.Series, row: pl.Series) -> pl.Series:
    """The register's keys that no establishment was matched to."""
    return keys.filter(np.bincount(row.drop_nulls().to_numpy(), minlength=len(keys)) == 0)
