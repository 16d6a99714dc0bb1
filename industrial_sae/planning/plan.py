"""Plan and draw a sample for the districts."""

import hashlib
from dataclasses import replace
from typing import Any, Unpack

import numpy as np
import polars as pl

from industrial_sae.archives.entries import Archive, say
from industrial_sae.archives.runs import for_a_plan
from industrial_sae.diagnostics.ranking import ranked
from industrial_sae.errors import Fault, InputError, counted, listed
from industrial_sae.inputs.auxiliary.covariates import DOUBTED, PER_EMPLOYEE, covariate_names
from industrial_sae.inputs.auxiliary.previous import earlier_rows
from industrial_sae.inputs.survey.counts import yes_no_columns
from industrial_sae.inputs.survey.directory import REQUIRED
from industrial_sae.inputs.survey.enterprise_answers import WHOLE_WEIGHT, owners_of
from industrial_sae.inputs.wording.labels import VARIABLE
from industrial_sae.notes import Notes
from industrial_sae.planning.allocation import (
    FREE,
    AllocationProblem,
    Candidates,
    PublishedFigures,
    best_of_size,
    smallest_reaching,
    weights,
)
from industrial_sae.planning.drawing import drawn, random_numbers, rotated
from industrial_sae.planning.frame import Anticipated, Frame, anticipated, read_frame
from industrial_sae.planning.result import Plan, PlanSource, opened_plan
from industrial_sae.reading.table import Source
from industrial_sae.reading.values.keys import matched_rows
from industrial_sae.runs.names import names_of
from industrial_sae.runs.record import RunRecord, RunSource
from industrial_sae.runs.store.folder import opened
from industrial_sae.settings.base import INPUT_TABLES, validated
from industrial_sae.settings.keywords import PlanKeywords
from industrial_sae.settings.signatures import lists_settings
from industrial_sae.settings.yearly import PlanSettings, Settings
from industrial_sae.support.arrays import divide
from industrial_sae.support.frames import by_variable
from industrial_sae.support.types import Flags, Floats, Integers
from industrial_sae.survey.layout import DISTRICT

OTHER_SIZES = (0.25, 0.5, 0.75, 1.5, 2)  # times the small units' sample, for the curve
MOST_DOUBTED = 20  # more of such values are slips of the register
FEWEST_DRAWN = 100
LOOSEST_TARGET = 0.99  # to advise, since a target must be below 1
DIGITS = 12  # of a chance, so that a machine's rounding decides no draw


@lists_settings(PlanSettings)
def plan(
    directory: Source,
    sample: "Source | None" = None,
    controls: "Source | None" = None,
    sectors: "Source | None" = None,
    register: "Source | None" = None,
    *,
    previous: RunSource | None = None,
    after: PlanSource | None = None,
    labels: "Source | None" = None,
    reason: str | None = None,
    **settings: Unpack[PlanKeywords],
) -> Plan:
    """Draw the best sample of a ``size``, or the smallest giving every district a ``target_cv``.

    ``directory`` and ``register`` are next year's, and ``previous`` is this year's run. Without
    that, the plan learns from a ``sample``, or else goes by the register and employment alone.
    ``sectors`` groups the activities, as in ``estimate``. ``after`` is this year's plan, whose
    sample is kept but for the ``rotation``. ``controls`` and ``labels`` play no part.
    An ``archive`` supplies the run and the last plan, and keeps this one with the ``reason``.

    >>> import industrial_sae as sae
    >>> survey = sae.synthetic_survey(600)
    >>> run = sae.estimate(survey.directory, survey.sample, variables="net_sales")
    >>> len(sae.plan(survey.directory, size=200, previous=run).sample)
    200
    """
    asked = validated(PlanSettings, settings)
    sources = dict(zip(INPUT_TABLES, (directory, sample, controls, sectors, register), strict=True))
    archive = Archive(asked.archive, may_be_new=True) if asked.archive else None
    if archive:
        previous, after = for_a_plan(archive, asked.period, previous, after)
    if asked.rotation and after is None:
        raise InputError(Fault("rotation", "has no sample to renew", "Give --after PLAN too."))
    run = None if previous is None else opened(previous, ())
    frame = read_frame(sources, asked, run)
    result = _planned(frame, asked, run, after)
    if not archive:
        return result
    with archive.held(), archive.adding("plan", asked.period, "plan", reason) as draft:
        result.save(draft.path)
        draft.inputs = dict(frame.inputs.sources)
        draft.facts = {"follows": run and run.settings.period, "size": len(result.sample)}
    say(f"Kept in the archive as {archive.entries[-1]}.")
    return replace(result, folder=archive.entries[-1].path)


def _planned(
    frame: Frame, asked: PlanSettings, run: RunRecord | None, after: PlanSource | None
) -> Plan:
    before = None if after is None else _earlier_units(opened_plan(after), frame)
    # Under the same random numbers, a chance that rested on the unit's own answer would be biased.
    known, notes = anticipated(frame, uses_own_answers=after is None), Notes(frame.inputs.notes)
    figures = PublishedFigures(frame)
    fixed = _fixed_chances(frame, known, notes)
    units = Candidates(figures.cell, np.ascontiguousarray(known.variance.T), known.response, fixed)
    problem = AllocationProblem(
        units, figures.sums, np.abs(figures.add_up(known.value)), asked.floor
    )
    # Gains and losses may cancel, and such a total must not take the whole sample.
    by_size = replace(problem, total=figures.add_up(np.abs(known.value)))
    weight = weights(asked.priorities, known.variables)
    if asked.target_cv:
        chance = _reaching(problem, asked.target_cv, figures, weight, known.variables)
    else:
        size = _checked_size(problem, frame, notes)
        chance = best_of_size(by_size, size, figures.level, weight, _even(problem, size))
    chance = chance.round(DIGITS)

    numbers, selected = _draw(frame, figures, chance, before)
    current, compared_with = _current_design(frame, known, figures, problem, chance, before)
    expected = {"expected_cv": problem.cvs(chance), "current_cv": problem.cvs(current)}
    expected = {name: np.where(problem.total > 0, cvs, np.nan) for name, cvs in expected.items()}
    served = selected * (1 + (0 if before is None else before["served"].to_numpy()))
    table = frame.inputs.directory.select("id").with_columns(
        probability=chance, selected=selected, random_number=numbers, served=served
    )
    is_small = frame.inputs.directory["employment"].to_numpy() < frame.settings.take_all_from
    is_drawn = selected & (chance < 1)
    summary: dict[str, Any] = {
        "large": int((selected & ~is_small).sum()),
        "certain": int((selected & is_small & ~is_drawn).sum()),
        "drawn": int(is_drawn.sum()),
        "floor": float(chance[fixed != 0].min()),
        "renewed": None
        if before is None or not is_drawn.any()
        else float((served[is_drawn] == 1).mean()),
        "compared_with": compared_with,
        "questions": _questions(run.settings, run.variables)
        if run
        else _questions(frame.settings, frame.variables),
        "settings": asked.model_dump(mode="json", exclude_unset=True),
    }
    if run:
        names = names_of(run, language="en")
        summary["labels"] = {name: names.label(VARIABLE, name) for name in known.variables}
    _note_assumptions(notes, frame, chance, summary["renewed"])
    return Plan(
        _field_list(frame, chance, selected),
        table,
        by_variable(known.variables, figures.keys.to_dict() | expected),
        _curve(problem, by_size, figures, weight, chance, known.variables),
        ranked(notes.table()),
        summary,
    )


def _earlier_units(earlier: Plan, frame: Frame) -> pl.DataFrame:
    """Align the earlier plan's units with today's rows.

    A birth had no chance, and has no random number.
    """
    ids = frame.inputs.directory["id"]
    row = earlier_rows(ids, earlier.units["id"], as_firms=True)
    if 2 * (row >= 0).sum() < min(len(ids), len(earlier.units)):
        remedy = f"Write the ids alike in both: it has '{earlier.units['id'][0]}'."
        raise InputError(Fault("after", "is a plan for other establishments", remedy))
    rows = earlier.units.select(pl.all().gather(pl.Series(row).replace(-1, None)))
    return rows.with_columns(pl.col("probability", "served").fill_null(0))


def _fixed_chances(frame: Frame, known: Anticipated, notes: Notes) -> Floats:
    """Return 1 for each unit that is taken for sure, 0 for one left out, and FREE for the rest."""
    directory, settings = frame.inputs.directory, frame.settings
    fixed = np.where(directory["employment"].to_numpy() >= settings.take_all_from, 1, FREE)
    fixed[_doubted_giants(frame.inputs.covariates)] = 1
    fixed[known.closed] = 0
    included, rested = (_rows_of(directory["id"], settings, name) for name in ("include", "rest"))
    if both := directory["id"].gather(np.intersect1d(included, rested)).to_list():
        raise InputError(Fault("rest", "has ids of include too", "Keep each in one.", records=both))
    fixed[included], fixed[rested] = 1, 0
    if not fixed.any():
        if settings.rest:
            raise InputError(Fault("rest", "leaves nobody to ask", "Rest fewer establishments."))
        problem = "has only establishments that the survey found closed"
        raise InputError(Fault("directory", problem, "Give next year's directory."))
    if closed := directory["id"].filter(known.closed & (fixed == 0)).to_list():
        notes.add("closed_in_directory", value=len(closed), ids=closed)
    if settings.rest:
        notes.add("rested", value=len(rested))
        districts = directory["district"].cast(pl.String)
        if left_out := sorted(set(districts) - set(districts.filter(fixed != 0))):
            notes.add("district_rested", value=len(left_out), districts=left_out)
    return fixed


def _rows_of(ids: pl.Series, settings: PlanSettings, name: str) -> Integers:
    """Return the directory's rows that a setting names, in whatever spelling."""
    if not getattr(settings, name):
        return np.empty(0, np.int64)
    named = pl.Series(getattr(settings, name)).unique(maintain_order=True)
    row = matched_rows(ids, named, is_one_to_one=False)[0]
    if absent := named.filter(row.is_null()).to_list():
        raise InputError(
            Fault(name, "has ids that the directory lacks", "Correct them.", records=absent)
        )
    return np.unique(row.to_numpy()).astype(np.int64)


def _doubted_giants(covariates: pl.DataFrame | None) -> Flags | slice:
    """Mark the units whose covariate is too high to be believed. Only an answer can settle that."""
    if covariates is None:
        return slice(0)
    too_high = (
        pl.col(name + DOUBTED) & (pl.col(name).abs() > pl.col(name + PER_EMPLOYEE))
        for name in covariate_names(covariates)
    )
    doubted = covariates.select(pl.any_horizontal(too_high).fill_null(False)).to_series()
    return doubted.to_numpy() if doubted.sum() <= MOST_DOUBTED else slice(0)


def _checked_size(problem: AllocationProblem, frame: Frame, notes: Notes) -> int:
    (taken, free), settings = problem.sizes, frame.settings
    if (size := settings.size or 0) < problem.smallest:
        needs = [f"it counts the {counted(taken, 'unit')} taken in any case"] * bool(taken)
        needs += [f"{'the others need' if taken else 'every unit needs'} a chance"] * bool(free)
        is_large = frame.inputs.directory["employment"].to_numpy() >= settings.take_all_from
        ways = {
            "raise take_all_from": (is_large & (problem.units.fixed == 1)).any(),
            "include fewer": settings.include,
            "lower the floor": problem.smallest > taken + 2,
        }
        remedy = f"Give {problem.smallest:,} or more."
        if others := ", or ".join(way for way, helps in ways.items() if helps):
            remedy += f" Or {others}."
        raise InputError(Fault("size", f"cannot be {size:,}: {', and '.join(needs)}", remedy))
    if size > taken + free:
        notes.add("census", count=taken + free)
    return min(size, taken + free)


def _even(problem: AllocationProblem, size: float) -> Floats:
    """Return equal inclusion probabilities for the free units, in a sample of this size."""
    taken, free = problem.sizes
    return np.where(problem.units.fixed == FREE, (size - taken) / max(free, 1), problem.units.fixed)


def _reaching(
    problem: AllocationProblem,
    target: float,
    figures: PublishedFigures,
    weight: Floats,
    variables: list[str],
) -> Floats:
    """Allocate the smallest sample that reaches the target CV, or say why none can."""
    taken, free = problem.sizes
    wanted = np.outer(weight.any(axis=1), figures.level == DISTRICT).astype(float)
    start, best = (
        _even(problem, taken + free / 5),
        problem.cvs(_even(problem, taken + free)) * wanted,
    )
    if best.max() <= target:
        return smallest_reaching(problem, target, wanted, start)
    variable, area = np.unravel_index(best.argmax(), best.shape)
    causes = {
        "will not answer": problem.units.response.min() < 1,
        "are not asked": (problem.units.fixed == 0).any(),
    }
    problem_text = (
        f"{target:g} cannot be reached: some firms {' or '.join(filter(causes.get, causes))}, so"
        f" even with {'all ' * (taken + free > 1)}{counted(taken + free, 'establishment')},"
        f" {variables[variable]} in {figures.keys['area'][int(area)]} keeps a CV of"
        f" {best.max():.3g}"
    )
    remedies = ["Give --size instead."]
    if best.max() <= (within := min(float(f"{1.2 * best.max():.2g}"), LOOSEST_TARGET)):
        size = smallest_reaching(problem, within, wanted, start).sum()
        remedies = [f"A target of {within:g} takes a sample of {size:,.0f}."]
    reached = np.flatnonzero((wanted * problem.total).any(axis=1) & (best.max(axis=1) <= target))
    if names := [variables[at] for at in reached]:
        remedies.append(f"Or plan only for {listed(names)}, with --variable.")
    raise InputError(Fault("target_cv", problem_text, " ".join(remedies)))


def _draw(
    frame: Frame, figures: PublishedFigures, chance: Floats, before: pl.DataFrame | None
) -> tuple[Floats, Flags]:
    """Return each unit's permanent random number, and whether it is selected.

    New numbers are salted with this year's sample, so that they owe nothing to its own.
    """
    text = f"{frame.settings.seed} {frame.inputs.sample['id'].sort().str.join(' ').item()}"
    salt = int.from_bytes(hashlib.sha256(text.encode()).digest()[:8])
    numbers = random_numbers(frame.inputs.directory["id"], salt)
    if before is not None:
        numbers = before["random_number"].fill_null(pl.Series(numbers)).to_numpy()
        numbers = rotated(
            numbers, before["probability"].to_numpy(), chance, frame.settings.rotation
        )
    starts = random_numbers(pl.Series([" activities", " districts"]), salt)
    return numbers, drawn(chance, numbers, [figures.division, figures.district], starts)


def _current_design(
    frame: Frame,
    known: Anticipated,
    figures: PublishedFigures,
    problem: AllocationProblem,
    chance: Floats,
    before: pl.DataFrame | None,
) -> tuple[Floats, str]:
    """Return this year's chances, as far as its plan or sample shows them, and words for that."""
    if not len(known.sampled) and before is None:
        return _even(problem, chance.sum()), "an even sample of the same size"
    is_free, is_in = problem.units.fixed == FREE, np.zeros(len(chance))
    is_in[known.sampled if before is None else before["selected"].fill_null(False).to_numpy()] = 1
    # By employment, and by what else sets a unit's expected size.
    staff = np.log2(frame.inputs.directory["employment"].to_numpy() + 1)
    size = np.log2(np.maximum(divide(known.usual, known.usual.mean()), 2**-8))
    current = np.full(len(chance), is_in[is_free].mean() if is_free.any() else 1.0)
    for group in (staff.astype(np.int64), (size + 8).astype(np.int64), figures.district):
        seen, implied = (np.bincount(group, chances * is_free) for chances in (is_in, current))
        current = (current * ((seen + 5) / (implied + 5))[group]).clip(0, 1)
    if before is not None:
        current = np.where(before["probability"] > 0, before["probability"], current)
    return np.where(
        is_free, current, problem.units.fixed
    ), f"this year's design ({is_in.sum():,.0f} of its units remain)"


def _curve(
    problem: AllocationProblem,
    by_size: AllocationProblem,
    figures: PublishedFigures,
    weight: Floats,
    chance: Floats,
    variables: list[str],
) -> pl.DataFrame:
    """Tabulate the districts' mean and worst CV at the planned sample size and at some others."""
    (taken, free), planned = problem.sizes, round(chance.sum())
    sizes = {min(round(taken + times * (planned - taken)), taken + free) for times in OTHER_SIZES}
    rows, with_cv = [], (figures.level == DISTRICT) & (problem.total > 0)
    for size in sorted({size for size in sizes if size >= problem.smallest} | {planned}):
        at_this_size = (
            chance
            if size == planned
            else best_of_size(by_size, size, figures.level, weight, chance, rounds=2)
        )
        for name, cvs, has_cv in zip(variables, problem.cvs(at_this_size), with_cv, strict=True):
            summary = (cvs[has_cv].mean(), cvs[has_cv].max()) if has_cv.any() else (None, None)
            rows.append((name, size, *summary))
    schema = {"variable": str, "size": int, "mean_cv": float, "worst_cv": float}
    return pl.DataFrame(rows, schema, orient="row")


def _field_list(frame: Frame, chance: Floats, selected: Flags) -> pl.DataFrame:
    """List the selected units with only a sample file's columns, so that the list becomes one."""
    directory = frame.inputs.directory.drop("stratum", strict=False)
    rows = directory.with_columns(weight=divide(np.ones(len(chance)), chance)).filter(selected)
    rows = rows.select(
        "id", "weight", pl.col(REQUIRED[1:-1]).cast(pl.String), "employment", pl.col("^enterprise$")
    )
    if "enterprise" in rows:
        rows = rows.hstack(_enterprise_weights(directory, chance, selected))
    return rows.sort("province", "district", "nace", "id")


def _enterprise_weights(
    directory: pl.DataFrame, chance: Floats, selected: Flags
) -> list[pl.Series]:
    """Give each selected unit its enterprise's weight, if any of them has a sibling.

    An enterprise is asked if any of its establishments is drawn, and those are drawn nearly
    independently.
    """
    rows = owners_of(directory).with_columns(missed=1 - chance, selected=selected)
    rows = rows.filter(pl.col("key").is_in(rows["key"].filter(selected).implode()))
    if not rows["key"].is_duplicated().any():
        return []
    missed = pl.col("missed").product().over("key", "is_doubtful")
    rows = rows.with_columns((1 / (1 - missed)).round_sig_figs(12).alias(WHOLE_WEIGHT))
    return [rows.filter("selected")[WHOLE_WEIGHT]]


def _note_assumptions(notes: Notes, frame: Frame, chance: Floats, renewed: float | None) -> None:
    if (
        0
        < (count := chance[chance < 1].sum())
        < min(FEWEST_DRAWN, np.count_nonzero(chance < 1) / 10)
    ):
        notes.add("few_drawn", value=count)
    if frame.inputs.sample.is_empty():
        notes.add("plan_assumed")
    if renewed is not None and abs(renewed - frame.settings.rotation) > 0.15:
        asked = frame.settings.rotation
        notes.add("rotation", value=renewed, asked=asked, is_more=renewed > asked)


def _questions(settings: Settings, variables: list[str]) -> list[str]:
    """List the columns that the field work fills in. A count that compares amounts needs none."""
    columns = dict.fromkeys(settings.counts, "") | yes_no_columns(settings)
    return list(filter(None, (columns.get(name, name) for name in variables)))
