"""Levels and changes over many periods."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import polars as pl

from industrial_sae.display.html import write_page
from industrial_sae.display.text import SIGNIFICANT, Page, Printable, figure
from industrial_sae.errors import Fault, InputError, listed
from industrial_sae.runs.breakdowns import Breakdown, breakdown_by
from industrial_sae.runs.names import Names, names_of
from industrial_sae.runs.record import (
    FOR_CHANGES,
    FOR_REGROUPING,
    RunRecord,
    RunSource,
    by_sector,
    ratios_as_totals,
)
from industrial_sae.runs.store.folder import in_order_of_time, opened
from industrial_sae.runs.views import AREA_RANK, KEYS, area_table
from industrial_sae.support.writing import new_folder, write_csv
from industrial_sae.survey.names import ALL, NORMAL_95, area_label
from industrial_sae.years.changes import changes, in_later_labels
from industrial_sae.years.codes import match_codes

MOST_CHARTS = 24  # of a variable
CHANGE = ("change", "change_pct", "change_robust_rmse", "robustly_significant", "series_break")


@dataclass(frozen=True, repr=False, eq=False)
class Series(Printable):
    """A series holds the totals of several periods, and their changes.

    ``table`` has a row for each total and period, and ``warnings`` say what is not alike.
    """

    table: pl.DataFrame
    periods: list[str]
    warnings: list[str]
    names: Names | None = None  # the latest run's labels, for the page of charts

    def page(self) -> Page:
        """Return each area's totals and changes by period, as text for the terminal."""
        page = Page()
        for name, areas in self._by_area().items():
            page.heading(name)
            first = pl.DataFrame([rows[-1] for rows in areas.values()]).select("area_level", "area")
            area_table(page, self.periods, first, partial(self._line, areas))
        page.say(
            f"\nIn brackets, the change from the period before; {SIGNIFICANT} if significant"
            " at 95%."
        )
        for warning in self.warnings:
            page.say(f"warning: {warning}")
        return page

    def _line(self, areas: dict[tuple[str, str], list[dict]], key: dict) -> list[str]:
        texts = {
            row["period"]: figure(row["total"]) + (f" ({text})" if (text := _change(row)) else "")
            for row in areas[key["area_level"], key["area"]]
        }
        return [texts.get(period, "") for period in self.periods]

    def _by_area(self) -> dict[str, dict[tuple[str, str], list[dict]]]:
        """Group the rows for all activities by variable, and then by area."""
        by_variable: dict[str, dict[tuple[str, str], list[dict]]] = {}
        for row in self.table.filter(activity_level=ALL).to_dicts():
            areas = by_variable.setdefault(row["variable"], {})
            areas.setdefault((row["area_level"], row["area"]), []).append(row)
        return by_variable

    def save(self, path: str | PathLike[str]) -> None:
        """Write series.csv and a page of charts, series.html, to the new folder ``path``.

        >>> import tempfile
        >>> import industrial_sae as sae
        >>> survey = sae.synthetic_survey(600, variables=1, districts=2)
        >>> runs = [sae.estimate(survey.directory, survey.sample, period=p) for p in (1, 2)]
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     sae.series(runs).save(f"{folder}/series")
        """
        sections = [
            {
                "name": self.names.title(name) if self.names else name,
                "areas": len(areas),
                "charts": _charts(list(areas.values()), self.names),
            }
            for name, areas in self._by_area().items()
        ]
        with new_folder(Path(path)) as draft:
            write_csv(self.table, draft / "series.csv")
            write_page(
                draft / "series.html", __package__, "series.html", series=self, sections=sections
            )


def _change(row: dict) -> str:
    text = "" if row["change_pct"] is None else f"{row['change_pct']:+.1f}%"
    return (
        text
        + SIGNIFICANT * bool(row["robustly_significant"])
        + " break" * bool(row["series_break"])
    ).strip()


def _charts(areas: list[list[dict]], names: Names | None) -> list[dict[str, Any]]:
    """Chart the widest and largest areas, in the table's order."""
    from industrial_sae.display.charts import level_chart  # which loads matplotlib

    label = names.label if names else area_label
    ranked = sorted(
        range(len(areas)),
        key=lambda at: (AREA_RANK[areas[at][0]["area_level"]], -abs(areas[at][-1]["total"] or 0)),
    )
    return [
        {
            "title": label(rows[0]["area_level"], rows[0]["area"]),
            "image": level_chart(
                *(
                    [row[name] for row in rows]
                    for name in ("period", "total", "lower", "upper", "series_break")
                )
            ),
            "changes": [
                row for row in rows if row["series_break"] or row["change_pct"] is not None
            ],
        }
        for rows in (areas[at] for at in sorted(ranked[:MOST_CHARTS]))
    ]


def series(
    runs: Sequence[RunSource], todays_codes: bool = False, *, by: str | None = None
) -> Series:
    """Return each period's totals, and their changes from the period before, with 95% intervals.

    ``runs`` are runs or their folders. They need their ``period``, and are put in its order.
    ``todays_codes`` gives each change on the later period's districts and sectors; the totals stay
    as each run has them, but those of an earlier classification are summed on today's codes. ``by``
    names one of the latest run's groupings, which takes the place of its sectors.

    >>> import industrial_sae as sae
    >>> first = sae.synthetic_survey(600)
    >>> years = {2003: first, 2004: first.next_year()}
    >>> runs = [sae.estimate(s.directory, s.sample, period=year) for year, s in years.items()]
    >>> sae.series(runs).periods
    ['2003', '2004']
    """
    if isinstance(runs, str | PathLike | RunRecord) or len(runs) < 2:
        raise InputError(Fault("series", "needs two runs or more", "Give one run for each period."))
    ordered, blocks, warnings = in_order_of_time(runs), list[pl.DataFrame](), []
    needs = FOR_REGROUPING if todays_codes or by else FOR_CHANGES
    runs_in_turn: Iterable[RunRecord] = (opened(source, needs) for source in ordered)
    groups, before = list[Breakdown](), None
    if todays_codes or by:
        *earlier, latest = runs_in_turn = list(runs_in_turn)
        if by or any(match_codes(run, latest).is_reclassified for run in earlier):
            groups = [
                breakdown_by(by or latest.calibrate_by, run, latest, earlier[at + 1 :])
                for at, run in enumerate(runs_in_turn)
            ]
    for at, run in enumerate(runs_in_turn):
        ratios = ratios_as_totals(run).filter(
            pl.col("activity_level").is_in([run.calibrate_by, ALL])
        )
        rows = pl.concat([by_sector(run), ratios], how="diagonal")
        if groups:  # compared with itself, a run gives its own figures by any grouping
            summed = changes(run, run, by=(groups[at], groups[at])).table
            rows = summed.filter(pl.col("variable").is_in(rows["variable"].implode()))
        rows = rows.select(
            *KEYS,
            "province",
            pl.lit(run.settings.period).alias("period"),
            "total",
            "robust_rmse",
            "lower",
            "upper",
        )
        if before:
            compared = changes(
                before, run, todays_codes, (groups[at - 1], groups[at]) if groups else None
            )
            blocks = [in_later_labels(block, compared.respelt) for block in blocks]
            rows = rows.join(
                compared.table.select(*KEYS, *CHANGE, "earlier_total"),
                on=KEYS,
                how="left",
                maintain_order="left",
            )
            warnings += [
                f"{before.settings.period} to {run.settings.period}: {warning}"
                for warning in compared.warnings
            ]
        blocks.append(rows)
        before = run
    if carried := [
        block["period"][0]
        for block, one in zip(blocks, groups, strict=False)
        if one.is_carried_back
    ]:
        warnings.append(
            f"The figures by {groups[0].name} of {listed(carried)} are summed on today's codes."
        )
    if any("summed again" in warning for warning in warnings):
        warnings.append("An area's totals are each run's own. Its changes are from earlier_total.")
    margin = 100 * NORMAL_95 * pl.col("change_robust_rmse") / pl.col("earlier_total").abs()
    table = pl.concat(blocks, how="diagonal").with_columns(
        change_lower_pct=pl.col("change_pct") - margin,
        change_upper_pct=pl.col("change_pct") + margin,
    )
    order = pl.col("variable").cast(pl.Enum(table["variable"].unique(maintain_order=True)))
    # A district that changed province keeps its periods together.
    home = pl.col("province").last().over("area_level", "area")
    table = table.sort(
        order,
        pl.col("activity_level") != ALL,
        "activity",
        home,
        pl.col("area_level").replace_strict(AREA_RANK),
        "area",
        maintain_order=True,
    )
    periods = [block["period"][0] for block in blocks]
    return Series(
        table.select(pl.exclude("earlier_total"), "earlier_total"),
        periods,
        warnings,
        names_of(run, language="en"),
    )
