"""The declared identities and ratios, checked on the stored totals."""

from collections.abc import Iterator

import numpy as np
import polars as pl

from industrial_sae.inputs.formulas.completing import completed, controls_by_pair, open_answers
from industrial_sae.inputs.formulas.parsing import identity_signs, ratio_parts
from industrial_sae.inputs.formulas.parts import shares_among
from industrial_sae.review.audit.failures import apart
from industrial_sae.review.audit.findings import findings, number
from industrial_sae.runs.record import RunRecord
from industrial_sae.runs.views import KEYS
from industrial_sae.support.types import Floats

SOLVED = 1e-8  # of the figures of a sector and province


def broken_identities(run: RunRecord) -> Iterator[pl.DataFrame]:
    """In the cells; the other totals are checked to be their sums."""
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
    """What rounding leaves in each cell's answers."""
    sample = run.inputs.sample
    gap = np.abs(completed(signs, open_answers(sample, run.variables)).gap).sum(axis=0)
    rows = sample.select(activity="nace", area="district").cast(pl.String).with_columns(answers=gap)
    return rows.group_by("activity", "area").sum()


def _of_controls(run: RunRecord, signs: Floats) -> pl.DataFrame:
    pairs = run.calibration.select("sector", "province").unique()
    given = controls_by_pair(
        run.calibration.filter(source="given").rename({"control": "total"}), pairs, run.variables
    )
    return pairs.with_columns(controls=np.abs(completed(signs, given).gap).sum(axis=0))


def wrong_ratios(run: RunRecord) -> Iterator[pl.DataFrame]:
    """The ratios that are not the quotient of their stored totals."""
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
