"""Everything that the report shows about one variable."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from industrial_sae.display import charts
from industrial_sae.display.html import decimals_for
from industrial_sae.inputs.wording.labels import VARIABLE
from industrial_sae.review.direct import DirectEstimator
from industrial_sae.review.report import diagnostics, maps
from industrial_sae.review.report.diagnostics import Checks, brown_checks
from industrial_sae.review.residuals import observed_units
from industrial_sae.runs.names import Names
from industrial_sae.runs.record import RunRecord, by_sector
from industrial_sae.runs.views import KEYS, all_activities, cv_of
from industrial_sae.settings.publishing import CAUTION, FACTOR_HIGH, FACTOR_LOW

# With fewer units, a direct estimate's variance is too rough to test anything against.
LEAST_SAMPLED = 10
MOST_BARS, MOST_ROWS, MOST_SECTORS, MOST_PROVINCES = 30, 10, 40, 6
MOST_NAMED = 4  # points of a chart
Row = dict[str, Any]


@dataclass(frozen=True)
class Factors:
    """One variable's calibration factors.

    They are shown as a grid of sectors by provinces where that fits, and else only the furthest
    from 1.
    """

    count: int
    outside: list[Row]
    provinces: list[str]
    grid: dict[str, dict[str, float | None]]
    furthest: list[Row]


@dataclass(frozen=True)
class Section:
    """One variable's tables, charts, maps and checks."""

    name: str
    label: str
    unit: str | None
    anchor: str
    rows: list[Row]  # the region, then each province and its districts
    sectors: list[Row]  # in the region, the largest first
    districts: pl.DataFrame
    decimals: int
    rate_decimals: int
    charts: dict[str, str]
    per_employee: maps.Shading
    errors: maps.Shading
    checks: Checks | None
    residuals: int
    far_residuals: int
    shares: list[Row]
    factors: Factors
    atypical: pl.DataFrame
    closed: int
    influential: list[Row]
    size: str  # what the models go by
    measure: list[Row]
    giants: list[Row]

    def above(self, cv: float) -> pl.DataFrame:
        """Return the districts whose larger CV is above this, worst first."""
        rows = self.districts.filter(pl.col("larger_cv") > cv)
        return rows.sort("larger_cv", descending=True, maintain_order=True)


def section(
    run: RunRecord,
    names: Names,
    variable: str,
    direct: DirectEstimator,
    mapped: bool,
    changes: pl.DataFrame | None,
) -> Section:
    """Gather one variable's tables, charts, maps and checks from a run."""
    total, employment = pl.col("total"), pl.col("employment")
    of_variable = by_sector(run).filter(variable=variable)
    if changes is not None:
        beside = changes.select(
            *KEYS, "earlier_total", "change_pct", "robustly_significant", "series_break"
        )
        of_variable = of_variable.join(beside, on=KEYS, how="left", maintain_order="left")
    of_variable = (
        of_variable.with_columns(
            robust_cv=cv_of("total", pl.col("robust_rmse")),
            per_employee=pl.when(employment > 0).then(total / employment),
        )
        .fill_nan(None)
        .with_columns(larger_cv=pl.max_horizontal("cv", "robust_cv"))
    )
    rows = all_activities(of_variable, variable)
    sectors = of_variable.filter(activity_level=run.calibrate_by, area_level="region")
    districts, units = rows.filter(area_level="district"), observed_units(run, variable)
    pairs = diagnostics.against_direct(districts, direct.districts(variable))
    tested = pairs.filter(pl.col("sampled") >= LEAST_SAMPLED)
    residuals = diagnostics.small_residuals(run, variable, units)
    atypical = units.filter("is_marked", ~pl.col("closed"))
    measure = run.size_measures.filter(pl.col("coefficient") > 0, variable=variable)
    size = "Size measure" if len(measure) else "Employment"
    label = pl.col("area").replace(
        {area: names.label("district", area) for area in districts["area"]}
    )
    return Section(
        size=size,
        measure=measure.to_dicts(),
        giants=run.notes.filter(kind="giant", variable=variable).to_dicts(),
        name=variable,
        label=names.label(VARIABLE, variable),
        unit=names.unit(variable),
        anchor=f"variable-{run.variables.index(variable) + 1}",
        rows=rows.to_dicts(),
        sectors=sectors.sort(total.abs(), descending=True, maintain_order=True).to_dicts(),
        districts=districts,
        decimals=0 if variable in run.settings.counts else decimals_for(districts["total"]),
        rate_decimals=decimals_for(districts["per_employee"]),
        charts=_totals(districts.with_columns(label), mapped)
        | _diagnostics(pairs.with_columns(label), residuals, size),
        per_employee=maps.by_quantiles(dict(districts.select("area", "per_employee").rows())),
        errors=maps.by_error(dict(districts.select("area", "robust_cv").rows())),
        checks=brown_checks(
            tested["direct"], tested["variance"], tested["model"], tested["robust_rmse"] ** 2
        ),
        residuals=len(residuals),
        far_residuals=int((residuals["residual"].abs() > 3).sum()),
        shares=diagnostics.model_shares(run, variable).to_dicts(),
        factors=_factors(run.calibration.filter(variable=variable)),
        atypical=atypical.sort(pl.col("y").abs(), descending=True, maintain_order=True),
        closed=int(units["closed"].sum()),
        influential=run.notes.filter(kind="influential", variable=variable).to_dicts(),
    )


def _totals(districts: pl.DataFrame, mapped: bool) -> dict[str, str]:
    """Chart the largest districts' totals, and their totals per employee if no map shows those."""
    top = districts.sort(pl.col("total").abs(), descending=True, maintain_order=True)
    top = top.head(MOST_BARS).sort("total", descending=True, maintain_order=True)
    tables = {"Total": top}
    if not mapped and len(staffed := top.filter(pl.col("employment") > 0)):
        rates = pl.col("total", "lower", "upper") / pl.col("employment")
        tables["Total per employee"] = staffed.with_columns(rates)
    return {
        label: charts.interval_chart(
            rows["area"].to_list(), rows["total"], rows["lower"], rows["upper"], label
        )
        for label, rows in tables.items()
    }


def _diagnostics(pairs: pl.DataFrame, residuals: pl.DataFrame, size: str) -> dict[str, str]:
    drawn = {}
    if len(pairs):
        drawn["direct"] = charts.scatter(
            {"Districts": (pairs["model"], pairs["direct"])},
            "Model estimate",
            "Direct estimate",
            diagonal=True,
            names=_outlying(
                pairs["area"],
                (pairs["direct"] - pairs["model"])
                / (pairs["variance"] + pairs["robust_rmse"] ** 2).sqrt(),
                2,
            ),
            log_x=True,
            log_y=True,
        )
        cvs = {"Model (robust)": pairs["robust_cv"], "Direct": pairs["direct_cv"]}
        drawn["cvs"] = charts.scatter(
            {name: (pairs["sampled"], 100 * cv) for name, cv in cvs.items()},
            "Valid small units in the sample",
            "CV, %",
            names=_outlying(pairs["area"], pairs["robust_cv"], CAUTION),
            log_x=True,
            log_y=True,
        )
    if len(residuals):
        names = _outlying(residuals["id"], residuals["residual"], 3)
        drawn["residuals"] = charts.scatter(
            {"Units": (residuals["x"], residuals["residual"])},
            size,
            "Standardised residual",
            levels=(-3, 3),
            names=names,
            log_x=size != "Employment",
        )
        drawn["normal"] = charts.normal_plot(residuals["residual"], names=names)
    return drawn


def _outlying(names: pl.Series, distance: pl.Series, limit: float) -> dict[int, str]:
    """Name a chart's few furthest points beyond the limit, by their positions."""
    size = np.nan_to_num(distance.abs().to_numpy())
    limit = max(limit, size.max(initial=0) / 10)  # beside a far one, the rest look like the crowd
    return {
        at: names[at]
        for at in np.argsort(-size, kind="stable")[:MOST_NAMED].tolist()
        if size[at] > limit
    }


def _factors(table: pl.DataFrame) -> Factors:
    factor, provinces = pl.col("factor"), table["province"].unique().sort().to_list()
    grid: dict[str, dict[str, float | None]] = {}
    if len(provinces) <= MOST_PROVINCES and table["sector"].n_unique() <= MOST_SECTORS:
        for sector, province, value in table.select("sector", "province", "factor").rows():
            grid.setdefault(sector, {})[province] = value
    known = table.filter(factor.is_finite())
    distance = factor.clip(lower_bound=1e-300).log().abs()
    furthest = known.sort(distance, descending=True, maintain_order=True).head(MOST_ROWS)
    outside = known.filter(~factor.is_between(FACTOR_LOW, FACTOR_HIGH)).to_dicts()
    return Factors(len(table), outside, provinces, grid, furthest.to_dicts())
