"""Follow one published total: a sector in an area, or an area over all activities."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from industrial_sae.display.text import Page, Printable, figure, percent
from industrial_sae.errors import Fault, InputError
from industrial_sae.review.explain.units import Named, find_named, part_in, unit_parts
from industrial_sae.runs.breakdowns import Breakdown, lay_out_rows
from industrial_sae.runs.fitted import RunEstablishments
from industrial_sae.runs.groupings import groupings_of
from industrial_sae.runs.record import RunRecord, assigned_values, derived_anew, find_variable
from industrial_sae.runs.views import KEYS
from industrial_sae.support.arrays import divide
from industrial_sae.survey.names import ALL, ROUNDING, area_label
from industrial_sae.survey.predictor import error_sources
from industrial_sae.survey.sums import Slots, Sums
from industrial_sae.tabulating import tabulate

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
        official = f"The official RMSE is {figure(row['rmse'])}. " * (row["rmse"] is not None)
        page.say(f"{official}For one subclass's arithmetic, give --subclass.")


def explain_total(run: RunRecord, sector: str, area: str, variable: str | None) -> TotalExplanation:
    """Gather what makes up one total: its answers, predictions, calibration and error."""
    variable = find_variable(run, variable or run.variables[0])
    named = find_named(run, "sector", sector), find_named(run, "area", area)
    if any(level in groupings_of(run) for level, _ in named):
        return _of_grouping(run, named, variable)
    rows = run.estimates.filter(variable=variable).with_row_index("row")
    total = rows.filter(**dict(zip(KEYS[1:], (*named[0], *named[1]), strict=True)))
    if total.is_empty():
        raise _is_empty(named)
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
    is_inside = (fitted.layout.domains.sums.row == total["row"].item()).any(axis=0)
    slots = Slots(fitted.units.cell, np.arange(len(is_inside)), Sums(is_inside[None] * 1, 2))
    return TotalExplanation(
        total.drop("row"),
        _subclasses(
            run,
            variable,
            rows.filter(activity_level="subclass", area_level=area_level, area=place),
            cells,
        ),
        calibration.sort(pl.col("added").abs(), descending=True, maintain_order=True),
        _contributors(unit_parts(fitted, variable).filter(part_in(run, named, run) > 0)),
        _errors(fitted, variable, total.row(0, named=True), slots),
        derived_anew(run, "the shares of the error's sources"),
    )


def _is_empty(named: tuple[Named, Named]) -> InputError:
    problem = f"'{named[0].label}' has no establishment in {named[1].label}"
    return InputError(Fault("sector", problem, "Choose another area, or leave it out."))


def _of_grouping(run: RunRecord, named: tuple[Named, Named], variable: str) -> TotalExplanation:
    """Explain a total that the run does not store, from its establishments."""
    fitted, part = RunEstablishments(run), part_in(run, named, run)
    if not part.any():
        raise _is_empty(named)
    units = unit_parts(fitted, variable).with_columns(pl.col("value", "calibration") * part)
    units, own = units.filter(part > 0), pl.col("value") - pl.col("calibration")
    sources = dict(zip(PARTS, ("answered", "shared", "imputed", "predicted"), strict=False))
    subclasses = units.group_by("subclass").agg(
        fit=pl.lit(None, pl.String),
        units=pl.len(),
        sampled=(pl.col("source") == "answered").sum(),
        **{name: own.filter(source=source).sum() for name, source in sources.items()},
        calibration=pl.sum("calibration"),
        total=pl.sum("value"),
        robust_rmse=pl.lit(None, pl.Float64),
        **dict.fromkeys(("balancing", "large_predicted", "carried"), 0.0),
    )
    sectors = run.inputs.sectors.select(subclass="nace", sector=run.calibrate_by)
    added = units.join(sectors, on="subclass").group_by("sector", "province")
    calibration = run.calibration.filter(variable=variable).join(
        added.agg(added=pl.sum("calibration")), on=["sector", "province"], maintain_order="left"
    )
    by = {level: label for level, label in named if label != ALL}
    total = (
        tabulate(run, list(by), variables=variable)
        .filter(**by)
        .select(
            "variable",
            *(
                pl.lit(text).alias(key)
                for key, text in zip(KEYS[1:], (*named[0], *named[1]), strict=True)
            ),
            *("units", "sampled", "robust_rmse", "lower", "upper"),
            total="estimate",
            rmse=pl.lit(None, pl.Float64),
        )
    )
    slots = lay_out_rows(fitted, [Breakdown("", ["", ""], (part > 0) * 1, False)]).slots
    inside = fitted.model(variable).figures(
        slots.add_up(fitted.calibrated([variable])[variable]), slots
    )
    row, gap = total.row(0, named=True), float(inside.gap[-1])
    row |= {
        "reference_total": row["total"] - gap,
        "reference_rmse": max(row["robust_rmse"] ** 2 - gap**2, 0) ** 0.5,
    }
    doubtful = int(((part > 0) & (part < 1)).sum())
    return TotalExplanation(
        total,
        subclasses.sort((pl.col("total") - pl.col("observed")).abs(), "subclass", descending=True),
        calibration.sort(pl.col("added").abs(), descending=True, maintain_order=True),
        _contributors(units),
        _errors(fitted, variable, row, slots),
        [f"Units without a second code, which count only with their share: {doubtful:,}."]
        * bool(doubtful),
    )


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


def _contributors(units: pl.DataFrame) -> pl.DataFrame:
    units = units.drop("province", "calibration")
    order = [pl.col("value").abs(), pl.col("id")]
    largest = units.top_k(CONTRIBUTORS, by=order, reverse=[False, True])
    return largest.sort(order, descending=[True, False])


def _errors(fitted: RunEstablishments, variable: str, row: dict, slots: Slots) -> pl.DataFrame:
    """Split a total's squared robust error by its sources.

    The reference's terms count as shares of its stored error, and the total's distance from the
    reference comes on top. The total is the last row of the ``slots``.
    """
    model = fitted.model(variable)
    areas, rates, units = whole = error_sources(model.forecast(slots).terms)[:, -1]
    of_sharing = []
    if model.assigned and model.assigned.shares and not model.exact:
        without = replace(model, assigned=model.assigned._replace(shares=None))
        areas, rates, units = rest = error_sources(without.forecast(slots).terms)[:, -1]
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
