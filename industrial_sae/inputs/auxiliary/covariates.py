"""Clean a covariate: what is typical of each activity, and which values are out by thousands.

The cleaned table has the directory's rows. Each covariate has its value as given, and two more
columns: ``NAME:per_employee``, the typical size for the activity, and ``NAME:doubted``.
"""

import numpy as np
import polars as pl

from industrial_sae.errors import counted
from industrial_sae.estimation.data.measure import Covariate
from industrial_sae.inputs.survey.status import model_employment
from industrial_sae.notes import Notes
from industrial_sae.reading.values.labels import factorize
from industrial_sae.settings.yearly import Settings
from industrial_sae.support.types import Flags, Floats, Integers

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
    """Three columns for each unit: the value, its activity's usual rate, and any doubt."""
    name, nace = given.name, factorize(directory["nace"])
    x = model_employment(directory["employment"].to_numpy(), settings)
    units = pl.DataFrame({"subclass": nace.index, "rate": given.abs() / pl.Series(x)})
    filled = units.filter(pl.col("rate") > 0)
    if filled.is_empty():
        notes.add("warning", "covariate_empty", f"Covariate {name} has no value other than zero.")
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
        rows = rows.with_columns(
            value=given.filter(doubted), relative=times[doubted], name=pl.lit(name)
        )
        rows = rows.sort("relative", "id", descending=[True, False])
        rows = rows.with_columns(times=pl.col("relative").round(0).cast(pl.Int64, strict=False))
        message = (
            "The {name} of {id} is {times} times the usual one for its activity and employment. It"
            " may be in another unit, so it counts as blank. If it is right, survey this firm."
        )
        notes.add_each("warning", "covariate_doubted", rows.filter(pl.col("relative") > 1), message)
        if low := int((times[doubted] < 1).sum()):
            message = (
                f"{counted(low, 'value')} of {name} near a thousandth of the usual one or less"
                " taken as blank."
            )
            notes.add("info", "covariate_doubted", message, value=low)
    return pl.DataFrame(
        {name: given, name + PER_EMPLOYEE: typical[nace.index], name + DOUBTED: doubted}
    )


def _by_activity(units: pl.DataFrame, subclasses: list[str], figure: pl.Expr) -> Floats:
    """[S] the subclass's own where it has enough values, else its division's, else that of all."""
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
    """Values that would be ordinary if they were a thousand times smaller, or larger.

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
    """What a true value is unlikely to pass, if the upper tenth goes on as a Pareto tail."""
    tenth, hundredth = np.quantile(logs, [0.9, 0.99])
    return float(hundredth + (hundredth - tenth) * np.log10(len(logs) / 100 / CHANCE))


def covariate_names(table: pl.DataFrame | None) -> list[str]:
    """The covariates of a cleaned table, in which each takes three columns."""
    return [] if table is None else table.columns[::3]


def covariate_arrays(table: pl.DataFrame | None, x: Floats, large: Flags) -> list[Covariate]:
    """For some rows of the cleaned table, whose employment is x."""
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
    """The rows with a value that was doubted as too high, but that an interval should not rule out.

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
