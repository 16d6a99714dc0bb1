"""Draw a survey's sample from a known population, with silent and closed units."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from industrial_sae.errors import Fault, InputError
from industrial_sae.eustat.survey_estimator import survey_columns
from industrial_sae.inputs.auxiliary.previous import earlier_rows
from industrial_sae.inputs.encode import Encoded, encode
from industrial_sae.inputs.population import Population
from industrial_sae.inputs.survey.status import sampling_frame
from industrial_sae.notes import Notes
from industrial_sae.planning import drawing
from industrial_sae.planning.result import Plan
from industrial_sae.settings.yearly import EvaluateSettings
from industrial_sae.support.types import Flags, Integers
from industrial_sae.survey.arrays import Sample, summed
from industrial_sae.survey.design import Design, design_of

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
