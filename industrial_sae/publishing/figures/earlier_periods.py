"""Earlier periods beside the one that is published, each protected on its own."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import polars as pl

from industrial_sae.errors import Fault, InputError, listed
from industrial_sae.inputs.formulas.parsing import EMPLOYMENT, ratio_parts
from industrial_sae.publishing.figures.noisy import require_one_protection
from industrial_sae.publishing.figures.protected import protected_table
from industrial_sae.publishing.figures.request import Protected, Request
from industrial_sae.publishing.marks import CONFIDENTIAL, FLAGS
from industrial_sae.publishing.released.folders import Released
from industrial_sae.reading.periods import period_key
from industrial_sae.reading.values.keys import match_names
from industrial_sae.runs.record import FOR_PUBLISHING, FOR_REFITTING, RunRecord, RunSource
from industrial_sae.runs.store.folder import in_order_of_time, opened
from industrial_sae.runs.views import KEYS
from industrial_sae.settings.publishing import PublishSettings
from industrial_sae.survey.names import ALL
from industrial_sae.years.changes import (
    UNIT_CHANGED,
    changes,
    in_later_labels,
    percent_change,
    redefined,
)
from industrial_sae.years.compare import period_names

Respelt = dict[str, dict[str, str]]
CHANGES = {
    "change": pl.Float64,
    "significant": pl.Boolean,
    "series_break": pl.String,
    "verdict": pl.String,
}
NOT_EARLIER = Fault("earlier", "has a period after this run's", "Publish the latest run.")


class History(NamedTuple):
    """The protected tables of the earlier periods."""

    # For each row of the latest table and each period: total and flag, as they may be shown; and
    # the change from the period before, as a fraction, with ``significant`` and ``series_break``.
    # ``verdict`` says in one word whether it is significant, or why there is none.
    tables: list[pl.DataFrame]
    periods: list[str]
    protected: list[Protected]  # the earlier periods, the oldest first
    warnings: list[str]


def protected(run: RunRecord, request: Request, today: RunRecord | None = None) -> Protected:
    """Protect one period's table, by noise or by suppression as was asked."""
    request.deadline.require_time()
    require_one_protection(run, request)
    return protected_table(run, request, today)


def history(
    earlier: Sequence[RunSource], run: RunRecord, now: Protected, request: Request
) -> History:
    """Protect the ``earlier`` runs, and set them beside this one, whose table is ``now``."""
    if len(earlier) > 1:
        *earlier, latest = in_order_of_time([*earlier, run])
        if latest is not run:
            raise InputError(NOT_EARLIER)
    on_today, other_unit = request.settings.todays_codes, set[str]()
    later, tables, warnings = now, list[pl.DataFrame](), list[str]()
    relabellings, periods, earlier_tables = (
        list[Respelt](),
        [run.settings.period or ""],
        list[Protected](),
    )
    request = request._replace(later=run)
    for source in request.deadline.timed(reversed(earlier)):
        before = opened(source, needs_of(request.settings, request.released))
        if _is_after(before, run):
            raise InputError(NOT_EARLIER)
        _require_shared_variable(before, run)
        then = protected(before, request, run if on_today else None)
        request.deadline.require_time()
        compared = changes(then.run, later.run, on_today)
        periods[:1] = period_names(before, later.run)
        warnings[:0] = [f"{periods[0]} to {periods[1]}: {warning}" for warning in compared.warnings]
        tests = _aligned(now, later, _tests(compared.table, later), relabellings)
        tables.insert(0, _figures(now, later, relabellings).hstack(tests))
        is_regrouped = then.table.levels[0][0].codes_of
        if (
            now.table.axes.is_yearbook
            and not is_regrouped
            and before.calibrate_by != later.run.calibrate_by
        ):
            warnings.append(
                f"{periods[0]} is published by {before.calibrate_by} and {periods[1]} by"
                f" {later.run.calibrate_by}, so only sectors of the same name are shown in both."
            )
        relabellings.insert(0, compared.respelt)
        if other_meaning := redefined(before, run):
            warnings.append(
                f"The ratio or count {listed(other_meaning)} had other parts in {periods[0]},"
                " so it is left out there."
            )
        # A figure in another unit would stand under today's.
        other_unit |= set(compared.table.filter(series_break=UNIT_CHANGED)["variable"])
        ratios = ratio_parts(run.settings.ratios, run.variables)
        other_unit |= {name for name, parts in ratios.items() if other_unit & set(parts)}
        today = pl.col("variable").replace(compared.respelt["variable"])
        is_left_out = pl.col("variable").is_in(other_meaning) | today.is_in(other_unit)
        blank = pl.when(~is_left_out).then(pl.col("total", "flag"))
        later = replace(then, rows=then.rows.with_columns(blank))
        earlier_tables.insert(0, then)
    tables.insert(0, _figures(now, later, relabellings))
    first = tables[0].with_columns(pl.lit(None, kind).alias(name) for name, kind in CHANGES.items())
    return History(
        [first, *(_with_change(*pair) for pair in pairwise(tables))],
        periods,
        earlier_tables,
        warnings,
    )


def needs_of(settings: PublishSettings, released: Sequence[Released]) -> tuple[str, ...]:
    """Name what has to be read of a stored run. More is needed to make it again from moved data."""
    return (
        *FOR_PUBLISHING,
        *[FOR_REFITTING] * (settings.protection == "noise" or bool(released)),
    )


def _aligned(
    now: Protected, period: Protected, rows: pl.DataFrame, relabellings: list[Respelt]
) -> pl.DataFrame:
    """Align some columns of one period with the rows of the latest table."""
    axes, theirs = now.table.axes, period.table.axes
    for respelt in relabellings:
        rows = in_later_labels(rows, respelt, theirs.names)
    rows = rows.rename(dict(zip(theirs.cell, axes.cell, strict=True)))
    on = (
        [*axes.public_keys]
        if not axes.is_yearbook
        else ["variable", "activity", "area_level", "area"]
    )
    columns = [name for name in rows.columns if name not in (*axes.keys, "province")]
    return (
        now.rows.select(on)
        .join(rows.unique(on), on=on, how="left", maintain_order="left")
        .select(columns)
    )


def _figures(now: Protected, period: Protected, relabellings: list[Respelt]) -> pl.DataFrame:
    """Return one period's total and flag for each row of the latest table.

    An earlier figure would give a hidden one away, so it is hidden too.
    """
    rows = _aligned(
        now, period, period.rows.select(*period.table.axes.keys, "total", "flag"), relabellings
    )
    hidden = now.rows["flag"].eq_missing(CONFIDENTIAL)
    return rows.select(
        total=pl.when(~hidden).then("total"),
        flag=pl.when(hidden).then(pl.lit(CONFIDENTIAL)).otherwise("flag"),
    )


def _with_change(before: pl.DataFrame, rows: pl.DataFrame) -> pl.DataFrame:
    """Add each row's change from the period before, and the verdict on it.

    None is given across a break, or where either figure is hidden or unreliable.
    """
    verdict = pl.col("verdict")
    either = {
        name: pl.lit(before["flag"].eq_missing(name) | rows["flag"].eq_missing(name))
        for name in FLAGS
    }
    reasons = {CONFIDENTIAL: either[CONFIDENTIAL], "break": pl.col("series_break").is_not_null()}
    reasons |= {"unreliable": either["unreliable"]}
    withheld = pl.coalesce(pl.when(applies).then(pl.lit(name)) for name, applies in reasons.items())
    change = percent_change(pl.lit(before["total"]), pl.col("total")) / 100
    words = {True: "significant", False: "not_significant"}
    return (
        rows.with_columns(verdict=withheld)
        .with_columns(
            pl.when(verdict == "break").then("series_break"),
            change=pl.when(verdict.is_null()).then(change.round(3) + 0.0),
        )
        .with_columns(pl.when(pl.col("change").is_not_null()).then("significant"))
        .with_columns(verdict.fill_null(pl.col("significant").replace_strict(words, default=None)))
    )


def _tests(compared: pl.DataFrame, later: Protected) -> pl.DataFrame:
    """Return each row's series break, and whether its change is significant.

    Only the yearbook's estimates are tested.
    """
    table = later.table
    is_regrouped = any(level.codes_of for levels in table.levels for level in levels)
    is_tested = (pl.col("variable") != EMPLOYMENT) & (not is_regrouped)
    rows = compared.select(
        *KEYS, "series_break", significant=pl.when(is_tested).then("robustly_significant")
    )
    if table.axes.is_yearbook:
        return rows
    # Another table's row is broken if any area or sector that it may hold is.
    of_areas, of_sectors = pl.col("activity") == ALL, pl.col("area") == ALL
    scopes = {
        ":whole": of_areas & of_sectors,
        ":district": of_areas,
        ":province": of_areas & (pl.col("area_level") != "district"),
        ":nace": of_sectors,
    }
    breaks = rows.group_by("variable").agg(
        pl.col("series_break").filter(scope).max().alias(key) for key, scope in scopes.items()
    )
    reasons = [
        pl.when(pl.col(name) != ALL).then(f":{level.key}")
        for name, (level,) in zip(table.axes.names, table.levels, strict=True)
        if f":{level.key}" in scopes
    ]
    return later.rows.join(breaks, on="variable", how="left").select(
        *table.axes.keys,
        series_break=pl.coalesce(":whole", *reasons),
        significant=pl.lit(None, pl.Boolean),
    )


def _is_after(before: RunRecord, run: RunRecord) -> bool:
    """Return whether the run that was given as earlier has the later period.

    That is told only where both periods begin with a year: a single earlier run may have any, or
    none.
    """
    then, now = (period_key(record.settings.period or "") for record in (before, run))
    shared = min(len(then), len(now))
    return shared > 0 and min(then[0], now[0]) >= 1000 and then[:shared] > now[:shared]


def _require_shared_variable(before: RunRecord, run: RunRecord) -> None:
    if not any(match_names(run.variables, before.variables)):
        source = str(before.folder or "the earlier run")
        problem = f"has none of this run's variables; it has: {listed(before.variables)}"
        raise InputError(Fault(source, problem, "Name the variables alike in both."))
