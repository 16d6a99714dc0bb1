"""Two runs side by side."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import takewhile

import polars as pl

from industrial_sae.display.text import Page, Printable, figure, percent
from industrial_sae.errors import listed
from industrial_sae.estimation.survey import ALL, NORMAL_95
from industrial_sae.inputs.formulas import EMPLOYMENT
from industrial_sae.runs.record import RunRecord, RunSource
from industrial_sae.runs.store import opened
from industrial_sae.runs.views import area_table, under_provinces


@dataclass(frozen=True, repr=False, eq=False)
class Comparison(Printable):
    """``table`` has the figures, and ``unmatched`` what only one run has; print it to read them."""

    table: pl.DataFrame
    unmatched: pl.DataFrame
    periods: tuple[str, str]

    def page(self) -> Page:
        page, (first, second) = Page(), self.periods
        for (variable,), rows in self.table.group_by("variable", maintain_order=True):
            page.heading(str(variable))
            area_table(page, [first, "CV", second, "CV", "change", ""], rows, self._line)
        page.say(
            "\n* The change is larger than its error; ** it is significant at 95%; *** also by"
            " the robust errors.\nAll take the two runs as independent.\n"
            "No percent change is given from zero or across a change of sign."
        )
        groups = self.unmatched.group_by("only_in", "kind", maintain_order=True).agg("name")
        for period, kind, names in groups.rows():
            page.say(f"Only in {period}, {kind}: {listed(names, 30)}")
        return page

    def _line(self, row: dict) -> Iterator[str]:
        for period in self.periods:
            yield from (figure(row[f"total_{period}"]), percent(row[f"cv_{period}"]))
        yield "" if row["change_pct"] is None else f"{row['change_pct']:+.1f}%"
        marks = row["exceeds_error"], row["significant"], row["robustly_significant"]
        yield ("*" * len(list(takewhile(bool, marks)))).ljust(len(marks))


def compare(earlier: RunSource, later: RunSource) -> Comparison:
    """Totals, CVs and percent change over all activities, by district under province.

    >>> import industrial_sae as sae
    >>> survey = sae.synthetic_survey(600)
    >>> runs = [sae.estimate(survey.directory, survey.sample, period=year) for year in (2002, 2003)]
    >>> sae.compare(*runs).table.columns[4:9]
    ['total_2002', 'cv_2002', 'total_2003', 'cv_2003', 'change_pct']
    """
    runs = opened(earlier), opened(later)
    first, second = periods = period_names(*runs)
    order = list(dict.fromkeys([EMPLOYMENT, *runs[1].variables, *runs[0].variables]))
    before, after = (_totals(run) for run in runs)
    both = after.join(
        before, on=["variable", "area_level", "area"], how="full", coalesce=True, suffix="_before"
    ).with_columns(province=pl.coalesce("province", "province_before"))

    change = (pl.col("total") - pl.col("total_before")).abs()
    error = (pl.col("rmse") ** 2 + pl.col("rmse_before") ** 2).sqrt()
    robust = (pl.col("robust_rmse") ** 2 + pl.col("robust_rmse_before") ** 2).sqrt()
    table = under_provinces(both.cast({"variable": pl.Enum(order)}), "variable").select(
        pl.col("variable").cast(pl.String),
        "area_level",
        "area",
        "province",
        pl.col("total_before").alias(f"total_{first}"),
        pl.col("cv_before").alias(f"cv_{first}"),
        pl.col("total").alias(f"total_{second}"),
        pl.col("cv").alias(f"cv_{second}"),
        change_pct=percent_change(pl.col("total_before"), pl.col("total")),
        change_rmse=error,
        exceeds_error=change > error,
        significant=change > NORMAL_95 * error,
        change_robust_rmse=robust,
        robustly_significant=change > NORMAL_95 * robust,
    )
    names = [_names(run) for run in runs]
    unmatched = pl.concat(
        own.join(other, on=own.columns, how="anti").with_columns(only_in=pl.lit(period))
        for own, other, period in zip(names, reversed(names), periods, strict=True)
    )
    return Comparison(table, unmatched.sort("only_in", "kind", "name"), periods)


def period_names(earlier: RunRecord, later: RunRecord) -> tuple[str, str]:
    first, second = earlier.settings.period, later.settings.period
    return (first, second) if first and second and first != second else ("earlier", "later")


def percent_change(before: pl.Expr, after: pl.Expr) -> pl.Expr:
    """Over the size of the earlier figure, so that a smaller loss is a rise."""
    comparable = (before != 0) & (before.sign() * after.sign() >= 0)
    return pl.when(comparable).then(100 * (after - before) / before.abs())


def _totals(run: RunRecord) -> pl.DataFrame:
    rows = run.estimates.filter(activity_level=ALL)
    areas = ("area_level", "area", "province")
    employment = rows.filter(variable=run.variables[0]).select(
        *areas, variable=pl.lit(EMPLOYMENT), total=EMPLOYMENT
    )
    figures = rows.select(*areas, "variable", "total", "cv", "rmse", "robust_rmse")
    return pl.concat([employment, figures], how="diagonal")


def _names(run: RunRecord) -> pl.DataFrame:
    rows = run.estimates.filter(variable=run.variables[0])
    return pl.concat(
        [
            rows.filter(activity_level=ALL).select(kind="area_level", name="area"),
            rows.filter(area_level="region").select(kind="activity_level", name="activity"),
            pl.DataFrame({"kind": "variable", "name": run.variables}),
        ]
    )
