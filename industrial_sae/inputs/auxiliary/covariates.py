"""Find each covariate in the directory or register, clean it, and give it to the units.

Cleaning finds what is typical of each activity, and which values are out by thousands.
The cleaned table has the directory's rows. Each covariate has its value as given, and two more
columns: ``NAME:per_employee``, the typical size for the activity, and ``NAME:doubted``.
"""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
import polars as pl

from industrial_sae.errors import Fault, suggest
from industrial_sae.inputs.survey.coherence import Plants
from industrial_sae.inputs.survey.directory import COLUMNS
from industrial_sae.inputs.survey.qualifiers import as_like_amounts, qualifiers
from industrial_sae.inputs.survey.sample import choose_variables
from industrial_sae.inputs.survey.status import model_employment
from industrial_sae.inputs.survey.stray_codes import note_codes
from industrial_sae.notes import Notes
from industrial_sae.reading.reader import Reader
from industrial_sae.reading.table import Match
from industrial_sae.reading.values.keys import matched_rows
from industrial_sae.reading.values.spelling import factorize, fold
from industrial_sae.settings.yearly import EVERY_VARIABLE, Settings
from industrial_sae.support.types import Flags, Floats, Integers
from industrial_sae.survey.sizes import Covariate

PER_EMPLOYEE, DOUBTED = ":per_employee", ":doubted"
FEWEST = 10  # values that say what is typical of a code
SLIP = np.log(1000)
# Real giants reach 400 times the typical value, but only where others lead up to them.
PLAIN_SLIP, LONE_SLIP, LONE_GAP = np.log([500, 250, 20])
CHANCE = 0.01  # that any true value lies beyond the reach of the others
BEYOND_AN_INTERVAL = 0.025  # the chance of lying above a 95% interval
SIGNED = 0.05  # with this share of either sign, values near zero are natural
CAP = 20.0  # times the median, for a mean that no giant decides


def clean_covariate(
    given: pl.Series, directory: pl.DataFrame, settings: Settings, notes: Notes
) -> pl.DataFrame:
    """Return three columns for each unit: the value, its activity's usual rate, and any doubt."""
    name, nace = given.name, factorize(directory["nace"])
    x = model_employment(directory["employment"].to_numpy(), settings)
    units = pl.DataFrame({"subclass": nace.index, "rate": given.abs() / pl.Series(x)})
    filled = units.filter(pl.col("rate") > 0)
    if filled.is_empty():
        notes.add("covariate_empty", covariate=name)
    median = _by_activity(filled, nace.names, pl.col("rate").median())[nace.index]
    times = units["rate"].to_numpy() / np.where(median > 0, median, np.nan)
    doubted = _slips(np.log(np.where(times > 0, times, np.nan)))
    if min((given < 0).sum(), (given > 0).sum()) > SIGNED * given.count():
        doubted &= times > 1
    capped = pl.Series(np.where(doubted, np.nan, np.minimum(times, CAP) * median), nan_to_null=True)
    mean = pl.col("rate").mean().round_sig_figs(6)  # so that the order of summing cannot show
    typical = _by_activity(units.with_columns(rate=capped).drop_nulls(), nace.names, mean)

    if doubted.any():
        rows = directory.select("id", subclass="nace", area="district").filter(doubted)
        rows = rows.with_columns(value=given.filter(doubted), relative=times[doubted])
        rows = rows.sort("relative", "id", descending=[True, False])
        notes.add_each(
            "covariate_doubted.high", rows.filter(pl.col("relative") > 1), covariate=name
        )
        if low := int((times[doubted] < 1).sum()):
            notes.add("covariate_doubted.low", value=low, covariate=name)
    return pl.DataFrame(
        {name: given, name + PER_EMPLOYEE: typical[nace.index], name + DOUBTED: doubted}
    )


def _by_activity(units: pl.DataFrame, subclasses: list[str], figure: pl.Expr) -> Floats:
    """Return each subclass's typical rate, [S].

    It is the subclass's own where that has enough values, else its division's, else that of all.
    """
    typical = np.full(len(subclasses), np.nan)
    divisions = np.unique([code[:2] for code in subclasses], return_inverse=True)[1]
    for group, least in (
        (np.arange(len(typical)), FEWEST),
        (divisions, FEWEST),
        (0 * divisions, 1),
    ):
        rows = units.with_columns(group=pl.Series(group).gather(units["subclass"]))
        rows = rows.filter(pl.col("group").is_in(np.unique(group[np.isnan(typical)]).tolist()))
        rows = rows.group_by("group").agg(figure, count=pl.len()).filter(pl.col("count") >= least)
        by_group = np.full(len(typical), np.nan)
        by_group[rows["group"].to_numpy()] = rows["rate"].to_numpy()
        typical = np.where(np.isnan(typical), by_group[group], typical)
    return np.nan_to_num(typical)


def _slips(logs: Floats) -> Flags:
    """Mark the values that would be ordinary if they were a thousand times smaller, or larger.

    A true giant can look the same. So the line is drawn lower only as far as the plain slips
    show that most values there must be slips too, or that the true values end well below.
    """
    known = np.sort(logs[~np.isnan(logs)])
    if len(known) < FEWEST:
        return np.zeros(len(logs), np.bool_)
    limit = np.clip(
        np.quantile(known[known <= PLAIN_SLIP], 0.999) + LONE_GAP, LONE_SLIP, PLAIN_SLIP
    )
    plain, doubtful = int((known > limit).sum()), known[(known > SLIP / 2) & (known <= limit)][::-1]
    share_above = 1 - np.searchsorted(known, np.append(limit, doubtful) - SLIP) / len(known)
    expected = plain * (share_above[1:] / share_above[0] - 1)
    gain = 2 * expected - np.arange(1, len(doubtful) + 1)
    if (gain > 0).any():
        limit = np.nextafter(doubtful[gain.argmax()], 0)
    if plain:
        limit = min(limit, max(_reach(known[known <= limit]), SLIP / 2))
    return np.asarray((logs > limit) | (logs < -PLAIN_SLIP))


def _reach(logs: Floats) -> float:
    """Return what a true value is unlikely to pass, if the upper tenth goes on as a Pareto tail."""
    tenth, hundredth = np.quantile(logs, [0.9, 0.99])
    return float(hundredth + (hundredth - tenth) * np.log10(len(logs) / 100 / CHANCE))


def covariate_names(table: pl.DataFrame | None) -> list[str]:
    """Return the covariates of a cleaned table, in which each takes three columns."""
    return [] if table is None else table.columns[::3]


def covariate_arrays(table: pl.DataFrame | None, x: Floats, large: Flags) -> list[Covariate]:
    """Return the covariates of some rows of the cleaned table, whose employment is ``x``."""
    if table is None:
        return []
    arrays = []
    for name in covariate_names(table):
        given, typical, doubted = (
            table[name + end].to_numpy() for end in ("", PER_EMPLOYEE, DOUBTED)
        )
        arrays.append(Covariate(name, np.where(doubted, np.nan, given), x * typical, large))
    return arrays


def may_be_right(table: pl.DataFrame, covariates: list[Covariate]) -> Integers:
    """Return the rows with a value doubted as too high, which an interval should not rule out.

    A Pareto tail through the other values' 90th and 99th percentiles says how many true ones are
    as high. That, over the number of doubted ones, is the chance that such a value is right.
    """
    rows = [np.zeros(0, np.int64)]
    for name, value, typical, _ in covariates:
        doubted = table[name + DOUBTED].arg_true().to_numpy().astype(np.int64)
        times = np.abs(table[name][doubted].to_numpy()) / typical[doubted]
        if (times > 1).any() and len(trusted := np.flatnonzero(np.abs(value) * typical > 0)):
            tenth, hundredth = np.log(
                np.quantile(np.abs(value[trusted]) / typical[trusted], [0.9, 0.99])
            )
            decades = (np.log(times[times > 1]) - hundredth) / max(hundredth - tenth, 1e-9)
            expected = len(trusted) / 100 * 10 ** -np.maximum(decades, 0)
            rows.append(doubted[times > 1][expected / len(expected) > BEYOND_AN_INTERVAL])
    return np.unique(np.concatenate(rows))


KEYS = ("id", "enterprise")
MOST_UNMATCHED = 0.15  # of the establishments: more than a year's births
BY_ENTERPRISE = "shared by employment"  # a key of the register's origin: those covariates


class ReadCovariates(NamedTuple):
    """Reading the covariates gives their cleaned table, the register and the settings."""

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
        register.findings.notes.add("covariates", names=names)
    readers = [reader for reader in (units, register) if reader]
    offers = {reader: set(map(reader.header, reader.others(COLUMNS))) for reader in readers}
    homes = {name: _home(name, offers, variables) for names in wanted.values() for name in names}
    located = {name: home for name, home in homes.items() if home}
    if not located or len(located) < len(homes):
        return ReadCovariates(None, None, settings)

    columns = {name: units.numbers(name) for name, home in located.items() if home is units}
    for name in columns:
        note_codes(units, name, directory["employment"].to_numpy)
    columns = (
        _by_plant(units, as_like_amounts(units, columns), directory, settings) if columns else {}
    )
    as_read = None
    if register and (names := [name for name, home in located.items() if home is register]):
        as_read = _register_table(register, names)
        columns |= _from_register(register, as_read, directory, settings)
    elif register:
        register.findings.notes.add("register_unused", place=register.table.name)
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
    """Return the table that has a covariate, or record a fault if neither or both have it."""
    readers = list(offers)
    homes = [reader for reader in readers if reader.header(name) in offers[reader]]
    answers = readers[0].header(name) in map(readers[0].header, variables)
    if len(homes) == 1 or (homes and answers):
        return homes[-1]
    problem, remedy = f"'{name}' is in both the directory and the register", "Rename one."
    if not homes:
        known = [header for reader in readers for header in reader.others(COLUMNS)]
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
    """Return the register's covariates by establishment, with enterprises' values shared out."""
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
    sizes = cache(lambda: _employment_by_row(directory, row, len(register)))
    for name in names:
        note_codes(reader, name, sizes)
    columns = {name: register[name].gather(row) for name in names}
    if key == "id":
        if "enterprise" not in directory and reader.header("enterprise"):
            directory = directory.with_columns(enterprise=reader.text("enterprise").gather(row))
        return _by_plant(reader, columns, directory, settings)
    reader.understood[BY_ENTERPRISE] = "\n".join(names)
    x = model_employment(directory["employment"].to_numpy(), settings)
    share = pl.DataFrame({"x": x, "row": row}).select(pl.col("x") / pl.col("x").sum().over("row"))
    return {name: values * share.to_series() for name, values in columns.items()}


def _employment_by_row(directory: pl.DataFrame, row: pl.Series, rows: int) -> Floats:
    """Return the employment that each row of the register covers, or NaN if it covers none."""
    covered = np.bincount(row.fill_null(rows).to_numpy(), directory["employment"].to_numpy(), rows)
    return np.where(covered > 0, covered, np.nan)[:rows]


def _note_match(
    reader: Reader, key: str, keys: pl.Series, row: pl.Series, owner: pl.Series
) -> None:
    """Record how well the register's keys match the directory's.

    Many left over on both sides are likely to be the same firms, written differently.
    """
    unused, lacking = unused_keys(keys, row), owner.filter(row.is_null())
    match = Match(reader.role, len(keys), len(keys) - len(unused), row.count() / len(row))
    reader.findings.matches.append(match)
    left_aside = {"count": len(unused), "ids": unused.head(3).to_list()}
    if len(lacking) > MOST_UNMATCHED * len(row) and 2 * len(unused) >= len(lacking):
        reader.note(
            "ids_unmatched",
            key,
            covered=match.covered,
            lacking=lacking.head(3).to_list(),
            **left_aside,
        )
    elif len(unused):
        reader.note("rows_skipped.not_in_directory", key, **left_aside)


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
            reader.note("enterprise_total", name, count=len(owners), owners=owners)
    return shared


def _without_namesakes(reader: Reader, directory: pl.DataFrame, row: pl.Series) -> pl.Series:
    """Unmatch the units that name no enterprise, but whose id is other units' enterprise.

    An id that is also others' enterprise may be their head office's, or the same by chance.
    """
    alone = directory["enterprise"].is_null()
    namesake = alone & row.is_in(row.filter(~alone).drop_nulls().implode()).fill_null(False)
    if count := int(namesake.sum()):
        ids = directory["id"].filter(namesake).head(3).to_list()
        reader.note("enterprise_ambiguous", "enterprise", count=count, ids=ids)
    return row.set(namesake, None)


def rows_by_key(reader: Reader, name: str, keys: pl.Series, owner: pl.Series) -> pl.Series:
    """Return each establishment's row of the reader's table."""
    # An enterprise may stand in the directory in two spellings; an id may not.
    row, respelt = matched_rows(keys, owner, is_one_to_one=name == "id")
    if len(respelt):
        reader.note("spelling.keys", name, count=len(respelt), example=owner[respelt[0]])
    return row


def unused_keys(keys: pl.Series, row: pl.Series) -> pl.Series:
    """Return the register's keys that no establishment was matched to."""
    return keys.filter(np.bincount(row.drop_nulls().to_numpy(), minlength=len(keys)) == 0)
