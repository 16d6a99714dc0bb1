"""What must hold in every run: its controls, its sums, and the declared identities and ratios."""

from collections.abc import Iterator

import numpy as np
import polars as pl

from industrial_sae.inputs.formulas.completing import completed, controls_by_pair, open_answers
from industrial_sae.inputs.formulas.parsing import identity_signs, ratio_parts
from industrial_sae.inputs.formulas.parts import shares_among, wholes_of
from industrial_sae.inputs.survey.status import ENTERPRISE, SHARED_FOR
from industrial_sae.review.audit.shares import (
    CONTROL,
    calibration_shares,
    relative_shares,
    sparing_shift,
)
from industrial_sae.review.audit.warnings import findings, number
from industrial_sae.runs.record import (
    RunRecord,
    assigned_values,
    exact_variables,
    is_assisted,
    signs,
    spares_answers,
    tied_variables,
)
from industrial_sae.runs.views import KEYS, robust_error, robust_interval
from industrial_sae.support.types import Floats
from industrial_sae.survey.names import ALL

# Rounding in sums of doubles, relative to the size of what was summed.
ROUNDING = 1e-10
ADDITIVE = ("units", "sampled", "employment", "observed", "model_total", "total")


def apart(stored: pl.Expr, expected: pl.Expr, allowed: pl.Expr) -> pl.Expr:
    """Mark the values that differ by more than is allowed, or are missing or not finite."""
    gap = (stored - expected).abs()
    return ~(gap.is_finite() & (gap <= allowed)).fill_null(False)


def sector_totals(run: RunRecord) -> pl.DataFrame:
    """Sum each sector and province's districts, and give the control that they should meet."""
    sectors = run.inputs.sectors.select(subclass="nace", sector=run.calibrate_by)
    cells = run.estimates.filter(activity_level="subclass", area_level="district")
    magnitude = (
        cells.join(sectors, left_on="activity", right_on="subclass")
        .group_by(CONTROL)
        .agg(magnitude=(pl.col("total").abs() + pl.col("model_total").abs()).sum())
    )
    of_survey = (
        run.survey.join(sectors, on="subclass").group_by(CONTROL).agg(own=pl.col("total").sum())
    )
    assigned = assigned_values(run).join(sectors, on="subclass")
    assigned = assigned.group_by(CONTROL).agg(assigned_units=pl.len(), assigned=pl.sum("value"))
    given = run.inputs.controls
    if given is None:
        given = of_survey.clear().rename({"own": "total"})
    otherwise = (
        pl.when(is_assisted(run))
        .then("assisted")
        .when(spares_answers(run))
        .then("model_total")
        # The survey's own controls are balanced too, which the check of identities covers.
        .when(pl.col("variable").is_in(tied_variables(run)))
        .then("listed")
        .when(pl.col("units") == pl.col("sampled") + pl.col("assigned_units").fill_null(0))
        .then(pl.col("observed") + pl.col("assigned").fill_null(0))
        .otherwise("own")
    )
    return (
        run.estimates.filter(activity_level=run.calibrate_by, area_level="district")
        .group_by("variable", pl.col("activity").alias("sector"), "province")
        .agg(pl.col(ADDITIVE).sum())
        .join(magnitude, on=CONTROL, how="left")
        .join(of_survey, on=CONTROL, how="left")
        .join(assigned, on=CONTROL, how="left")
        .join(run.calibration.select(*CONTROL, listed="control"), on=CONTROL, how="left")
        .join(run.province_totals.select(*CONTROL, assisted="total"), on=CONTROL, how="left")
        .join(given.rename({"total": "given"}), on=CONTROL, how="full", coalesce=True)
        .with_columns(
            control=pl.coalesce("given", otherwise),
            activity="sector",
            area="province",
        )
    )


def with_a_control(run: RunRecord, totals: pl.DataFrame) -> pl.DataFrame:
    """Return those of the ``sector_totals`` that are calibrated."""
    return totals.filter(pl.col("given").is_not_null() | is_assisted(run) | ~spares_answers(run))


def missed_controls(check: str, totals: pl.DataFrame, rounding: pl.Expr) -> pl.DataFrame:
    """Find the controls that the districts do not add up to, beyond rounding."""
    total, control = pl.col("total"), pl.col("control")
    allowed = rounding + ROUNDING * (pl.col("magnitude") + control.abs())
    message = pl.format(
        "the districts add up to {}, and the control is {}", number(total, 12), number(control, 12)
    )
    missed = totals.filter(apart(total, control, allowed))
    return findings(check, missed, message, ((total - control) / control).abs())


def calibration_table_differs(run: RunRecord, totals: pl.DataFrame) -> pl.DataFrame:
    """Find the rows of the stored calibration that disagree with the stored estimates."""
    both = with_a_control(run, totals).join(
        run.calibration, on=CONTROL, how="full", coalesce=True, suffix="_listed"
    )
    allowed = ROUNDING * (pl.col("magnitude") + pl.col("control").abs())
    listed = pl.col("control_listed")
    ratio = pl.col("factor") * pl.col("model_total_listed")
    wrong = both.filter(
        apart(listed, pl.col("control"), allowed)
        | apart(pl.col("model_total_listed"), pl.col("model_total"), allowed)
        | apart(ratio.fill_null(listed), listed, allowed)
    )
    message = pl.format(
        "it has model total {}, control {} and factor {}; the run gives {} and {}",
        *map(number, ("model_total_listed", "control_listed", "factor", "model_total", "control")),
    )
    return findings("calibration_table", wrong, message, pl.lit(None))


def broken_rule(run: RunRecord, totals: pl.DataFrame) -> pl.DataFrame:
    """Find the cells whose total is not what the calibration rule gives."""
    gap = pl.col("control") - pl.col("model_total")
    if run.settings.calibration == "none":
        gap = pl.lit(0.0)
    gaps = totals.select(*CONTROL, "magnitude", "given", gap=gap)
    shift = sparing_shift(run) * (pl.col("given").is_not_null() | is_assisted(run))
    if run.settings.calibration == "relative":
        cells = relative_shares(run).join(gaps, on=CONTROL)
    else:
        cells = calibration_shares(run).join(gaps, on=CONTROL)
        shift = pl.when(spares_answers(run)).then(shift).otherwise(pl.col("gap") * pl.col("share"))
    moved = [*tied_variables(run), *wholes_of(run.settings, run.variables)]
    expected = pl.col("model_total") + shift + pl.col("balancing") * pl.col("variable").is_in(moved)
    wrong = cells.filter(apart(pl.col("total"), expected, ROUNDING * pl.col("magnitude")))
    message = pl.format(
        f"the total is {{}}, and the rule '{run.settings.calibration}' gives {{}}",
        number("total", 12),
        number(expected, 12),
    )
    rows = wrong.with_columns(activity="subclass", area="district")
    return findings("rule", rows, message, (pl.col("total") - expected).abs())


def impossible_counts(run: RunRecord) -> pl.DataFrame:
    """Find the counts whose total or interval the answers rule out.

    A count lies between the answers of yes, and those plus all the unobserved units.
    """
    least, slack = pl.col("observed"), ROUNDING * pl.col("units")
    most = least + pl.col("units") - pl.col("sampled")
    is_within = pl.col("total", "lower", "upper").is_between(least - slack, most + slack)
    counts = run.estimates.filter(pl.col("variable").is_in(list(run.settings.counts)))
    message = pl.format(
        "it is {} ({} to {}), and the answers allow {} to {}",
        *map(number, (pl.col("total"), pl.col("lower"), pl.col("upper"), least, most)),
    )
    return findings("count", counts.filter(~pl.all_horizontal(is_within)), message, pl.lit(None))


def unshared_answers(run: RunRecord) -> Iterator[pl.DataFrame]:
    """Find the enterprises' answers that their establishments' values do not add up to."""
    sample, wholes = run.inputs.sample, run.inputs.by_enterprise
    for name in run.variables:
        if wholes is None or name not in wholes or SHARED_FOR + name not in sample:
            continue
        value, share = pl.col(name), pl.col(SHARED_FOR + name)
        sums = sample.filter(~pl.col("closed") if "closed" in sample else True)
        sums = sums.group_by(id=ENTERPRISE).agg(
            total=value.sum(),
            size=value.abs().sum(),
            is_whole=(share.struct.field("outside").max() == 0)
            & (value * share.is_not_null() != 0).any(),
        )
        sums = sums.filter("is_whole").join(wholes.select("id", answer=value).drop_nulls(), on="id")
        total, answer = pl.col("total"), pl.col("answer")
        wrong = sums.filter(apart(total, answer, ROUNDING * pl.col("size")))
        message = pl.format(
            "{} answered {}, and its establishments have {}",
            "id",
            number(answer, 12),
            number(total, 12),
        )
        wrong = wrong.with_columns(variable=pl.lit(name), activity=pl.lit(ALL), area=pl.lit(ALL))
        yield findings("shares", wrong, message, (total - answer).abs())


def unequal_sums(run: RunRecord) -> Iterator[pl.DataFrame]:
    """Find the totals that are not the sum of their areas or of their activities."""
    rows = run.estimates.select(*KEYS, "province", *ADDITIVE)
    cells = rows.filter(activity_level="subclass", area_level="district")
    # Parts of both signs leave rounding that is large beside their sum.
    scale = cells.group_by("variable").agg(pl.col(ADDITIVE).abs().sum().name.suffix("_scale"))

    def compare(check: str, parts: pl.DataFrame, wholes: pl.DataFrame) -> Iterator[pl.DataFrame]:
        sums = parts.group_by(KEYS).agg(
            pl.col(ADDITIVE).sum().name.suffix("_sum"),
            pl.col(ADDITIVE).abs().sum().name.suffix("_size"),
        )
        both = wholes.join(sums, on=KEYS, how="full", coalesce=True)
        both = both.join(scale, on="variable", how="left")
        for name in ADDITIVE:
            stored, summed = pl.col(name), pl.col(f"{name}_sum")
            allowed = ROUNDING * pl.col(f"{name}_size") + 1e-14 * pl.col(f"{name}_scale")
            message = pl.format(
                f"{name} is {{}}, and its parts add up to {{}}",
                number(stored, 12),
                number(summed, 12),
            )
            wrong = both.filter(apart(stored, summed, allowed))
            yield findings(check, wrong, message, (stored - summed).abs())

    for part, whole, area in (
        ("district", "province", "province"),
        ("province", "region", pl.lit(ALL)),
    ):
        parts = rows.filter(area_level=part).with_columns(area_level=pl.lit(whole), area=area)
        yield from compare("sum_of_areas", parts, rows.filter(area_level=whole))
    subclasses, sectors = rows.filter(activity_level="subclass"), run.inputs.sectors
    for level in (*sectors.columns[1:], ALL):
        activity = pl.lit(ALL)
        if level != ALL:
            activity = pl.col("activity").replace_strict(
                sectors["nace"], sectors[level], default=None
            )
        parts = subclasses.with_columns(activity_level=pl.lit(level), activity=activity)
        yield from compare("sum_of_activities", parts, rows.filter(activity_level=level))


def wrong_errors(run: RunRecord) -> pl.DataFrame:
    """Find the errors and intervals that do not follow from their own parts."""
    total, model, rmse = pl.col("total"), pl.col("model_total"), pl.col("rmse")
    expected = (pl.col("model_rmse") ** 2 + (total - model) ** 2).sqrt()
    is_exact = pl.col("variable").is_in(exact_variables(run))
    expected = pl.when(is_exact).then("robust_rmse").otherwise(expected)
    allowed = ROUNDING * (total.abs() + model.abs() + rmse)
    wrong = run.estimates.filter(
        apart(rmse, expected, allowed)
        | apart((pl.col("cv") * total.abs()).fill_null(rmse), rmse, allowed)
    )
    message = pl.format(
        "rmse is {} and cv {}; the model's error and the shift give an rmse of {}",
        *map(number, (rmse, pl.col("cv"), expected)),
    )
    return pl.concat([findings("errors", wrong, message, (rmse - expected).abs()), _intervals(run)])


def _intervals(run: RunRecord) -> pl.DataFrame:
    total, reference, robust = pl.col("total"), pl.col("reference_total"), pl.col("robust_rmse")
    expected, (lower, upper) = robust_error(), robust_interval(signs(run))
    # A control of zero cancels the model's total, and leaves its rounding.
    allowed = ROUNDING * (total.abs() + pl.col("model_total").abs() + reference.abs() + robust)
    wrong = run.estimates.filter(
        apart(robust, expected, allowed)
        | apart(pl.col("lower"), lower, allowed)
        | apart(pl.col("upper"), upper, allowed)
    )
    message = pl.format(
        "robust_rmse is {} and the interval {} to {}; the reference gives {}, and {} to {}",
        *map(number, (robust, pl.col("lower"), pl.col("upper"), expected, lower, upper)),
    )
    return findings("errors", wrong, message, (robust - expected).abs())


SOLVED = 1e-8  # of the figures of a sector and province


def broken_identities(run: RunRecord) -> Iterator[pl.DataFrame]:
    """Find the cells that break a declared identity. Other totals are checked to be their sums."""
    variables, signs = run.variables, identity_signs(run.settings.identities, run.variables)
    if not len(signs):
        return
    cells = (
        run.estimates.filter(activity_level="subclass", area_level="district")
        .join(run.inputs.sectors.select(activity="nace", sector=run.calibrate_by), on="activity")
        .select("variable", "activity", "area", "sector", "province", "total")
    )
    place = ["sector", "province"]
    answers = _of_answers(run, signs)
    controls = _of_controls(run, signs)
    for at, text in enumerate(run.settings.identities):
        sign = pl.col("variable").replace_strict(variables, signs[at].tolist())
        rows = (
            cells.group_by("activity", "area", *place)
            .agg(gap=(sign * pl.col("total")).sum(), size=(sign * pl.col("total")).abs().sum())
            .join(answers, on=["activity", "area"], how="left")
            .join(controls, on=place, how="left")
            .fill_null(0)
        )
        rounding = pl.col("answers") + (
            pl.col("answers").sum().over(place) + pl.col("controls")
        ) * (run.settings.calibration != "none")
        allowed = rounding + SOLVED * pl.col("size").sum().over(place)
        message = pl.format("'{}' is off by {}", pl.lit(text), number(pl.col("gap").abs()))
        yield findings(
            "identity",
            rows.filter(apart(pl.col("gap"), pl.lit(0), allowed)),
            message,
            pl.col("gap").abs(),
        )


def _of_answers(run: RunRecord, signs: Floats) -> pl.DataFrame:
    """Return what rounding leaves of the identities in each cell's answers."""
    sample = run.inputs.sample
    gap = np.abs(completed(signs, open_answers(sample, run.variables)).gap).sum(axis=0)
    rows = sample.select(activity="nace", area="district").cast(pl.String).with_columns(answers=gap)
    return rows.group_by("activity", "area").sum()


def _of_controls(run: RunRecord, signs: Floats) -> pl.DataFrame:
    """Return what rounding leaves of the identities in given controls, by sector and province."""
    pairs = run.calibration.select("sector", "province").unique()
    given = controls_by_pair(
        run.calibration.filter(source="given").rename({"control": "total"}), pairs, run.variables
    )
    return pairs.with_columns(controls=np.abs(completed(signs, given).gap).sum(axis=0))


def wrong_ratios(run: RunRecord) -> Iterator[pl.DataFrame]:
    """Find the ratios that are not the quotient of their stored totals."""
    ratios = ratio_parts(run.settings.ratios, run.variables)
    shares = shares_among(ratios, run.settings, run.inputs.sample)
    for name, parts in ratios.items():
        rows = run.ratios.filter(variable=name)
        for side, part in zip(("top", "bottom"), parts, strict=True):
            is_estimated = part in run.variables  # else it is a column: employment or units
            of_part = run.estimates.filter(variable=part if is_estimated else run.variables[0])
            value = pl.col("total" if is_estimated else part).alias(side)
            rows = rows.join(of_part.select(*KEYS[1:], value), on=KEYS[1:], how="left")
        expected = (pl.col("top") / pl.col("bottom")).clip(None, 1 if name in shares else None)
        wrong = rows.filter(
            pl.col("bottom").ne_missing(0),
            apart(pl.col("estimate"), expected, SOLVED * expected.abs()),
        )
        message = pl.format("it is {}, and its parts give {}", number("estimate"), number(expected))
        yield findings("ratio", wrong, message, (pl.col("estimate") - expected).abs())
