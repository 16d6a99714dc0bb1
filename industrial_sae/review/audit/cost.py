"""What calibration cost the districts, from a run's stored tables.

A district's expected error is its robust error over its total. Without the controls, it is that of
its model total. A control's cost is how far the districts' mean error falls without its shifts.
See "What calibration cost" in docs/calibration.md.
"""

from collections.abc import Callable
from textwrap import fill
from typing import NamedTuple

import polars as pl

from industrial_sae.display.text import Page, figure, percent
from industrial_sae.errors import listed
from industrial_sae.inputs.survey.status import unit_status
from industrial_sae.review.audit.shares import CONTROL
from industrial_sae.runs.record import RunRecord, exact_variables
from industrial_sae.runs.views import KEYS
from industrial_sae.support.rounding import rounding_of
from industrial_sae.survey.design import CLEARLY
from industrial_sae.survey.names import ALL, NORMAL_95

MUCH = 1.2  # the districts' error with the controls over that without, from which advice is given
NOTICEABLE = 0.02  # of a variable's error: a control that costs less is not named
NAMED = 3  # controls for each variable, and answers for each control
BEHIND = 0.2  # of a gap: an answer that makes less of it is not named
BY_CHANCE = 0.05  # the share of gaps that lie beyond 1.96 times their error
PLACE, STAFF = ["nace", "province"], pl.col("employment").clip(1)
VARIABLES_SCHEMA = {
    "variable": pl.String,
    **dict.fromkeys(("error_without", "error_with"), pl.Float64),
    **dict.fromkeys(("controls", "unexplained"), pl.Int64),
    **dict.fromkeys(("gap", "gap_rmse"), pl.Float64),
    "gaps_too_large": pl.Boolean,
}
CONTROLS_SCHEMA = {
    **dict.fromkeys((*CONTROL, "source"), pl.String),
    **dict.fromkeys(("gap", "gap_rmse", "cost"), pl.Float64),
    "answers": pl.String,
}


class Shown(NamedTuple):
    """A table in words, for the terminal and the report alike."""

    title: str
    headers: list[str]
    rows: list[list[str]]
    text: tuple[int, ...]  # the columns that are no figures


class CalibrationCost(NamedTuple):
    """Each calibrated variable's errors and test of its gaps, the worst controls, and advice."""

    variables: pl.DataFrame
    controls: pl.DataFrame
    advice: list[str]

    @classmethod
    def none(cls) -> "CalibrationCost":
        """Return the cost of a run that is not calibrated."""
        return cls(pl.DataFrame(schema=VARIABLES_SCHEMA), pl.DataFrame(schema=CONTROLS_SCHEMA), [])

    def tables(
        self, most: int, label: Callable[[str, str], str] = lambda _, code: code
    ) -> list[Shown]:
        """Word the tables that have rows, with no more than ``most`` controls."""
        of_variables = [
            [
                label("variable", row["variable"]),
                percent(row["error_without"]),
                percent(row["error_with"]),
                f"{row['unexplained']:,} of {row['controls']:,}",
                "too large" if row["gaps_too_large"] else "as expected",
            ]
            for row in self.variables.to_dicts()
        ]
        of_controls = [
            [
                *(label(kind, row[kind]) for kind in CONTROL),
                figure(row["gap"]),
                figure(row["gap_rmse"]),
                f"{row['cost']:.2%}",
                row["answers"] or "",
            ]
            for row in self.controls.head(most).to_dicts()
        ]
        errors = ["without controls", "with them", "gaps beyond their errors", "in all"]
        costs = ["gap", "its error", "adds to the error", "answers behind it"]
        tables = [
            Shown(
                "What calibration cost: the districts' expected error",
                ["variable", *errors],
                of_variables,
                (0, 4),
            ),
            Shown("The controls that cost most", [*CONTROL, *costs], of_controls, (0, 1, 2, 6)),
        ]
        return [table for table in tables if table.rows]

    def show_on(self, page: Page, most: int) -> None:
        """Add the tables and the advice to a page, if the run is calibrated."""
        for title, headers, rows, text in self.tables(most):
            page.heading(title)
            page.table(headers, rows, text=text)
        page.more(min(most, len(self.controls)), len(self.controls), "; audit --json lists all")
        for sentence in self.advice:
            page.say(fill(sentence, 100))


def calibration_cost(run: RunRecord) -> CalibrationCost:
    """Work out what the controls cost each variable, and which of them cost most."""
    if run.calibration.is_empty():
        return CalibrationCost.none()
    rows = _before_calibration(run)
    error, size = pl.col("robust_rmse"), pl.col("size")
    # A total near zero is measured against its error, so that it cannot swamp the mean.
    districts = rows.filter(activity_level=ALL, area_level="district").with_columns(
        size=pl.max_horizontal(pl.col("reference_total").abs(), "before")
    )
    districts = districts.filter(size > 0).with_columns(count=pl.len().over("variable"))
    errors = districts.group_by("variable").agg(
        error_without=(pl.col("before") / size).mean(), error_with=(error / size).mean()
    )

    gaps = _gaps(run, rows)
    region = rows.filter(activity_level=ALL, area_level="region").select("variable", "before")
    count, unexplained = pl.col("controls"), pl.col("unexplained")
    by_chance = count * BY_CHANCE + CLEARLY * (count * BY_CHANCE * (1 - BY_CHANCE)).sqrt()
    variables = (
        gaps.group_by("variable", maintain_order=True)
        .agg(
            pl.sum("gap"),
            controls=pl.len(),
            unexplained=(pl.col("gap").abs() > NORMAL_95 * pl.col("gap_rmse")).sum(),
            control_mse=pl.sum("control_mse"),
        )
        .join(region, on="variable", maintain_order="left")
        .join(errors, on="variable", how="left", maintain_order="left")
        .with_columns(gap_rmse=(pl.col("before") ** 2 + pl.col("control_mse")).sqrt())
        .with_columns(
            pl.col("error_without", "error_with").fill_null(0),
            gaps_too_large=(unexplained > by_chance)
            | (pl.col("gap").abs() > CLEARLY * pl.col("gap_rmse")),
        )
        .select(pl.col(name).cast(kind) for name, kind in VARIABLES_SCHEMA.items())
    )

    shifts = rows.filter(activity_level=run.calibrate_by, area_level="district").select(
        "variable",
        "area",
        "province",
        sector="activity",
        shift=pl.col("total") - pl.col("model_total"),
    )
    left = pl.col("total") - pl.col("reference_total") - pl.col("shift")
    saved = (error - (pl.col("reference_rmse") ** 2 + left**2).sqrt()) / size / pl.col("count")
    costliest = (
        shifts.join(districts.drop("province"), on=["variable", "area"])
        .group_by(CONTROL)
        .agg(cost=saved.sum())
        .join(gaps, on=CONTROL)
        .join(errors, on="variable")
        .filter(~pl.col("is_exact"), pl.col("cost") > NOTICEABLE * pl.col("error_with") + 1e-9)
        .sort(pl.col("cost").round(12), *CONTROL, descending=[True, False, False, False])
        .filter(pl.int_range(pl.len()).over("variable") < NAMED)
    )
    costliest = costliest.join(
        _answers_behind(run, costliest), on=CONTROL, how="left", maintain_order="left"
    )
    return CalibrationCost(
        variables, costliest.select(list(CONTROLS_SCHEMA)), _advice(run, variables, gaps)
    )


def _before_calibration(run: RunRecord) -> pl.DataFrame:
    """Return the totals of the sectors and of all activities, with the robust error ``before``."""
    is_wanted = pl.col("activity_level").is_in([run.calibrate_by, ALL])
    figures = "model_total", "total", "robust_rmse", "reference_total", "reference_rmse"
    rows = run.estimates.select(*KEYS, "province", *figures).filter(is_wanted)
    distance = pl.col("model_total") - pl.col("reference_total")
    rows = rows.with_columns(before=(pl.col("reference_rmse") ** 2 + distance**2).sqrt())
    if not exact_variables(run):  # which alone move the reference
        return rows
    return rows.update(run.error_terms.select(*KEYS, before="model_robust_rmse"), on=KEYS)


def _gaps(run: RunRecord, rows: pl.DataFrame) -> pl.DataFrame:
    """Give each control's gap the error of the model total and that of the control together.

    A given control that is not exact is taken to come from this sample. It has the error of the
    survey's estimator or of a weighted sum, whichever is larger.
    """
    sectors = run.inputs.sectors.select(subclass="nace", sector=run.calibrate_by)
    of_survey = (
        run.survey.join(sectors, on="subclass")
        .group_by(CONTROL)
        .agg(survey_mse=(pl.col("rmse") ** 2).sum())
    )
    of_model = rows.filter(activity_level=run.calibrate_by, area_level="province")
    steps = {
        name: rounding_of(given["control"].to_numpy())
        for (name,), given in run.calibration.filter(source="given").group_by("variable")
    }
    gap, is_given = pl.col("control") - pl.col("model_total"), pl.col("source") == "given"
    step = (
        pl.col("variable").replace_strict(steps, default=0.0, return_dtype=pl.Float64)
        if steps
        else pl.lit(0.0)
    )
    is_exact = is_given & run.settings.exact_controls
    return (
        run.calibration.join(of_survey, on=CONTROL, how="left", maintain_order="left")
        .join(_weighted_sums_variance(run), on=CONTROL, how="left", maintain_order="left")
        .join(
            run.province_totals.select(*CONTROL, "rmse"),
            on=CONTROL,
            how="left",
            maintain_order="left",
        )
        .join(
            of_model.select("variable", "province", "before", sector="activity"),
            on=CONTROL,
            maintain_order="left",
        )
        .with_columns(
            is_exact=is_exact,
            gap=gap * (gap.abs() > is_given * step / 2 + 1e-9 * pl.col("control").abs()),
            control_mse=pl.coalesce(
                pl.col("rmse") ** 2, pl.max_horizontal("survey_mse", pl.col("sum_mse") * is_given)
            )
            * ~is_exact,
        )
        .with_columns(gap_rmse=(pl.col("before") ** 2 + pl.col("control_mse")).sqrt())
    )


def _weighted_sums_variance(run: RunRecord) -> pl.DataFrame:
    """Give each given control the variance of a weighted sum under Poisson sampling.

    The answers cannot show a giant that was not drawn, so the predictions are asked too.
    """
    if not (variables := run.calibration.filter(source="given")["variable"].unique().to_list()):
        return pl.DataFrame(schema=dict.fromkeys(CONTROL, pl.String) | {"sum_mse": pl.Float64})
    w, y, left = pl.col("w"), pl.col("y"), pl.col("small_units")
    by_control = _small_answers(run, variables).group_by(CONTROL)
    answers = by_control.agg(of_answers=(w * (w - 1) * y**2).sum(), answers=pl.len())
    districts = run.estimates.filter(
        activity_level=ALL, area_level="district", variable=variables[0]
    )
    return (
        run.cells.filter(left > 0, pl.col("variable").is_in(variables))
        .join(run.inputs.sectors.select(subclass="nace", sector=run.calibrate_by), on="subclass")
        .join(districts.select("province", district="area"), on="district")
        .group_by(CONTROL)
        .agg(
            left.sum(),
            squares=((pl.col("predicted") - pl.col("large_predicted")) ** 2 / left).sum(),
        )
        .join(answers, on=CONTROL, how="left")
        .select(
            *CONTROL,
            sum_mse=pl.max_horizontal(
                "of_answers", pl.col("squares") * left / pl.col("answers").fill_null(1)
            ),
        )
    )


def _small_answers(run: RunRecord, variables: list[str]) -> pl.DataFrame:
    """List the variables' valid small answers ``y``, with their employment ``x`` and weight ``w``.

    Without weights, an answer stands for its share of its subclass's employment in the province.
    """
    sample, status = run.inputs.sample, unit_status(run.inputs.sample, run.settings)
    weight = pl.col("weight") if "weight" in sample else pl.lit(None, pl.Float64)
    is_small = pl.col("employment") < run.settings.take_all_from
    units = sample.select("id", pl.col(PLACE).cast(pl.String), x=STAFF, w=weight, is_small=is_small)
    units = units.join(_small_staff(run), on=PLACE, how="left", maintain_order="left")
    by_size = pl.col("all_x") / pl.col("x").sum().over(PLACE)
    return pl.concat(
        units.with_columns(variable=pl.lit(name), y=status.values[at])
        .filter("is_small", ~status.set_aside[at], pl.col("y").is_not_nan())
        .with_columns(pl.col("w").fill_null(by_size))
        for at, name in enumerate(run.variables)
        if name in variables
    )


def _small_staff(run: RunRecord) -> pl.DataFrame:
    """Sum the small units' employment by subclass and province, and give each its sector."""
    small = run.inputs.directory.lazy().filter(pl.col("employment") < run.settings.take_all_from)
    staff = small.group_by(PLACE).agg(all_x=STAFF.sum()).with_columns(pl.col(PLACE).cast(pl.String))
    return staff.collect().join(
        run.inputs.sectors.select("nace", sector=run.calibrate_by), on="nace"
    )


def _answers_behind(run: RunRecord, controls: pl.DataFrame) -> pl.DataFrame:
    """Name the answers that would make most of each gap, were its control from this sample.

    A small answer counts by its distance from its sector's usual value per employee, times the
    units that it stands for. The survey's estimator carries that to the subclass's other provinces.
    An answer that is likely wrong counts against a given control, which may not hold the slip.
    """
    if controls.is_empty():
        return pl.DataFrame(schema=dict.fromkeys((*CONTROL, "answers"), pl.String))
    x, w, y, residual = map(pl.col, ("x", "w", "y", "residual"))
    small = _small_answers(run, controls["variable"].to_list())
    small = small.join(controls, on=["variable", "sector"], how="semi").with_columns(
        residual=y - x * (y / x).median().over("variable", "sector"),
        weighted_x=(w * x).sum().over("variable", "nace"),
    )
    everywhere = small.drop("sector", "province", "all_x").join(_small_staff(run), on="nace")
    slips = (
        run.notes.filter(kind="suspect_answer")
        .join(run.inputs.sample.select(pl.col("id", "province").cast(pl.String)), on="id")
        .drop("sector")
        .join(run.inputs.sectors.select(subclass="nace", sector=run.calibrate_by), on="subclass")
    )
    effects = pl.concat(
        rows.select(pl.col("id").cast(pl.String), *CONTROL, effect=effect, path=pl.lit(source))
        for rows, effect, source in (
            (small, (w - 1) * residual, "assisted"),
            (everywhere, pl.col("all_x") * w * residual / pl.col("weighted_x"), "survey"),
            (slips, -pl.col("value"), "given"),
        )
    )
    share, source = pl.col("effect") / pl.col("gap"), pl.col("source")
    return (
        effects.join(controls.select(*CONTROL, "gap", "source"), on=CONTROL)
        .filter((source == "given") | (source == pl.col("path")), share >= BEHIND)
        .sort(share.round(9), "id", descending=[True, False])
        .group_by(CONTROL)
        .agg(answers=pl.col("id").unique(maintain_order=True).head(NAMED).str.join(", "))
    )


def _advice(run: RunRecord, variables: pl.DataFrame, gaps: pl.DataFrame) -> list[str]:
    """Say what the office can do where the gaps are too large, or the controls cost much."""
    advice, settings = [], run.settings
    if names := variables.filter("gaps_too_large")["variable"].to_list():
        advice.append(
            f"The gaps of {listed(names)} are larger than the errors of the model and the controls"
            " explain. Look for wrong answers, and for controls of another scope, period or unit."
        )
    costly = variables.filter(pl.col("error_with") > MUCH * pl.col("error_without") + 1e-9)
    sources = set(
        gaps.join(costly, on="variable", how="semi").filter(~pl.col("is_exact"))["source"]
    )
    if not sources:
        return advice
    remedies = ["Correct any wrong answer behind them."]
    if settings.calibration != "relative":
        flag = (
            "--preset recommended" if settings.preset != "recommended" else "--calibration relative"
        )
        remedies.append(f"To put the gaps where they harm least, run with {flag}.")
    if sources - {"assisted"}:
        remedies.append(
            "If the province totals are not published yet, let --survey-estimator assisted make"
            " better ones" + ", in place of your controls" * ("given" in sources) + "."
        )
    if "given" in sources:
        remedies.append("If the controls are from a census, say so with --exact-controls.")
    remedies.append("Fewer and wider sectors cost less too.")
    cost = f"The controls raise the districts' error of {listed(costly['variable'].to_list())} by"
    return [*advice, " ".join([f"{cost} {MUCH - 1:.0%} or more.", *remedies])]
