"""Draw the survey's sample from a known population many times, and score each estimator."""

from collections import defaultdict
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Unpack

import numpy as np
import polars as pl

from industrial_sae.display.text import Page, Printable, percent, tracked
from industrial_sae.inputs.encode import encode_covariates
from industrial_sae.inputs.formulas.parsing import EMPLOYMENT, UNITS, ratio_parts
from industrial_sae.inputs.formulas.parts import shares_among
from industrial_sae.inputs.population import read_population
from industrial_sae.models.auxiliary import needs_chances
from industrial_sae.planning.result import PlanSource, opened_plan
from industrial_sae.reading.table import Source
from industrial_sae.runs.previous import with_previous
from industrial_sae.runs.record import RunSource
from industrial_sae.settings.base import validated
from industrial_sae.settings.keywords import EvaluateKeywords
from industrial_sae.settings.signatures import lists_settings
from industrial_sae.settings.yearly import EvaluateSettings
from industrial_sae.simulation.outcomes import (
    PLAN,
    Sampler,
    as_recommended,
    outcomes,
    with_plan,
    with_ratios,
    with_true_controls,
)
from industrial_sae.support.arrays import divide, sum_by
from industrial_sae.support.types import Flags, Floats
from industrial_sae.survey.arrays import Survey
from industrial_sae.survey.layout import AREA_LEVELS, DISTRICT, Domains
from industrial_sae.survey.names import ALL, NORMAL_95, SMALL
from industrial_sae.totals.intervals import Figures

ROUNDING = 1e-9
MISS = 2 / 0.05  # what the interval score charges for the distance to a truth outside


class Score:
    """A score adds up one estimator's errors over the draws, for one variable or ratio."""

    def __init__(self, truth: Floats) -> None:
        self._truth, self._draws = truth, 0
        self._error, self._square, self._score = np.zeros((3, len(truth)))
        self._stated, self._covered = np.zeros(
            (2, 2, len(truth))
        )  # the estimator's own, then robust

    def add(self, figures: Figures, rmse: Floats) -> None:
        """Add one draw's errors, stated errors, coverage and interval score.

        A ratio's empty interval claims nothing, so it cannot miss; its score is unknown.
        """
        total, margin = figures.estimate, NORMAL_95 * rmse
        lower = np.stack([total - margin, figures.lower])
        upper = np.stack([total + margin, figures.upper])
        miss = np.fmax(np.maximum(lower - self._truth, self._truth - upper), 0)
        self._draws += 1
        self._error += total - self._truth
        self._square += (total - self._truth) ** 2
        self._stated += np.stack([rmse, figures.robust_rmse]) ** 2
        self._covered += miss <= ROUNDING * np.abs(self._truth)
        self._score += (upper - lower + MISS * miss)[1]

    def summary(self, rows: Flags) -> dict[str, Any]:
        """Return the bias, RMSE, coverage and interval score over the totals marked in ``rows``."""
        rows = rows & np.isfinite(self._error)
        if not rows.any():
            return {"totals": 0}
        size = np.abs(self._truth[rows])
        true_rmse = np.sqrt(self._square[rows] / self._draws)
        bias, score = self._error[rows] / self._draws / size, self._score[rows] / self._draws / size
        figures = {
            "totals": len(size),
            "relative_bias": bias.mean(),
            "absolute_relative_bias": np.abs(bias).mean(),
            "relative_rmse": (true_rmse / size).mean(),
            "median_relative_rmse": np.median(true_rmse / size),
            "interval_score": score.mean(),
            "median_interval_score": np.median(score),
        }
        wrong = true_rmse > ROUNDING * size
        for kind, prefix in enumerate(("", "robust_")):
            stated = np.sqrt(self._stated[kind, rows] / self._draws)
            known = not np.isnan(stated).any()
            coverage = self._covered[kind, rows].mean() / self._draws
            ratio = np.median(stated[wrong] / true_rmse[wrong]) if known and wrong.any() else None
            figures[f"{prefix}coverage"] = coverage if known else None
            figures[f"{prefix}stated_over_true"] = ratio
        return figures


DRAWN_CONTROLS = {
    "survey": "the Eustat method's survey estimates",
    "weighted": "the sample's weighted sums",
    "assisted": "the assisted estimates",
    "exact": "the true totals",
}
SECTOR_BY_DISTRICT = "sector by district"
FIGURES = (
    *("relative_bias", "absolute_relative_bias", "relative_rmse", "median_relative_rmse"),
    *("coverage", "stated_over_true", "robust_coverage", "robust_stated_over_true"),
    *("interval_score", "median_interval_score"),
)
COLUMNS = {
    **dict.fromkeys(("variable", "level", "estimator"), pl.String),
    "calibrated": pl.Boolean,
    "totals": pl.Int64,
    **dict.fromkeys(FIGURES, pl.Float64),
}


@dataclass(frozen=True, repr=False, eq=False)
class Evaluation(Printable):
    """An evaluation holds how each estimator did over the repeated samples.

    ``table`` has a row for each variable, level and estimator, calibrated or not.
    """

    table: pl.DataFrame
    notes: pl.DataFrame
    design: str

    def page(self) -> Page:
        """Return the estimators' scores by variable and level, as text for the terminal."""
        page = Page(self.design)
        for (variable, level), rows in self.table.group_by(
            "variable", "level", maintain_order=True
        ):
            page.heading(f"{variable}, {level} ({rows['totals'][0]:,})")
            page.table(
                [
                    *("estimator", "bias", "RMSE", "median RMSE"),
                    *("coverage", "stated/true", "robust coverage", "robust/true", "score"),
                ],
                (_line(row) for row in rows.iter_rows(named=True)),
            )
        page.say(
            "\nBias and RMSE are relative, and averaged over the totals. Coverage is that of 95%"
            " intervals;\nstated/true is the median total's stated error over its true error.\n"
            "The score is the robust interval's width plus 40 times any miss, over the true total."
        )
        return page


def _line(row: dict[str, Any]) -> list[str]:
    line = [row["estimator"] + ", calibrated" * row["calibrated"]]
    line += [percent(row[n]) for n in ("relative_bias", "relative_rmse", "median_relative_rmse")]
    for prefix in ("", "robust_"):
        ratio = row[f"{prefix}stated_over_true"]
        line += [percent(row[f"{prefix}coverage"]), "" if ratio is None else f"{ratio:.2f}"]
    return [*line, percent(row["interval_score"])]


@lists_settings(EvaluateSettings)
def evaluate(
    population: Source,
    sectors: "Source | None" = None,
    register: "Source | None" = None,
    *,
    previous: RunSource | None = None,
    plan: PlanSource | None = None,
    **settings: Unpack[EvaluateKeywords],
) -> Evaluation:
    """Measure how well each estimator and stated error does on a population with known values.

    ``population`` is a directory with a column for each variable. ``sectors`` groups the
    activities, and ``register`` has covariates, as in ``estimate``. The samples are drawn by
    ``fraction``, by ``probability``, or by a ``plan`` or its folder. Each is drawn afresh, whatever
    a ``previous`` run held.

    >>> import industrial_sae as sae
    >>> study = sae.evaluate(sae.synthetic_survey(600).population, draws=5, variables="net_sales")
    >>> study.table.filter(level="district", calibrated=True)["estimator"].to_list()
    ['direct', 'survey', 'ratio', 'standard', 'pooled']
    """
    asked = _with_drawn_controls(validated(EvaluateSettings, settings))
    known = read_population(population, sectors, register, asked)
    if plan is not None:
        known, asked = with_plan(known, asked, opened_plan(plan))
    settled, sampler = known.settings, Sampler(known, asked)
    census, domains = sampler.census.survey, sampler.census.survey.layout.domains
    true_cells = sum_by(census.sample.cell, sampler.values, census.layout.cells)
    truth = domains.add_up(true_cells)

    # The preset has its own size measure, and its own view of the previous period.
    listings = []
    for preset in (settled.model_copy(update={"estimator": "standard"}), as_recommended(settled)):
        inputs = with_previous(known.inputs, preset, previous)
        listings.append(encode_covariates(inputs, sampler.census, preset))
    ratios = ratio_parts(settled.ratios, census.variables)
    shares = shares_among(ratios, settled, known.inputs.sample)
    exact = {EMPLOYMENT: census.directory.employment, UNITS: census.directory.units.sum(axis=0)}
    exact = {name: domains.add_up(by_cell) for name, by_cell in exact.items()}
    true = dict(zip(census.variables, truth, strict=True))
    totals = exact | true
    true |= {name: divide(totals[top], totals[bottom]) for name, (top, bottom) in ratios.items()}
    scores: dict[str, dict[tuple[str, bool], Score]] = {
        name: defaultdict(partial(Score, true_values)) for name, true_values in true.items()
    }
    for draw in tracked(range(asked.draws), "Drawing samples", asked.draws):
        drawn = sampler.draw(draw)
        survey, units, sampled = drawn.encoded
        if asked.drawn_controls == "exact":
            survey = with_true_controls(survey, true_cells)
        pairs = [(survey, survey)]
        if settled.covariates or previous or needs_chances(survey, settled):
            plain, best = (replace(listed, units=units, sampled=sampled) for listed in listings)
            pairs = [(plain.sized(survey, at), best.sized(survey, at)) for at in range(len(truth))]
        for estimator, calibrated, parts in outcomes(pairs, drawn, settled, asked.drawn_controls):
            for name, outcome in with_ratios(parts, ratios, shares, exact).items():
                scores[name][estimator, calibrated].add(*outcome)

    rows = [
        {"variable": name, "level": level, "estimator": estimator, "calibrated": calibrated}
        | score.summary(scored)
        for name, by_estimator in scores.items()
        for level, members in _levels(census, domains).items()
        if (scored := members & (true[name] != 0)).any()
        for (estimator, calibrated), score in by_estimator.items()
    ]
    design = _described(asked, sampler.chance, census.sample.large)
    return Evaluation(pl.DataFrame(rows, schema=COLUMNS).fill_nan(None), inputs.notes, design)


def _with_drawn_controls(asked: EvaluateSettings) -> EvaluateSettings:
    """Settle how the controls are drawn, which a run's two settings for controls imply too."""
    implied = "exact" if asked.exact_controls else "assisted" if asked.is_assisted else None
    way = asked.drawn_controls or implied
    update = {"drawn_controls": way, "exact_controls": way == "exact", "survey_estimator": "ratio"}
    return asked.model_copy(update=update)


def _levels(census: Survey, domains: Domains) -> dict[str, Flags]:
    """Mark the totals to score at each level.

    One with no small unit is left out, since it is always right and would flatter.
    """
    names = list(domains.activity_levels)
    estimated = domains.add_up(census.directory.units[SMALL]) > 0
    whole = estimated & (domains.activity_level == names.index(ALL))
    sector = estimated & (domains.activity_level == names.index(census.calibrate_by))
    levels = {name: whole & (domains.area_level == at) for at, name in enumerate(AREA_LEVELS)}
    return levels | {SECTOR_BY_DISTRICT: sector & (domains.area_level == DISTRICT)}


def _described(asked: EvaluateSettings, chance: Floats, large: Flags) -> str:
    """Describe in sentences how the samples are drawn."""
    of_large = (
        f"all {large.sum():,}" if (chance[large] == 1).all() else f"{chance[large].sum():,.0f}"
    )
    sentences = [
        f"{asked.draws:,} samples from {len(chance):,} units:"
        f" {of_large} large ones, and {chance[~large].sum():,.0f} small ones."
    ]
    if asked.probability == PLAN:
        sentences.append("Each is drawn as in the plan.")
    elif asked.probability:
        sentences.append(f"Each is drawn with its chance in '{asked.probability}'.")
    if asked.non_response:
        sentences.append(f"A large one fails to answer with a chance of {asked.non_response:.0%}.")
    if silence := asked.small_non_response:
        words = (
            f"its chance in '{silence}'"
            if isinstance(silence, str)
            else f"a chance of {silence:.0%}"
        )
        sentences.append(f"A small one fails to answer with {words}.")
    if asked.closures:
        sentences.append(f"Of the small ones, {asked.closures:.0%} have closed.")
    if asked.drawn_controls:
        sentences.append(f"The controls are {DRAWN_CONTROLS[asked.drawn_controls]}.")
    return " ".join(sentences)
