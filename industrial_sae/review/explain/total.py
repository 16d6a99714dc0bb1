"""Follow one published total: a sector in an area, or an area over all activities."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from industrial_sae.display.text import Page, Printable, figure, percent
from industrial_sae.errors import Fault, InputError, suggest
from industrial_sae.reading.values.keys import match_names
from industrial_sae.reading.values.spelling import fold
from industrial_sae.runs.fitted import RunEstablishments
from industrial_sae.runs.record import RunRecord, assigned_values, derived_anew, find_variable
from industrial_sae.runs.views import KEYS
from industrial_sae.support.arrays import divide
from industrial_sae.survey.names import ALL, ROUNDING, area_label
from industrial_sae.survey.predictor import error_sources
from industrial_sae.survey.sums import Slots, Sums

DIGITS, SUBCLASSES_SHOWN, CONTRIBUTORS, CONTROLS_SHOWN = 6, 12, 8, 8
PARTS = ("observed", "shared", "imputed", "predicted", "calibration", "balancing", "total")
IF_ANY = ("shared", "imputed", "balancing")


@dataclass(frozen=True, repr=False, eq=False)
class TotalExplanation(Printable):
    """This explains one published total, whose row of the estimates is ``total``.

    Print it to read it. The frames hold its figures unrounded.
    """

    total: pl.DataFrame
    subclasses: pl.DataFrame
    calibration: pl.DataFrame
    contributors: pl.DataFrame
    errors: pl.DataFrame
    remarks: Sequence[str] = ()

    def page(self) -> Page:
        """Return the total's parts, controls, largest contributors and error, for the terminal."""
        page, row = Page(), self.total.row(0, named=True)
        sector = "All activities" if row["activity"] == ALL else row["activity"]
        page.heading(f"{sector}, {area_label(row['area_level'], row['area'])}, {row['variable']}")
        page.say(
            f"Total {figure(row['total'], DIGITS)},"
            f" with a robust error of {figure(row['robust_rmse'])}. The 95% interval is"
            f" {figure(row['lower'], DIGITS)} to {figure(row['upper'], DIGITS)}.\n"
            f"Units: {row['units']:,}, of which {row['sampled']:,} observed."
        )
        self._subclasses(page)
        self._calibration(page)
        page.heading("The largest contributors, calibrated")
        page.table(
            ["id", "subclass", "district", "", "employment", "value", "of the total"],
            (
                [
                    *unit[:4],
                    figure(unit[4]),
                    figure(unit[5], DIGITS),
                    percent(unit[5] / row["total"]) if row["total"] else "",
                ]
                for unit in self.contributors.rows()
            ),
            text=range(4),
        )
        self._errors(page, row)
        for remark in self.remarks:
            page.say(remark)
        return page

    def _subclasses(self, page: Page) -> None:
        page.heading("How it is made up, the subclasses with most to estimate first")
        parts = [name for name in PARTS if name not in IF_ANY or (self.subclasses[name] != 0).any()]
        page.say(f"total = {' + '.join(parts[:-1])}.")
        sums = pl.col("units", "sampled", *parts).sum()
        rest = self.subclasses.slice(SUBCLASSES_SHOWN)
        rows = [self.subclasses.head(SUBCLASSES_SHOWN)]
        rows += [rest.select(sums, subclass=pl.lit(f"{len(rest):,} more"))] * bool(len(rest))
        lines = [
            [
                row["subclass"],
                row["fit"] or "",
                *(f"{row[name]:,}" for name in ("units", "sampled")),
                *(figure(row[name], DIGITS) for name in parts),
                figure(row["robust_rmse"]),
            ]
            for row in pl.concat(
                [*rows, self.subclasses.select(sums, subclass=pl.lit("all"))], how="diagonal"
            ).to_dicts()
        ]
        page.table(
            ["subclass", "predicted by", "units", "sampled", *parts, "its error"],
            lines,
            text=(0, 1),
            bold=[len(lines) - 1],
        )
        for name, words in (
            ("large_predicted", "is for large non-respondents"),
            ("carried", "was carried from the previous period"),
        ):
            if amount := float(self.subclasses[name].sum()):
                page.say(f"Of what is predicted, {figure(amount, DIGITS)} {words}.")

    def _calibration(self, page: Page) -> None:
        if self.calibration.is_empty():
            return
        page.heading("The controls that it is calibrated to")
        rows = self.calibration.head(CONTROLS_SHOWN).select(
            "sector", "province", "source", "model_total", "control", "factor", "added"
        )
        headers = ["sector", "province", "source", "model total", "control", "factor", "added here"]
        page.table(
            headers,
            ([*row[:3], *(figure(n, DIGITS) for n in row[3:])] for row in rows.rows()),
            text=range(3),
        )
        page.more(len(rows), len(self.calibration), ", which add less")

    def _errors(self, page: Page, row: dict) -> None:
        page.heading("Where the error comes from")
        if whole := float(self.errors["square"].sum()):
            lines = (
                [name, figure(square**0.5), percent(square / whole)]
                for name, square in self.errors.rows()
            )
            page.table(["source", "error", "of the squared error"], lines)
        else:
            page.say("Nothing is predicted or moved, so it has none.")
        page.say(
            f"The official RMSE is {figure(row['rmse'])}."
            " For one subclass's arithmetic, give --subclass."
        )


def explain_total(run: RunRecord, sector: str, area: str, variable: str | None) -> TotalExplanation:
    """Gather what makes up one total: its answers, predictions, calibration and error."""
    variable = find_variable(run, variable or run.variables[0])
    rows = run.estimates.filter(variable=variable).with_row_index("row")
    total = _find(run, rows, sector, area)
    level, activity, area_level, place = total.select(KEYS[1:]).row(0)
    sectors = run.inputs.sectors.with_columns(pl.lit(ALL).alias(ALL), subclass="nace")
    codes = sectors.filter(pl.col(level) == activity).select("subclass", sector=run.calibrate_by)
    districts = rows.filter(activity_level=ALL, area_level="district").select(
        "province", district="area"
    )
    districts = (
        districts if area_level == "region" else districts.filter(pl.col(area_level) == place)
    )
    cells = (
        run.cells.filter(variable=variable)
        .join(codes, on="subclass")
        .join(districts, on="district")
    )
    assigned = assigned_values(run, [variable])
    assigned = assigned.group_by("subclass", "district").agg(
        **{n: pl.col("value").filter(source=n).sum() for n in IF_ANY[:2]}
    )
    cells = cells.join(assigned, on=["subclass", "district"], how="left")
    cells = cells.with_columns(pl.col(IF_ANY[:2]).fill_null(0))
    replaced = pl.col("kept") - pl.sum_horizontal(PARTS[:3])
    cells = cells.with_columns(
        pl.col("predicted") + replaced * (run.settings.prediction == "projective"),
        calibration=pl.col("shift") - pl.col("balancing"),
    )
    added = cells.group_by("sector", "province").agg(added=pl.sum("calibration"))
    calibration = run.calibration.filter(variable=variable).join(
        added, on=["sector", "province"], maintain_order="left"
    )
    fitted = RunEstablishments(run)
    return TotalExplanation(
        total.drop("row"),
        _subclasses(
            run,
            variable,
            rows.filter(activity_level="subclass", area_level=area_level, area=place),
            cells,
        ),
        calibration.sort(pl.col("added").abs(), descending=True, maintain_order=True),
        _contributors(fitted, variable, codes["subclass"], districts["district"]),
        _errors(fitted, variable, total.row(0, named=True)),
        derived_anew(run, "the shares of the error's sources"),
    )


def _find(run: RunRecord, rows: pl.DataFrame, sector: str, area: str) -> pl.DataFrame:
    """Return the row of estimates for a sector in an area.

    A name may stand at several levels: the run's own grouping and the district come first.
    """
    place = ALL if fold(area) == "region" and area not in rows["area"] else area
    groupings = [ALL, run.calibrate_by, *run.inputs.sectors.columns[1:], "subclass"]
    rows = rows.filter(
        _named(run, "area", place, ["district", "province", "region"]),
        _named(run, "activity", sector, groupings),
    )
    if rows.is_empty():
        problem = f"'{sector}' has no establishment in {area}"
        raise InputError(Fault("sector", problem, "Choose another area, or leave it out."))
    return rows


def _named(run: RunRecord, kind: str, name: str, levels: list[str]) -> pl.Expr:
    """Select the rows of an area or activity, at the first of the levels that has its name."""
    level_of = pl.col(f"{kind}_level")
    rows = run.estimates.filter(variable=run.variables[0])
    known = rows.select(level_of, kind).unique(maintain_order=True)
    names = [known.filter(level_of == level)[kind].to_list() for level in levels]
    for level, candidates in zip(levels, names, strict=True):
        if matched := match_names([name], candidates, kind == "activity")[0]:
            return (level_of == level) & (pl.col(kind) == matched)
    source = "area" if kind == "area" else "sector"
    raise InputError(Fault(source, f"the run has no '{name}'", suggest(name, names[0] + names[1])))


def _subclasses(
    run: RunRecord, variable: str, rows: pl.DataFrame, cells: pl.DataFrame
) -> pl.DataFrame:
    fits = run.fits.filter(variable=variable, stratum="small").select(
        "subclass", fit=pl.format("{} on {}", "model", "fitted_on")
    )
    sums = cells.group_by("subclass").agg(
        pl.sum(*PARTS[1:-1], "large_predicted", "carried"), left=pl.sum("small_units")
    )
    return (
        rows.select("units", "sampled", "observed", "total", "robust_rmse", subclass="activity")
        .join(sums, on="subclass", maintain_order="left")
        .join(fits, on="subclass", how="left", maintain_order="left")
        .select(
            "subclass",
            pl.when(pl.col("left") > 0).then("fit"),
            "units",
            "sampled",
            *(name for name in PARTS if name not in IF_ANY[:2]),
            "robust_rmse",
            "large_predicted",
            "carried",
            *IF_ANY[:2],
        )
        .sort((pl.col("total") - pl.col("observed")).abs(), descending=True, maintain_order=True)
    )


def _contributors(
    fitted: RunEstablishments, variable: str, subclasses: pl.Series, districts: pl.Series
) -> pl.DataFrame:
    directory = fitted.run.inputs.directory
    units = directory.select(
        "id",
        pl.col("nace").alias("subclass"),
        "district",
        fitted.sources(variable).cast(pl.String),
        "employment",
        value=fitted.calibrated([variable])[variable],
    )
    units = units.filter(
        pl.col("subclass").is_in(subclasses.to_list()),
        pl.col("district").is_in(districts.to_list()),
    )
    order = [pl.col("value").abs(), pl.col("id")]
    return (
        units.top_k(CONTRIBUTORS, by=order, reverse=[False, True])
        .sort(order, descending=[True, False])
        .cast({"subclass": pl.String, "district": pl.String})
    )


def _errors(fitted: RunEstablishments, variable: str, row: dict) -> pl.DataFrame:
    """Split a total's squared robust error by its sources.

    The reference's terms count as shares of its stored error, and the total's distance from the
    reference comes on top.
    """
    layout = fitted.layout
    is_inside = (layout.domains.sums.row == row["row"]).any(axis=0)
    slots = Slots(fitted.units.cell, np.arange(layout.cells), Sums(is_inside[None] * 1, 2))
    model = fitted.model(variable)
    areas, rates, units = whole = error_sources(model.forecast(slots).terms)[:, 1]
    of_sharing = []
    if model.assigned and model.assigned.shares and not model.exact:
        without = replace(model, assigned=model.assigned._replace(shares=None))
        areas, rates, units = rest = error_sources(without.forecast(slots).terms)[:, 1]
        of_sharing = [max(whole.sum() - rest.sum(), 0)]
    terms = np.array([units, areas, rates, *of_sharing])
    distance = row["total"] - row["reference_total"]
    squares = [
        *divide(terms, terms.sum()) * row["reference_rmse"] ** 2,
        distance**2 * (abs(distance) > ROUNDING * abs(row["total"])),
    ]
    sources = [
        "unobserved units differ from their predictions",
        "the area's factors are estimated",
        "the activities' rates are estimated",
        *["enterprises' answers are shared with establishments outside it"] * len(of_sharing),
        "the total's distance from the robust model's, calibration included",
    ]
    return pl.DataFrame({"source": sources, "square": squares}).sort(
        "square", descending=True, maintain_order=True
    )
