"""Draw a sample from a known population, and give each estimator's figures for it."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from industrial_sae.errors import Fault, InputError
from industrial_sae.eustat.bootstrap import bootstrap_mse
from industrial_sae.eustat.estimator import EustatEstimator
from industrial_sae.eustat.survey_estimator import survey_columns, survey_estimate
from industrial_sae.inputs.auxiliary.previous import earlier_rows
from industrial_sae.inputs.encode import Encoded, encode
from industrial_sae.inputs.formulas.parsing import identity_signs
from industrial_sae.inputs.formulas.parts import wholes_of
from industrial_sae.inputs.population import Population
from industrial_sae.inputs.survey.status import sampling_frame
from industrial_sae.models.choosing import choose_estimator
from industrial_sae.models.credibility_estimator import CredibilityEstimator, fit_credibility
from industrial_sae.notes import Notes
from industrial_sae.pipeline import estimate_survey, fit_eustat
from industrial_sae.planning import drawing
from industrial_sae.planning.result import Plan
from industrial_sae.settings.yearly import ONE_FIT, PRESETS, EvaluateSettings, Settings
from industrial_sae.support.arrays import divide, sum_by
from industrial_sae.support.types import Flags, Floats, Integers
from industrial_sae.survey.arrays import Sample, Survey, summed
from industrial_sae.survey.design import Design, design_of
from industrial_sae.survey.estimator import Estimator
from industrial_sae.survey.layout import DISTRICT
from industrial_sae.survey.names import LARGE, SMALL, SPARING_RULES
from industrial_sae.survey.predictor import prasad_rao_mse
from industrial_sae.totals.assisted import assisted_totals
from industrial_sae.totals.calibration import (
    Controls,
    Totals,
    calibrate,
    columns_of,
    survey_controls,
)
from industrial_sae.totals.direct import Clusters, direct_variance
from industrial_sae.totals.estimation import model_totals, province_controls, row_estimates
from industrial_sae.totals.exact_controls import exact_controls
from industrial_sae.totals.identities import with_identities, within_wholes
from industrial_sae.totals.intervals import Figures
from industrial_sae.totals.ratios import ratios_among

PLAN = ":plan"  # in the place of a column of chances


class Draw(NamedTuple):
    """A draw is one sample, as the estimators receive it."""

    encoded: Encoded
    design: Design  # with the true weights, for the direct estimator
    stratum: Integers  # [n] for its variance


class Sampler:
    """A sampler draws repeated samples from one known population.

    Its arrays are in the order of the census's sample.
    """

    def __init__(self, population: Population, asked: EvaluateSettings) -> None:
        self.census = encode(population.inputs, population.settings)
        self._frame = sampling_frame(population.inputs.directory, population.settings)[0]
        survey, row = self.census.survey, self.census.sampled
        self._asked, self._large = asked, survey.sample.large
        silence = asked.small_non_response
        self._silence = population.chances[silence][row] if isinstance(silence, str) else silence
        # Closures are drawn once, so that every sample has the same truth.
        self._closed = (
            np.random.default_rng(asked.seed).random(len(row)) < asked.closures * ~self._large
        )
        self.values = np.where(self._closed, 0.0, survey.sample.values)
        if asked.probability:
            self.chance = population.chances[asked.probability][row]
            self._stratum = survey.layout.division[survey.sample_subclass]
        else:
            self._stratum = survey_columns(survey.layout)[1][survey.sample.cell]
            size = np.maximum(np.bincount(self._stratum, ~self._large), 1)[self._stratum]
            self._taken = np.clip(np.round(asked.fraction * size), 1, size)
            self.chance = np.where(self._large, 1, self._taken / size)
        if self.chance[~self._large].sum().round(9) < 2 <= np.count_nonzero(~self._large):
            problem = "would select fewer than two small units"
            raise InputError(
                Fault(asked.probability or "fraction", problem, "Give higher chances.")
            )

    def draw(self, number: int) -> Draw:
        """Draw one sample, which is the same for the same seed and number."""
        asked, large = self._asked, self._large
        rng = np.random.default_rng([asked.seed, number])
        if asked.probability == PLAN:
            groupings = self._stratum, self.census.survey.sample_district
            selected = drawing.drawn(self.chance, rng.random(len(large)), groupings, rng.random(2))
        else:
            selected = self._systematic(rng) if asked.probability else self._stratified(rng)
        selected[large] &= rng.random(large.sum()) >= asked.non_response
        silent = (rng.random(len(large)) < self._silence) & ~large & ~self._closed
        drawn = np.flatnonzero(selected)
        values = np.where(silent, np.nan, self.values).take(drawn, axis=1)
        weight, closed, rows = (
            1 / self.chance[drawn],
            self._closed[drawn],
            self.census.sampled[drawn],
        )
        true_design = design_of(self._frame, rows, weight, ~silent[drawn], closed)
        # An even sample comes without weights, as Eustat's does.
        given = weight if asked.probability else None
        design, selection = (
            true_design
            if asked.probability
            else design_of(self._frame, rows, None, ~silent[drawn], closed)
        )

        survey, units = self.census.survey, self.census.units._replace(selection=selection)
        directory, entry = summed(units, survey.layout.cells, survey.directory.largest_small, rows)
        sample = Sample.of(
            units.take(rows), entry, given, values, np.tile(closed, (len(values), 1))
        )
        survey = replace(survey, directory=directory, sample=sample, design=design)
        stratum = self._stratum[drawn]
        if asked.probability:
            stratum = stratum * (design.response_group.max() + 1) + design.response_group
        stratum = np.where(large[drawn], stratum.max() + 1, stratum)
        return Draw(Encoded(survey, units, rows), true_design[0], stratum)

    def _stratified(self, rng: np.random.Generator) -> Flags:
        """Select all large units, and a simple random sample in each subclass and province."""
        small = np.flatnonzero(~self._large)
        stratum = self._stratum[small]
        order = np.argsort(stratum + rng.random(len(small)) / 2)
        rank = np.arange(len(small)) - np.searchsorted(stratum[order], stratum[order])
        selected = self._large.copy()
        selected[small[order]] = rank < self._taken[small[order]]
        return selected

    def _systematic(self, rng: np.random.Generator) -> Flags:
        """Select by Madow's method, from units sorted by division and chance, and else at random.

        Every unit has exactly its chance, and a stratum of equal chances gets its fixed size.
        """
        order = np.lexsort((rng.random(len(self.chance)), self.chance, self._stratum))
        passed = np.floor(np.cumsum(self.chance[order]) + rng.random())
        selected = self.chance == 1
        selected[order] |= np.diff(passed, prepend=0) > 0
        return selected


def with_plan(
    population: Population, asked: EvaluateSettings, plan: Plan
) -> tuple[Population, EvaluateSettings]:
    """Give each unit its chance of selection in the plan.

    A birth gets the median chance, or 1 if it is large.
    """
    if asked.probability:
        raise InputError(Fault("plan", "has its own chances", "Leave out --probability."))
    directory, chances = population.inputs.directory, plan.units["probability"].to_numpy()
    row, notes = (
        earlier_rows(directory["id"], plan.units["id"], as_firms=True),
        Notes(population.inputs.notes),
    )
    if 2 * (births := int((row < 0).sum())) > len(row):
        remedy = f"Write the ids alike in both: it has '{plan.units['id'][0]}'."
        raise InputError(Fault("plan", "is for other establishments than the population's", remedy))
    if births:
        notes.add("not_in_plan", value=births)
    usual = np.where(directory["employment"] >= asked.take_all_from, 1, np.median(chances))
    population = population._replace(
        inputs=replace(population.inputs, notes=notes.table()),
        chances=population.chances | {PLAN: np.where(row >= 0, chances[row], usual)},
    )
    return population, asked.model_copy(update={"probability": PLAN})


def as_recommended(settings: Settings) -> Settings:
    """Return the same settings under the recommended preset."""
    return settings.model_copy(update=PRESETS["recommended"] | ONE_FIT)


class EstimatorFigures(NamedTuple):
    """These are one estimator's figures for a variable or a ratio."""

    figures: Figures
    rmse: Floats  # its own error, which a ratio lacks


def outcomes(
    surveys: list[tuple[Survey, Survey]], drawn: Draw, settings: Settings, way: str | None
) -> Iterator[tuple[str, bool, dict[str, EstimatorFigures]]]:
    """Give the figures by estimator, whether it is calibrated, and variable.

    Each pair of surveys differs only in its size measures; the second is the preset's.
    ``way`` says how controls are drawn, if any are; exact ones come with the surveys.
    """
    # Without controls, a rule that needs them would leave nothing to compare.
    others = settings.calibration
    others = "ratio" if others in SPARING_RULES and not way else others
    best = (settings if settings.preset == "recommended" else as_recommended(settings)).calibration
    best = best if way else "none"
    variables = drawn.encoded.survey.variables
    identities = identity_signs(settings.identities, variables)
    wholes = wholes_of(settings, variables)
    supplied = [_drawn_controls(*pair, drawn, settings, way) for pair in surveys]
    for drafts in zip(*(_drafts(*pair, drawn, settings) for pair in surveys), strict=True):
        name, references = drafts[0].name, [draft.reference for draft in drafts]
        for rule in dict.fromkeys(["none", best if name == "recommended" else others]):
            parts = [
                calibrate(draft.totals, rule, _controls(draft, rule, controls))
                for draft, controls in zip(drafts, supplied, strict=True)
            ]
            exact = list(map(exact_controls, parts, references))
            parts = within_wholes(
                wholes, with_identities(identities, parts, references, rule), rule
            )
            by_variable: dict[str, EstimatorFigures] = {}
            for draft, totals, known in zip(drafts, parts, exact, strict=True):
                rows = row_estimates(totals, draft.mse, draft.reference, known)
                results = map(EstimatorFigures, rows.figures, rows.rmse)
                by_variable.update(zip(totals.survey.variables, results, strict=True))
            yield name, rule != "none", by_variable


def _controls(draft: "Draft", rule: str, drawn: Floats | None) -> Controls:
    """Return the controls to calibrate to: those ``drawn``, or else the survey estimator's."""
    controls = province_controls(draft.totals, draft.reference)[0]
    return controls._replace(
        supplied=survey_controls(draft.totals, rule) if drawn is None else drawn
    )


def _drawn_controls(
    survey: Survey, of_preset: Survey, drawn: Draw, settings: Settings, way: str | None
) -> Floats | None:
    """Estimate the controls that an office would have made from this sample, as [V, column]."""
    if way in (None, "exact") or survey.is_count:
        return None
    whole, columns = drawn.encoded.survey, columns_of(survey.layout, survey.calibrate_by)
    if way == "weighted":
        return columns.add_up(_direct(survey, drawn)[0])
    if way == "assisted":
        return assisted_totals(fit_credibility(of_preset, as_recommended(settings)), columns).total
    by_employment = whole.of_variables(np.flatnonzero(np.isin(whole.variables, survey.variables)))
    eustat = fit_eustat(by_employment, settings.model_copy(update={"estimator": "standard"}))
    controls = survey_estimate(by_employment, eustat.cells, eustat.predicted).controls
    return controls[:, columns.sector, columns.province]


def with_true_controls(survey: Survey, truth: Floats) -> Survey:
    """Give the survey the sums of ``truth[V, C]`` as its controls."""
    columns, controls = columns_of(survey.layout, survey.calibrate_by), survey.controls.copy()
    controls[:, columns.sector, columns.province] = columns.add_up(truth)
    return replace(survey, controls=controls)


def with_ratios(
    variables: dict[str, EstimatorFigures],
    parts: dict[str, tuple[str, str]],
    shares: list[str],
    exact: dict[str, Floats],
) -> dict[str, EstimatorFigures]:
    """Return the variables' figures, and then those of their ratios.

    ``exact`` has the parts of ratios that are known without error.
    """
    totals = {name: Figures.exact(values) for name, values in exact.items()}
    totals |= {name: outcome.figures for name, outcome in variables.items()}
    return variables | {
        name: EstimatorFigures(ratio.figures, np.nan * ratio.figures.estimate)
        for name, ratio in ratios_among(totals, parts, shares).items()
    }


class Draft(NamedTuple):
    """A draft holds one estimator's totals and errors before calibration."""

    name: str
    reference: CredibilityEstimator
    totals: Totals
    mse: Floats


def _drafts(survey: Survey, of_preset: Survey, drawn: Draw, settings: Settings) -> Iterator[Draft]:
    """Fit each estimator to the sample, and yield its totals before calibration."""

    def fitted(name: str, **changes: str) -> tuple[EustatEstimator, Estimator]:
        eustat = fit_eustat(survey, settings.model_copy(update={"estimator": name, **changes}))
        return eustat, choose_estimator(eustat)

    best = estimate_survey(of_preset, as_recommended(settings))
    reference = best.reference if of_preset is survey else fit_credibility(survey, best.settings)
    estimators = {name: fitted(name) for name in ("ratio", "standard")}
    estimators["pooled"] = eustat, pooled = fitted("pooled", **ONE_FIT)
    totals = model_totals(
        eustat.cells, pooled, survey_estimate(survey, eustat.cells, pooled.predicted)
    )
    designed = {"direct": _direct(survey, drawn), "survey": _synthetic(survey, totals, pooled)}
    for name, (total, mse) in designed.items():
        yield Draft(name, reference, replace(totals, predicted=total - totals.cells.kept), mse)
    for name, (eustat, estimator) in estimators.items():
        is_simulated = eustat.settings.mse == "bootstrap"
        mse = bootstrap_mse(eustat) if is_simulated else prasad_rao_mse(estimator.error_terms())
        yield Draft(
            name, reference, replace(totals, predicted=estimator.predicted.sum(axis=1)), mse
        )
    yield Draft("recommended", best.reference, best.totals, best.mse)


def _direct(survey: Survey, drawn: Draw) -> tuple[Floats, Floats]:
    """Return each cell's weighted sum, and every total's variance under stratified sampling."""
    sample, design = survey.sample, drawn.design
    answered = ~np.isnan(sample.values[0])
    of_large = survey.directory.units[LARGE].sum() / max(design.weight[sample.large].sum(), 1)
    weight = np.where(
        sample.large, design.weight * of_large, design.final_weights(answered, answered)
    )[answered]
    cell, z = sample.cell[answered], weight * sample.values[:, answered]
    sums, units = (
        survey.layout.domains.sums.of(cell),
        Clusters(drawn.stratum[answered], (1 - 1 / weight).clip(0)),
    )
    unit, row = np.indices(sums.row.shape)[1].ravel(), sums.row.ravel()
    # A single unit's whole square counts, which errs on the safe side.
    variance = [direct_variance(units, unit, row, terms[unit], np.zeros(sums.rows)) for terms in z]
    return sum_by(cell, z, survey.layout.cells), np.stack(variance)


def _synthetic(survey: Survey, totals: Totals, pooled: Estimator) -> tuple[Floats, Floats]:
    """Spread the small units' part of the survey's province totals by employment.

    The result is each cell's total, and the mean squared error of every total above the districts.
    """
    of_survey, sample, x = totals.of_survey, survey.sample, survey.directory.x[SMALL]
    columns, of_cell = survey_columns(survey.layout)
    large = sum_by(sample.cell, np.where(sample.large, sample.values, 0), survey.layout.cells)
    large += pooled.from_this_period[:, LARGE]
    small = of_survey.total - sum_by(of_cell, large, len(columns))
    rate = divide(small, sum_by(of_cell, x, len(columns)))
    domains, share = survey.layout.domains, np.nan_to_num(of_survey.mse) / np.bincount(of_cell)
    mse = domains.add_up(share[:, of_cell])  # right for sums of whole strata
    mse[:, domains.area_level == DISTRICT] = np.nan
    return large + rate[:, of_cell] * x, mse
