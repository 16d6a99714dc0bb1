"""One subclass's explanation, worded so that a reader with a calculator can follow it."""

from collections.abc import Mapping
from dataclasses import dataclass
from textwrap import fill
from typing import Any

import polars as pl

from industrial_sae.display.text import Page, Printable, figure, percent
from industrial_sae.review.explain.models import tell_chances, tell_measure, tell_pooled
from industrial_sae.runs.views import ACROSS, ROBUST_COLUMNS, area_table, measure_in
from industrial_sae.settings.yearly import Settings
from industrial_sae.survey.names import LOG_ODDS, LOGISTIC

DIGITS = 6
NOTES_SHOWN = 8


@dataclass(frozen=True, repr=False, eq=False)
class Explanation(Printable):
    """This explains one variable of one subclass, from its fits to its calibrated totals.

    Print it to read it. The frames hold its figures unrounded.
    """

    subclass: str
    variable: str
    sector: str
    settings: Settings
    levels: pl.DataFrame
    fits: pl.DataFrame
    factors: pl.DataFrame
    steps: pl.DataFrame
    size_measure: pl.DataFrame
    units: pl.DataFrame
    areas: pl.DataFrame
    calibration: pl.DataFrame
    atypical: pl.DataFrame
    residuals: pl.DataFrame
    variables: pl.DataFrame
    notes: pl.DataFrame
    _weights: pl.DataFrame  # by district, under the rule "relative"
    links: pl.DataFrame

    def page(self) -> Page:
        """Return every step of the arithmetic, as text for the terminal."""
        page, region = Page(), self.areas.row(0, named=True)
        page.heading(f"Subclass {self.subclass} (sector {self.sector}), {self.variable}")
        page.say(
            f"Total {figure(region['total'], DIGITS)}, RMSE {figure(region['rmse'])}."
            f" Units: {region['units']:,}, of which {region['sampled']:,} observed."
        )
        if self.fits.is_empty():
            page.say("Every unit is observed, so no model is needed.")
        elif len(self.size_measure):
            tell_measure(page, measure_in(self.size_measure), self.units)
        if len(self.fits) and len(odds := self.factors.filter(part=LOG_ODDS)):
            tell_chances(page, odds, self.units, self._is_count)
        for fit in self.fits.filter(pl.col("model") != LOGISTIC).iter_rows(named=True):
            self._fit(page, fit)
        self._certain(page)
        self._links(page)
        self._totals(page)
        self._errors(page)
        self._calibration(page)
        self._identities(page)
        self._units(page)
        self._rest(page)
        return page

    @property
    def _is_count(self) -> bool:
        return self.variable in self.settings.counts

    @property
    def _size(self) -> str:
        return "size measure" if len(self.size_measure) else "employment"

    def _fit(self, page: Page, fit: dict[str, Any]) -> None:
        page.heading(f"{fit['stratum'].capitalize()} units: the {fit['model']} model")
        if fit["model"] in ACROSS:
            pool = "" if fit["pool"] == "both" else f" {fit['pool']}"
            page.say(f"Fitted on all {fit['units']:,} valid{pool} units. Why: {fit['reason']}.")
            factors, steps = (
                table.filter(pl.col("part") != LOG_ODDS, stratum=fit["stratum"])
                if len(table)
                else table
                for table in (self.factors, self.steps)
            )
            tell_pooled(page, factors, steps, fit["model"] == "robust")
            return
        tried = self.levels.filter(stratum=fit["stratum"]).select("code", "units").rows()
        page.say(
            f"Levels tried (valid units, {self.settings.min_units} needed): "
            + ", ".join(f"{code}: {units:,}" for code, units in tried)
            + f". Fitted on {fit['fitted_on']}; districts: {fit['districts']}."
        )
        page.say(f"Why: {fit['reason']}.")
        names = {"slope": "b1", "sigma2_e": "sigma2_e"}
        if fit["model"] == "mixed":
            names = {"intercept": "b0", "slope": "b1", "sigma2_v": "sigma2_v"} | names
        page.say(", ".join(f"{label} = {figure(fit[n], DIGITS + 2)}" for n, label in names.items()))
        if fit["rule"] == "no_district_variance":
            page.say(f"The mixed model's sigma2_v came out as {figure(fit['sigma2_v_raw'])}.")

    def _certain(self, page: Page) -> None:
        if (
            len(self.steps)
            and "large" in self.steps["stratum"]
            and "large" not in self.fits["stratum"]
        ):
            page.heading(
                "Silent small units that were taken with certainty: the large units' model"
            )
            factors, steps = (table.filter(stratum="large") for table in (self.factors, self.steps))
            tell_pooled(page, factors, steps, robust=True)

    def _by_area(self, page: Page, columns: Mapping[str, str], rows: pl.DataFrame) -> None:
        area_table(page, columns.values(), rows, lambda r: (figure(r[n], DIGITS) for n in columns))

    def _links(self, page: Page) -> None:
        if len(self.links) and len(self.fits):
            page.heading("Carried from the previous period")
            page.say(
                "A continuing unit's prediction moves towards its earlier one by prediction_weight,"
                " and\nthen towards any earlier answer by answer_weight, each times its growth."
            )
            rows = self.links.drop("variable")
            page.table(
                rows.columns, ([name, *map(figure, numbers)] for name, *numbers in rows.rows())
            )

    def _totals(self, page: Page) -> None:
        if self._is_count:
            page.heading("Totals")
            page.say("total = observed + predicted + shift; predicted is the sum of the chances.")
            names = ("observed", "predicted", "shift", "total")
            rows = self.areas.with_columns(predicted=pl.col("model_total") - pl.col("observed"))
            return self._by_area(page, {name: name for name in names}, rows)
        mixed, large = "mixed" in self.fits["model"], "large" in self.fits["stratum"]
        # Shared and imputed values are kept too, and projective prediction keeps less.
        differs = (self.areas["kept"] != self.areas["observed"]).any()
        projective = self.settings.prediction == "projective"
        columns = {"observed": "observed"} | ({"kept": "kept"} if projective or differs else {})
        columns |= {"small_units": "R", "small_employment": "X"}
        columns |= {"district_effect": "v"} if mixed else {}
        columns |= {"large_employment": "X large"} if large else {}
        columns |= {"carried": "carried"} if len(self.links) else {}
        columns |= {"predicted": "predicted", "model_total": "model total"}
        small = "R (b0 + v) + X b1" if mixed else "X b1"
        if self.fits.filter(stratum="small")["model"].is_in(ACROSS).any():
            small = "the amount of gains - that of any losses"
        of_large = " + (X large)(b1 of the large units)"
        if "robust" in self.fits["model"]:
            of_large = " + the amount by the large units' model"
            large = large or (len(self.steps) > 0 and "large" in self.steps["stratum"])
        page.heading("Totals")
        page.say(
            f"predicted = {small}"
            f"{of_large * large}{' + carried' * bool(len(self.links))},"
            f" for R small units to predict, with {self._size} X."
        )
        known = "kept" if "kept" in columns else "observed"
        if differs and not projective:
            page.say("kept = observed + the shares of enterprises' answers + the imputed values.")
        page.say(f"model total = {known} + predicted; total = model total + shift.")
        self._by_area(page, columns | {"shift": "shift", "total": "total"}, self.areas)

    def _errors(self, page: Page) -> None:
        columns = {name: name for name in ("g1", "g2", "g3", "g4", "rmse")}
        page.heading("Errors")
        if self.settings.mse == "bootstrap":
            columns = {name: name for name in ("g1", "g2", "g3", "g4", "model_rmse", "rmse")}
            page.say(
                f"rmse^2 = model_rmse^2 + shift^2. model_rmse is from {self.settings.replicates:,}"
                " bootstrap replicates; g1 to g4 are the analytic terms, for comparison."
            )
        else:
            page.say("rmse^2 = g1 + g2 + 2 g3 + g4 + shift^2.")
        if self.settings.traits.across_activities:
            page.say(
                "g1 is the variance from the area factors, g2 from the rates, g4 from the units."
            )
        if "mixed" in self.fits["model"]:
            page.say(
                "The fit's n valid units in the district give c = sum of 1/x and the c-weighted"
                " means xbar and ybar:\n"
                "gamma = sigma2_v / (sigma2_v + sigma2_e / c), v = gamma (ybar - b0 - b1 xbar)."
            )
            means = {"n": "n", "c": "c", "x_mean": "xbar", "y_mean": "ybar", "gamma": "gamma"}
            columns = means | columns
        self._by_area(page, columns, self.areas)
        if self._is_count:
            page.say("The interval is from the beta law with this mean and error, in whole units.")
            return self._by_area(page, {name: name for name in ROBUST_COLUMNS[:3]}, self.areas)
        page.heading("Robust errors")
        page.say(
            "robust_rmse^2 = reference_rmse^2 + (total - reference_total)^2.\n"
            + (
                "The reference is the pooled model's total, moved by the bias in its residuals."
                " The interval is the total -/+ 1.96 robust_rmse."
                if self.areas["reference_lower"].has_nulls()
                else "The reference is the robust model's total, with its own 95% bounds."
                " The interval runs between those,\ncut at what was observed for a variable of"
                " one sign, and widened to hold the total."
            )
        )
        robust = (*ROBUST_COLUMNS[3:], *ROBUST_COLUMNS[:3])
        self._by_area(page, {name: name for name in robust}, self.areas)

    def _calibration(self, page: Page) -> None:
        page.heading("Calibration")
        if self.calibration.is_empty():
            page.say(
                "This sector is not calibrated"
                + ("." if self._is_balanced else ", so every shift is 0.")
            )
            return
        if self._is_balanced:
            page.say("Here, shift and total are as they stand before the identities.")
        balancing = pl.col("balancing")
        districts = self.areas.filter(area_level="district").with_columns(
            pl.col("shift", "total") - balancing
        )
        page.table(
            ["province", "source", "sector's model total", "control", "gap", "factor"],
            (
                [
                    province,
                    source,
                    *(figure(n, DIGITS + 1) for n in (model, control, control - model, factor)),
                ]
                for _, _, province, model, control, source, factor in self.calibration.rows()
            ),
            text=(0, 1),
        )
        if self._is_count:
            page.say(
                "A gap below zero is shared by the unobserved units' chances of yes, and one above"
                " zero by their chances of no."
            )
            return self._by_area(page, {"predicted": "predicted", "shift": "shift"}, districts)
        if self.settings.calibration == "relative":
            return self._relative_rule(page, districts)
        if self.settings.calibration == "given":
            page.say(
                "shift = gap * predicted / (all that is predicted in the sector and province);"
                " for a variable with gains and losses, X and X large\nstand for predicted."
                " What the predictions cannot take without changing sign"
                " is shared by the observed sums."
            )
            shown = {
                "observed": "observed",
                "predicted": "predicted",
                "sector_predicted": "the sector's predicted",
            }
            shown |= {"sector_x": "its X", "sector_observed": "its observed", "shift": "shift"}
            return self._by_area(page, shown, districts)
        both = districts.join(self.calibration.select("province", "factor"), on="province")
        simple = (both["model_total"] * both["factor"] - both["total"]).abs()
        if (simple <= 1e-9 * both["total"].abs()).fill_null(False).all():
            page.say("total = model total * factor.")
            return
        page.say(
            "shift = gap * (district's weight / all districts') * (cell's weight / all its cells'),"
            "\nwhere a weight is the size of what calibration may move in the sector."
        )
        weights = {"district_weight": "district's weight", "district_weights": "all districts'"}
        weights |= {"weight": "cell's weight", "cell_weights": "all its cells'", "shift": "shift"}
        self._by_area(page, weights, districts)

    def _relative_rule(self, page: Page, districts: pl.DataFrame) -> None:
        rule = (
            "weight = part / (sectors / district's size^2 + 1 / sector's size^2). A size is the sum"
            " of what is observed and predicted in the district, whatever the signs, and part is"
            " the subclass's share of the sector's predictions there."
        )
        shift = "shift = gap * weight / (all weights in the sector and province)."
        if self.settings.exact_controls and "given" in self.calibration["source"]:
            shift = (
                "An exact control's gap is shared by the cells' squared errors before calibration,"
                " up to 1.96 times the error of the sector's model total. Any rest is shared by"
                " those squared errors times weight / part."
            )
        floors = (
            "What a prediction cannot take without changing sign goes to the others, and at last"
            " to the observed sums."
        )
        page.say("\n".join(fill(text, 100) for text in (rule, f"{shift} {floors}")))
        shown = {"part": "part", "sectors": "sectors", "district_size": "district's size"}
        shown |= {"sector_size": "sector's size", "weight": "weight", "weights": "all weights"}
        rows = districts.drop("weight").join(self._weights, on="area", maintain_order="left")
        self._by_area(page, shown | {"shift": "shift"}, rows)

    @property
    def _is_balanced(self) -> bool:
        return bool((self.areas["balancing"] != 0).any())

    def _identities(self, page: Page) -> None:
        if self._is_balanced:
            formulas = (*self.settings.identities, *self.settings.rules)
            page.heading(
                f"Identities and rules: {'; '.join(formulas)}"
                if self.settings.rules
                else f"Identities: {'; '.join(formulas)}"
            )
            page.say(
                "shift = calibration + balancing. A cell's gap in an identity is shared among its"
                " variables by their\nsquared robust errors, and then evened out"
                " so that the controls still hold."
                + "\nA part that a rule keeps within its whole is cut there."
                * bool(self.settings.rules)
            )
            rows = self.areas.filter(area_level="district").with_columns(
                calibration=pl.col("shift") - pl.col("balancing")
            )
            self._by_area(
                page, {name: name for name in ("calibration", "balancing", "shift")}, rows
            )

    def _units(self, page: Page) -> None:
        page.heading("Atypical units: counted as reported, and kept out of the fits")
        if self.settings.traits.honours_design and self.atypical["closed"].any():
            page.say(
                "A closed unit is in the robust model as a zero, since others have closed too."
            )
        if self.atypical.is_empty():
            page.say("None.")
        else:
            rows = self.atypical.select("id", "district", "x", "y", "closed").rows()
            page.table(
                ["id", "district", self._size, "value", ""],
                (
                    [u, d, figure(x), figure(y, DIGITS), "closed" * shut]
                    for u, d, x, y, shut in rows
                ),
                text=(0, 1, 4),
            )
        if not self.residuals.is_empty():
            page.heading("The fit's valid units with the largest residuals, in standard deviations")
            columns = ("id", "subclass", "district", "x", "y", "fitted", "residual")
            page.table(
                ["id", "subclass", "district", self._size, "value", "fitted", "residual"],
                (
                    [*row[:3], *(figure(n, DIGITS) for n in row[3:6]), f"{row[6]:+.1f}"]
                    for row in self.residuals.select(columns).rows()
                ),
                text=(0, 1, 2),
            )

    def _rest(self, page: Page) -> None:
        lines = [
            f"override: {override.reason or 'no reason given'}"
            for override in self.settings.override
            if override.subclass == self.subclass and override.variable in (None, self.variable)
        ]
        lines += [
            f"{kind}{f' ({unit})' if unit else ''}: {message}"
            for kind, unit, message in self.notes.select("kind", "id", "message").rows()
        ]
        if lines:
            page.heading("Notes")
            page.say("\n".join(lines[:NOTES_SHOWN]))
            page.more(NOTES_SHOWN, len(lines))
        if len(self.variables) > 1:
            page.heading("All variables of this subclass; choose one with --variable")
            columns = ("variable", "model", "fitted_on", "total", "cv")
            page.table(
                ["variable", "model", "fitted on", "total", "CV"],
                (
                    [name, model or "", code or "", figure(total), percent(cv)]
                    for name, model, code, total, cv in self.variables.select(columns).rows()
                ),
                text=(0, 1, 2),
            )
