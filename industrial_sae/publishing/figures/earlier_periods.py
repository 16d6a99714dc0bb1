"""Earlier periods beside the one that is published, each protected on its own."""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
import polars as pl

from industrial_sae.errors import Fault, InputError, listed
from industrial_sae.estimation.data.names import ALL
from industrial_sae.inputs.formulas.parsing import EMPLOYMENT, ratio_parts
from industrial_sae.publishing.figures.already_public import Released
from industrial_sae.publishing.figures.flags import CONFIDENTIAL
from industrial_sae.publishing.figures.knowledge import rows_to_publish
from industrial_sae.publishing.figures.protected_run import Release, release
from industrial_sae.reading.periods import period_key
from industrial_sae.reading.values.keys import match_names
from industrial_sae.reading.values.spelling import fold
from industrial_sae.runs.record import FOR_PUBLISHING, RunRecord, RunSource
from industrial_sae.runs.store.folder import in_order_of_time, opened
from industrial_sae.runs.views import KEYS
from industrial_sae.settings.publishing import PublishSettings
from industrial_sae.years.changes import changes, in_later_labels, percent_change
from industrial_sae.years.compare import period_names

ROW = ["variable", "whole", *KEYS[2:]]  # the grouping of sectors may have had another name
WHOLE = (pl.col("activity_level") == ALL).alias("whole")
NOT_EARLIER = Fault("earlier", "has a period after this run's", "Publish the latest run.")


class History(NamedTuple):
    # For each row of the latest table and each period: total and flag, as they may be shown; and
    # the change from the period before, as a fraction, with ``significant`` and ``series_break``.
    # ``verdict`` says in one word whether it is significant, or why there is none.
    table: pl.DataFrame
    periods: list[str]
    unprotected: pl.DataFrame  # the earlier periods' cells that are hidden, but not safe
    warnings: list[str]


def history(
    earlier: Sequence[RunSource],
    run: RunRecord,
    table: pl.DataFrame,
    settings: PublishSettings,
    released: list[Released],
) -> History:
    """``table`` is the run's, as it is shown."""
    if len(earlier) > 1:
        *earlier, latest = in_order_of_time([*earlier, run])
        if latest is not run:
            raise InputError(NOT_EARLIER)
    rows = table.select(*KEYS, "province", WHOLE, now="flag")
    later, own = run, table
    blocks, unsafe, warnings = [], [], list[str]()
    relabellings = list[dict[str, dict[str, str]]]()
    periods = [run.settings.period or ""]
    for before in (opened(each, FOR_PUBLISHING) for each in reversed(earlier)):
        if _is_after(before, run):
            raise InputError(NOT_EARLIER)
        _require_shared_variable(before, run)
        found = changes(before, later)
        then = as_released(before, settings, released)
        periods[:1] = period_names(before, later)
        span = f"{periods[0]} to {periods[1]}: "
        warnings[:0] = [span + each for each in found.warnings]
        blocks.append(_block(rows, own, _tests(found.table, later), relabellings, periods[1]))
        if before.calibrate_by != later.calibrate_by:
            warnings.append(
                f"{periods[0]} is published by {before.calibrate_by} and {periods[1]} by"
                f" {later.calibrate_by}, so only sectors of the same name are shown in both."
            )
        relabellings.insert(0, found.respelt)
        own = then.table
        if redefined := _redefined(before, run):
            warnings.append(
                f"The ratio {listed(redefined)} had other parts in {periods[0]},"
                " so it is left out there."
            )
            own = own.filter(~pl.col("variable").is_in(redefined))
        unsafe.append(
            then.hidden.drop_nulls("unprotected").with_columns(
                pl.col("variable") + f" ({periods[0]})"
            )
        )
        later = before
    blocks.append(_block(rows, own, None, relabellings, periods[0]))
    whole = _with_changes(pl.concat(reversed(blocks), how="diagonal"))
    return History(whole, periods, pl.concat(unsafe), warnings)


def _is_after(before: RunRecord, run: RunRecord) -> bool:
    """Only where both periods begin with a year: a single earlier run may have any, or none."""
    then, now = (period_key(each.settings.period or "") for each in (before, run))
    shared = min(len(then), len(now))
    return shared > 0 and min(then[0], now[0]) >= 1000 and then[:shared] > now[:shared]


def _require_shared_variable(before: RunRecord, run: RunRecord) -> None:
    if not any(match_names(run.variables, before.variables)):
        source = str(before.folder or "the earlier run")
        problem = f"has none of this run's variables; it has: {listed(before.variables)}"
        raise InputError(Fault(source, problem, "Name the variables alike in both."))


def _with_changes(rows: pl.DataFrame) -> pl.DataFrame:
    """None is given across a break, or where either figure is hidden or unreliable."""
    total, flag, verdict = pl.col("total"), pl.col("flag"), pl.col("verdict")

    def either(name: str) -> pl.Expr:
        return flag.eq_missing(name) | flag.shift().over(KEYS).eq_missing(name)

    withheld = (
        pl.when(either(CONFIDENTIAL))
        .then(pl.lit(CONFIDENTIAL))
        .when(pl.col("series_break").is_not_null())
        .then(pl.lit("break"))
        .when(either("unreliable"))
        .then(pl.lit("unreliable"))
    )
    change = pl.when(verdict.is_null()).then(percent_change(total.shift().over(KEYS), total) / 100)
    is_tested = pl.col("change").is_not_null() & (pl.col("variable") != EMPLOYMENT)
    words = {True: "significant", False: "not_significant"}
    return (
        rows.with_columns(verdict=withheld)
        .with_columns(pl.when(verdict == "break").then("series_break"), change=change)
        .with_columns(pl.when(is_tested).then("significant"))
        .with_columns(verdict.fill_null(pl.col("significant").replace_strict(words, default=None)))
    )


def _tests(found: pl.DataFrame, run: RunRecord) -> pl.DataFrame:
    """A ratio's change is not tested, and has a break where a part has one."""
    rows = found.select(*KEYS, "province", "series_break", significant="robustly_significant")
    ratios = [
        rows.filter(pl.col("variable").is_in(parts))
        .group_by(*KEYS[1:], "province")
        .agg(pl.col("series_break").max(), variable=pl.lit(name))
        for name, parts in ratio_parts(run.settings.ratios, run.variables).items()
    ]
    return pl.concat([rows, *ratios], how="diagonal")


def _redefined(before: RunRecord, run: RunRecord) -> list[str]:
    then, now = (ratio_parts(each.settings.ratios, each.variables) for each in (before, run))
    both = (set(then) | set(before.variables)) & (set(now) | set(run.variables))
    return sorted(
        name
        for name in both
        if list(map(fold, then.get(name, ()))) != list(map(fold, now.get(name, ())))
    )


def _block(
    rows: pl.DataFrame,
    own: pl.DataFrame,
    tests: pl.DataFrame | None,
    relabellings: list[dict[str, dict[str, str]]],
    period: str,
) -> pl.DataFrame:
    """An earlier figure would give a hidden one away, so it is hidden too."""
    figures = own.select(*KEYS, "province", "total", "flag")
    for part in [figures] if tests is None else [figures, tests]:
        part = (
            reduce(in_later_labels, relabellings, part)
            .with_columns(WHOLE)
            .drop("activity_level", "province")
        )
        rows = rows.join(part, on=ROW, how="left", maintain_order="left")
    hidden = pl.col("now").eq_missing(CONFIDENTIAL)
    return rows.with_columns(
        total=pl.when(~hidden).then("total"),
        flag=pl.when(hidden).then("now").otherwise("flag"),
        period=pl.lit(period),
    ).drop("whole", "now")


def as_released(run: RunRecord, settings: PublishSettings, released: list[Released]) -> Release:
    """An earlier period shows what it showed then. If it has changed, it is protected anew."""
    own = [each for each in released if each.is_of(run.settings.period)]
    public = [each.table for each in own if each.grouping == run.calibrate_by and each.period]
    if not public or not run.settings.period:
        return release(run, settings, own)
    names = [*run.variables, EMPLOYMENT]
    totals = pl.concat(
        [
            *(rows_to_publish(run, name).select(*KEYS, "province", "total") for name in names),
            run.ratios.select(*KEYS, "province", total="estimate"),
        ]
    )
    for then in reversed(public):
        shown = then.drop_nulls("total").select(*KEYS, "flag", then="total")
        table = totals.join(shown, on=KEYS, how="left")
        both = table.drop_nulls("then")
        is_same = np.allclose(both["total"], both["then"], rtol=1e-9, atol=0)
        if is_same and set(both["variable"]) >= set(run.variables):
            is_shown = pl.col("then").is_not_null()
            table = table.with_columns(
                total=pl.when(is_shown).then("total"),
                flag=pl.when(is_shown).then("flag").otherwise(pl.lit(CONFIDENTIAL)),
            )
            hidden = pl.DataFrame(schema=dict.fromkeys([*KEYS, "reason", "unprotected"], pl.String))
            return Release(table, hidden, [], "")
    return release(run, settings, own)
