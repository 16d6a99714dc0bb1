"""Judge every answer, and work out what its error would do to the districts' totals."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from industrial_sae.diagnostics.screening.slips import (
    Auxiliary,
    Evidence,
    Expectation,
    Peers,
    SlipVerdict,
    auxiliary_of,
    expectation,
    log_of,
    usual_sign,
    verdict,
)
from industrial_sae.inputs.auxiliary.covariates import covariate_arrays
from industrial_sae.inputs.auxiliary.previous import Previous
from industrial_sae.inputs.cleaned import Inputs
from industrial_sae.inputs.encode import Encoded
from industrial_sae.inputs.formulas.parsing import EMPLOYMENT, Condition, rules_of
from industrial_sae.inputs.survey.counts import comparisons
from industrial_sae.inputs.survey.status import CONFIRMED, CONFIRMED_FOR, ENTERPRISE
from industrial_sae.models.credibility import constants
from industrial_sae.reading.values.keys import quick_keys
from industrial_sae.settings.yearly import Settings
from industrial_sae.support.arrays import divide, sum_by
from industrial_sae.support.threads import in_parallel
from industrial_sae.support.types import Flags, Floats, Integers
from industrial_sae.survey.arrays import Survey
from industrial_sae.survey.names import LARGE

LAST_ANSWER = "answer in the previous period"
WHOLE_FORM = 0.3  # of the slips: those that spoil a firm's other answers alike


class Judged(NamedTuple):
    """One variable's answers, with their expectations and verdicts. Arrays are by sampled unit."""

    answers: Auxiliary
    auxiliaries: list[Auxiliary]
    expected: Expectation
    verdict: SlipVerdict


class Suspects(NamedTuple):
    """One variable's answers, with what each would do to the districts."""

    judged: Judged
    is_open: Flags  # it is an answer, and has not been confirmed
    broken_rule: Integers  # among the rules, or -1; only for the field that is likely at fault
    impact: Floats  # of its error, if it has one: the districts' relative moves, added up
    size: Floats  # [district] its total, whatever the signs, without the likely errors


def suspects(
    inputs: Inputs,
    encoded: Encoded,
    settings: Settings,
    rules: Sequence[Condition],
    previous: Previous | None,
) -> list[Suspects]:
    """Judge each variable's answers, and work out what their errors would do to the districts.

    ``previous`` has the firms' answers in the period before.
    """
    survey = encoded.survey
    values = np.where(survey.design.closed, np.nan, survey.sample.values)
    for row, assigned in zip(values, survey.sample.assigned, strict=False):
        if assigned:  # an enterprise's answer is judged once, at its largest establishment
            row[assigned.imputed] = np.nan
            if shares := assigned.shares:
                row[shares.unit[~shares.largest(survey.sample.x[shares.unit])]] = np.nan
    judged = _judged(inputs, encoded, settings, values, previous)
    broken = np.full(values.shape, -1)
    named = dict(zip(survey.variables, values, strict=True))
    named[EMPLOYMENT] = inputs.sample[EMPLOYMENT].to_numpy()
    for at, rule in enumerate(rules):
        _blame(rule, at, *_for_rule(rule, named, survey, named[EMPLOYMENT]), judged, broken)
    screened, compared = [], comparisons(settings, survey.variables)
    for at, (name, of_variable) in enumerate(zip(survey.variables, judged, strict=True)):
        confirmed = inputs.sample.select(
            pl.any_horizontal(
                False, *(n for n in (CONFIRMED, CONFIRMED_FOR + name) if n in inputs.sample)
            )
        )
        is_open = ~np.isnan(values[at]) & ~confirmed.to_series().to_numpy()
        if name in compared:  # nobody gave it as an answer
            is_open[:] = False
        of_variable.verdict.suspicion[~is_open] = 0
        impact, size = _impact(encoded, at, of_variable, settings)
        if (assigned := survey.sample.assigned_of(at)) and (shares := assigned.shares):
            impact[shares.unit] = divide(
                impact[shares.unit] * (1 - shares.outside), shares.part_by_model
            )
        screened.append(Suspects(of_variable, is_open, broken[at], impact, size))
    return screened


def _for_rule(
    rule: Condition, values: dict[str, Floats], survey: Survey, employment: Floats
) -> tuple[dict[str, Floats], Floats | float]:
    """Return the values to hold against a rule, and the part of its gap that each unit bears.

    Where the rule has a share, it is held against the enterprise's sums.
    """
    sample, firm = survey.sample, survey.design.cluster
    part, is_shared = np.ones(len(employment)), np.zeros(len(employment), np.bool_)
    for name, assigned in zip(survey.variables, sample.assigned, strict=False):
        if name in rule.weights and assigned and (shares := assigned.shares):
            part[shares.unit], is_shared[shares.unit] = shares.part_by_model, True
            part[shares.unit[np.isnan(values[name][shares.unit])]] = np.nan
    if firm is None or not is_shared.any():
        return values, 1.0
    kept = dict(zip(survey.variables, sample.kept, strict=True)) | {EMPLOYMENT: employment}
    sums = {name: np.bincount(firm, kept[name])[firm] + 0 * part for name in rule.weights}
    return {name: np.where(is_shared, sums[name], values[name]) for name in sums}, part


def all_rules(settings: Settings, variables: list[str]) -> list[Condition]:
    """Return the edit rules, among which the identities count too."""
    return rules_of((*settings.rules, *settings.identities), variables, settings.ratios)


def _judged(
    inputs: Inputs, encoded: Encoded, settings: Settings, values: Floats, previous: Previous | None
) -> list[Judged]:
    """Judge the answers by what the office holds, and then by the firm's sound answers too."""
    survey = encoded.survey
    subclass, variables = survey.sample_subclass, range(len(values))
    peers = Peers(np.log(survey.sample.x), [survey.layout.division[subclass], subclass])
    answers = [
        auxiliary_of(name, row, peers) for name, row in zip(survey.variables, values, strict=True)
    ]
    outside = _outside_auxiliaries(inputs, encoded, settings, peers, previous)
    enterprise, nothing = _enterprise_over_unit(inputs, encoded), np.nan * peers.size
    is_count = np.isin(survey.variables, list(settings.counts))

    def judge(at: int, auxiliaries: list[Auxiliary], swap: tuple[Floats, Floats]) -> Judged:
        expected = expectation(answers[at], auxiliaries, peers)
        is_zero = np.any(
            [auxiliary.value == 0 for auxiliary in _alike_in_zeros(answers[at], auxiliaries)],
            axis=0,
        )
        evidence = Evidence(enterprise, *swap, np.broadcast_to(is_zero, len(nothing)))
        judged = verdict(answers[at], expected, evidence)
        if is_count[at]:  # only a rule can show that a yes or a no is wrong
            judged.suspicion[:], judged.error[:], judged.meant[:] = 0, 1, np.nan
        return Judged(answers[at], auxiliaries, expected, judged)

    alone = list(
        in_parallel(
            lambda at: judge(at, outside[at], (nothing, nothing)), variables, survey.is_large
        )
    )
    if np.count_nonzero(~is_count) <= 1:
        return alone
    sound = [
        reported._replace(log=np.where(first.suspicion < 0.5, reported.log, np.nan))
        for reported, _, _, first in alone
    ]

    as_given = [expected.density(reported.log) for reported, _, expected, _ in alone]

    def again(at: int) -> Judged:
        if is_count[at]:
            return alone[at]
        others = [other for other in np.flatnonzero(~is_count) if other != at]
        swap = _likeliest_swap(alone[at], [(alone[other], as_given[other]) for other in others])
        both, first = judge(at, outside[at] + [sound[other] for other in others], swap), alone[at]
        # Answers that agree with each other may still be wrong together.
        chance = first.verdict.suspicion
        chance = WHOLE_FORM * chance / (1 - (1 - WHOLE_FORM) * chance)
        by_first = chance > both.verdict.suspicion
        pairs = zip(first.verdict._replace(suspicion=chance), both.verdict, strict=True)
        combined = SlipVerdict._make(np.where(by_first, *pair) for pair in pairs)
        pairs = zip(first.expected, both.expected, strict=True)
        expected = Expectation._make(np.where(by_first & (chance > 0.1), *pair) for pair in pairs)
        return both._replace(expected=expected, verdict=combined)

    return list(in_parallel(again, variables, survey.is_large))


def _outside_auxiliaries(
    inputs: Inputs, encoded: Encoded, settings: Settings, peers: Peers, previous: Previous | None
) -> list[list[Auxiliary]]:
    """List each variable's auxiliaries: the covariates, and the previous period's answer."""
    survey, units, sampled = encoded
    named = {name for names in settings.covariates.values() for name in names}
    table = None if inputs.covariates is None else inputs.covariates[sampled]
    covariates = [
        auxiliary_of(covariate.name, covariate.value, peers)
        for covariate in covariate_arrays(table, units.x[sampled], units.stratum[sampled] == LARGE)
        if covariate.name in named
    ]
    by_variable, position = [], np.full(len(units.x), -1, np.int32)
    position[sampled] = np.arange(len(sampled))
    for at in range(len(survey.variables)):
        by_variable.append(covariates.copy())
        if previous and (known := previous.known(at)):
            value, twice = (
                np.full(len(sampled), np.nan),
                (known.share == 1) & (position[known.row] >= 0),
            )
            value[position[known.row[twice]]] = known.value[twice]
            by_variable[-1].append(auxiliary_of(LAST_ANSWER, value, peers))
    return by_variable


def _alike_in_zeros(answers: Auxiliary, auxiliaries: list[Auxiliary]) -> list[Auxiliary]:
    """Return the auxiliaries whose zeros mostly go with a zero answer."""
    return [
        auxiliary
        for auxiliary in auxiliaries
        if 2 * (answers.value[auxiliary.value == 0] == 0).sum()
        > (~np.isnan(answers.value[auxiliary.value == 0])).sum() / 2
    ]


def _enterprise_over_unit(inputs: Inputs, encoded: Encoded) -> Floats:
    if "enterprise" not in inputs.directory:
        return np.ones(len(encoded.sampled))
    rows = pl.DataFrame({"owner": inputs.directory["enterprise"], "x": encoded.units.x})
    key = quick_keys(pl.col("owner"))
    of_sample = rows[encoded.sampled].with_columns(key)
    # Streaming spares a copy of millions of names.
    sisters = rows.lazy().with_columns(key).join(of_sample.lazy(), on="owner", how="semi")
    whole = sisters.group_by("owner").agg(whole=pl.sum("x")).collect(engine="streaming")
    of_sample = of_sample.join(whole, on="owner", how="left", maintain_order="left")
    times = of_sample["whole"] / of_sample["x"]
    if ENTERPRISE in inputs.sample:  # whose answers are known to be the whole enterprise's
        times = times.set(inputs.sample[ENTERPRISE].is_not_null(), None)
    return times.fill_null(1).round(9).to_numpy()


def _likeliest_swap(judged: Judged, others: list[tuple[Judged, Floats]]) -> tuple[Floats, Floats]:
    """Find the firm's other answer that would best have changed places with this one.

    Each of the ``others`` comes with the density of its answers as they stand.
    """
    answers, _, expected, _ = judged
    best, value, odds = np.zeros((3, len(answers.value)))
    for (other, _, theirs, _), as_given in others:
        gain = divide(theirs.density(answers.log), as_given)
        fit = gain * expected.density(other.log)
        rows = np.flatnonzero(fit > best)
        best[rows], value[rows], odds[rows] = fit[rows], other.value[rows], gain[rows]
    return value, odds / len(others)


def _blame(
    rule: Condition,
    number: int,
    values: dict[str, Floats],
    part: Floats | float,
    judged: list[Judged],
    broken: Integers,
) -> None:
    """Lay each failure on the field that would look most ordinary if it alone were mended."""
    if not (fails := rule.broken(values)).any():
        return
    fields = [at for at, variable in enumerate(judged) if variable.answers.name in rule.weights]
    gap, odds, mended, is_equation = part * rule.gap(values), [], [], rule.is_equation
    for answers, _, expected, slips in (judged[at] for at in fields):
        mended.append(answers.value - gap / rule.weights[answers.name])
        likeliest = np.sign(answers.value) * np.exp(expected.centre)
        would_do = ((likeliest - mended[-1]) * (mended[-1] - answers.value) > 0) & (not is_equation)
        likeliest = np.where(would_do, likeliest, mended[-1])
        gain = divide(expected.density(log_of(likeliest)), expected.density(answers.log), 1)
        gain *= usual_sign(answers.value) * mended[-1] >= 0
        helps = (
            np.nan_to_num((slips.meant - answers.value) * (mended[-1] - answers.value), nan=1) > 0
        )
        odds.append(1e-3 * gain + helps * slips.suspicion / (1 + 1e-9 - slips.suspicion))
    blamed = np.argmax(odds, axis=0)
    for place, at in enumerate(fields):
        answers, _, _, slips = judged[at]
        rows = fails & (blamed == place)
        least = np.abs(mended[place] - answers.value)
        slips.error[rows] = (
            least if is_equation else np.maximum(least, slips.suspicion * slips.error)
        )[rows]
        is_unexplained = rows & (is_equation | (slips.suspicion < 0.5))
        slips.meant[is_unexplained] = mended[place][is_unexplained] if is_equation else np.nan
        slips.suspicion[rows], broken[at, rows] = 1, number


def _impact(encoded: Encoded, at: int, judged: Judged, settings: Settings) -> tuple[Floats, Floats]:
    """Return the impact of each answer's error, and the size of each district's total.

    An answer counts in its own district, and stands for its division's others in all of them.
    """
    survey, (_, _, expected, slips) = encoded.survey, judged
    layout, sample, districts = survey.layout, survey.sample, len(survey.layout.districts)
    usual, observed = np.exp(expected.centre), ~np.isnan(sample.values[at])
    amount = np.abs(np.nan_to_num(sample.values[at]))
    amount = np.where(
        slips.suspicion > 0.5,
        np.minimum(
            amount + usual * (amount == 0),
            np.abs(np.where(np.isnan(slips.meant), usual, slips.meant)),
        ),
        amount,
    )
    serves = observed & (survey.design.closed | sample.weighed[at])
    stands_for = sum(survey.design.standing(observed, serves))

    # The unobserved employment of each division and district, at the division's rate.
    division, divisions = layout.division[survey.sample_subclass], layout.division.max() + 1
    place = layout.division[layout.cell_subclass] * districts + layout.cell_district
    left = survey.directory.x.sum(axis=0) - sum_by(sample.cell, sample.x * observed, layout.cells)
    left = sum_by(place, left.clip(0), divisions * districts).reshape(divisions, districts)
    sums, staff = (
        sum_by(division, observed * (1 + stands_for) * column, divisions)
        for column in (amount, sample.x)
    )
    rate = divide(sums, staff, sums.sum() / max(staff.sum(), 1e-300))
    size = sum_by(survey.sample_district, amount, districts) + (rate[:, None] * left).sum(axis=0)
    per_size = divide(np.ones(districts), size)
    spread_over = divide((left * per_size).sum(axis=1), left.sum(axis=1))[division]

    passed_on = slips.error
    if settings.traits.limits_outliers:
        passed_on = np.minimum(passed_on, constants.HUBER * usual)
    return slips.error * per_size[
        survey.sample_district
    ] + stands_for * passed_on * spread_over, size
