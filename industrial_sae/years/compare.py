"""Two runs side by side."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import polars as pl

from industrial_sae.display.text import SIGNIFICANT, Page, Printable, figure, percent
from industrial_sae.errors import listed
from industrial_sae.runs.breakdowns import breakdown_by
from industrial_sae.runs.record import FOR_CHANGES, FOR_REGROUPING, RunRecord, RunSource
from industrial_sae.runs.store.folder import opened
from industrial_sae.runs.views import KEYS, area_table, under_provinces
from industrial_sae.settings.base import as_many
from industrial_sae.survey.names import ALL
from industrial_sae.tabulating import shown_variables
from industrial_sae.years.changes import changes, in_later_labels


@dataclass(frozen=True, repr=False, eq=False)
class Comparison(Printable):
    """A comparison holds two runs' figures side by side. Print it to read it.

    ``table`` has the figures over all activities, and ``sectors`` the same by sector. ``unmatched``
    is what only one run has, and ``warnings`` say what is not alike. ``is_revision`` says that one
    was recomputed from the other, so nothing is tested.
    """

    table: pl.DataFrame
    unmatched: pl.DataFrame
    periods: tuple[str, str]
    sectors: pl.DataFrame
    warnings: list[str]
    is_revision: bool

    def page(self, by_sector: bool = False) -> Page:
        """Return the comparison as text for the terminal, by area or else ``by_sector``."""
        page, (first, second) = Page(), self.periods
        last = ["revision"] if self.is_revision else ["change", "error", ""]
        headers = [first, "CV", second, "CV", *last]
        for (variable,), rows in self.table.group_by("variable", maintain_order=True):
            page.heading(str(variable))
            if by_sector:
                of_region = self.sectors.filter(variable=variable, area_level="region").to_dicts()
                page.table(
                    ["sector", *headers], ([row["activity"], *self._line(row)] for row in of_region)
                )
            else:
                area_table(page, headers, rows, self._line)
        page.say(
            "\nThis is a revision of one run, so there is nothing to test."
            if self.is_revision
            else "\nThe error is the robust one, in points. It allows for the firms in both runs."
            f"\n{SIGNIFICANT} marks a change that is significant at 95% by that error."
        )
        page.say("No percent change is given from zero or across a change of sign.")
        groups = self.unmatched.group_by("only_in", "kind", maintain_order=True).agg("name")
        for period, kind, names in groups.rows():
            page.say(f"Only in {period}, {kind}: {listed(names, 30)}")
        for warning in self.warnings:
            page.say(f"warning: {warning}")
        return page

    def _line(self, row: dict) -> Iterator[str]:
        for period in self.periods:
            yield from (figure(row[f"total_{period}"]), percent(row[f"cv_{period}"]))
        yield "" if row["change_pct"] is None else f"{row['change_pct']:+.1f}%"
        if not self.is_revision:
            known = row["change_pct"] is not None and row["change_robust_rmse"] is not None
            yield (
                f"{100 * row['change_robust_rmse'] / abs(row[f'total_{self.periods[0]}']):.1f}"
                if known
                else ""
            )
            mark = SIGNIFICANT * bool(row["robustly_significant"])
            yield "break" if row["series_break"] else mark.ljust(len("break"))


def compare(
    earlier: RunSource,
    later: RunSource,
    todays_codes: bool = False,
    *,
    by: str | None = None,
    variables: str | Sequence[str] | None = None,
) -> Comparison:
    """Compare two runs' totals and CVs, with the percent change, by district under province.

    ``earlier`` and ``later`` are runs, or their folders. Where districts or sectors were changed
    between them, the change is withheld; or with ``todays_codes``, the earlier run is summed again
    on the later one's. ``by`` names one of the later run's groupings, which takes the place of its
    sectors. ``variables`` are those to show, by default all.

    >>> import industrial_sae as sae
    >>> survey = sae.synthetic_survey(600)
    >>> runs = [sae.estimate(survey.directory, survey.sample, period=year) for year in (2002, 2003)]
    >>> sae.compare(*runs).table.columns[4:9]
    ['total_2002', 'cv_2002', 'total_2003', 'cv_2003', 'change_pct']
    """
    runs = (
        opened(earlier, FOR_REGROUPING if todays_codes or by else FOR_CHANGES),
        opened(later, FOR_REGROUPING if by else FOR_CHANGES),
    )
    groups = (breakdown_by(by, *runs), breakdown_by(by, runs[1], runs[1])) if by else None
    compared, (first, second) = changes(*runs, todays_codes, groups), period_names(*runs)
    if variables:
        known = compared.table["variable"].unique(maintain_order=True).to_list()
        is_shown = pl.col("variable").is_in(shown_variables(as_many(variables), known))
        compared = compared._replace(table=compared.table.filter(is_shown))
    order = pl.col("variable").cast(pl.Enum(compared.table["variable"].unique(maintain_order=True)))
    table = under_provinces(compared.table, order, "activity").select(
        *KEYS,
        "province",
        pl.col("earlier_total").alias(f"total_{first}"),
        pl.col("earlier_cv").alias(f"cv_{first}"),
        pl.col("total").alias(f"total_{second}"),
        pl.col("cv").alias(f"cv_{second}"),
        *("change_pct", "change_rmse", "exceeds_error", "significant"),
        *("change_robust_rmse", "robustly_significant", "series_break"),
        *(pl.col(f"earlier_{name}").alias(f"{name}_{first}") for name in ("lower", "upper")),
        *(pl.col(name).alias(f"{name}_{second}") for name in ("lower", "upper")),
    )
    names = [_names(runs[0], compared.respelt), _names(runs[1], {})]
    unmatched = pl.concat(
        of_run.join(other, on=of_run.columns, how="anti").with_columns(only_in=pl.lit(period))
        for of_run, other, period in zip(names, reversed(names), (first, second), strict=True)
    ).sort("only_in", "kind", "name")
    whole = pl.col("activity_level") == ALL
    return Comparison(
        table.filter(whole).drop(KEYS[1:3]),
        unmatched,
        (first, second),
        table.filter(~whole),
        compared.warnings,
        compared.is_revision,
    )


def period_names(earlier: RunRecord, later: RunRecord) -> tuple[str, str]:
    """Return the two periods' labels, or "earlier" and "later" if they do not tell them apart."""
    first, second = earlier.settings.period, later.settings.period
    return (first, second) if first and second and first != second else ("earlier", "later")


def _names(run: RunRecord, respelt: dict[str, dict[str, str]]) -> pl.DataFrame:
    """List the run's areas, activities, variables and ratios, each with its kind."""
    rows = in_later_labels(run.estimates.filter(variable=run.variables[0]), respelt)
    return pl.concat(
        [
            rows.filter(activity_level=ALL).select(kind="area_level", name="area"),
            rows.filter(area_level="region").select(kind="activity_level", name="activity"),
            pl.DataFrame(
                {
                    "kind": "variable",
                    "name": pl.Series([*run.variables, *run.settings.ratios]).replace(
                        respelt.get("variable", {})
                    ),
                }
            ),
        ]
    )
