"""Share each enterprise's answer among its establishments, by the model or by the user's key.

An establishment that is expected to have m, of gains and losses g together, gets

    m + p (answer - sum(m)),      p = g / sum(g)

which is in proportion to m where there are no losses. The model is fitted to these shares and they
are made again, which is the EM algorithm. survey/assigned.py has their errors.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import polars as pl

from industrial_sae.inputs.cleaned import Inputs
from industrial_sae.inputs.covariate_balance import covariate_balances, with_trusted
from industrial_sae.inputs.encode import encode, encode_covariates
from industrial_sae.inputs.formulas.parsing import identity_signs
from industrial_sae.inputs.share_keys import key_of_variable, key_values
from industrial_sae.inputs.survey.status import (
    ENTERPRISE,
    SHARE_FIELDS,
    SHARED_FOR,
    shared_column,
    shares_of,
    unit_status,
)
from industrial_sae.models.auxiliary import Covariates
from industrial_sae.models.credibility import constants
from industrial_sae.models.credibility_estimator import fit_credibility
from industrial_sae.notes import Notes
from industrial_sae.notes.kinds import kinds_with
from industrial_sae.settings.yearly import Settings
from industrial_sae.support.arrays import divide
from industrial_sae.support.threads import in_parallel
from industrial_sae.support.types import Floats, Integers
from industrial_sae.survey.arrays import Survey, Units
from industrial_sae.survey.assigned import Shares
from industrial_sae.survey.predictor import AmountModel, error_sources
from industrial_sae.survey.sums import Slots, Sums
from industrial_sae.totals.balancing import Accounts, balance, blanks_solved, residue_of

ROUNDS = 3  # of fitting and sharing; by then a round moves the shares by far less than their error
# The power on the ratios of the model's rates within an enterprise. What the model has seen between
# firms is in part the firms' own doing, and that is the same for all of one firm's establishments.
WITHIN = 2 / 3


class Expectation(NamedTuple):
    """What the model expects of each sampled unit. Its errors are relative to ``scale``. [n]"""

    scale: Floats  # its gains and losses together
    value: Floats
    rate: Floats  # that scale over its size; 0 where its own earlier answer gives the value
    deviation: Floats
    of_rate: Floats
    of_area: Floats


def with_answers_shared(inputs: Inputs, settings: Settings) -> Inputs:
    """Return the inputs with each enterprise's answers shared out, and the shares' errors."""
    sample = inputs.sample
    names = [
        name.removeprefix(SHARED_FOR) for name in sample.columns if name.startswith(SHARED_FOR)
    ]
    if not (names or settings.share_by):
        return inputs
    notes = Notes(inputs.notes.filter(~pl.col("kind").is_in(kinds_with("of_sharing"))))
    if not names:
        notes.add("share_key.unused")
        return replace(inputs, notes=notes.table())
    encoded = encode(inputs, settings)
    trusted = with_trusted(settings, covariate_balances(inputs, encoded), Notes())
    survey, covariates = encoded.survey, encode_covariates(inputs, encoded, trusted)
    fitted = in_parallel(
        lambda name: _by_model(sample, name, survey, covariates), names, survey.is_large
    )
    by_name = dict(zip(names, fitted, strict=True))
    keys = {name: key_of_variable(settings, name) for name in names}
    for name in sorted(names, key=lambda name: keys[name] is not None):  # a key may be shared too
        (shares, expected), key = by_name[name], keys[name]
        if key:
            values = key_values(inputs, sample, encoded.sampled, key)
            shares, lacking = _by_key(shares, expected, values, sample[name].to_numpy())
            if len(lacking):
                owners = sample[ENTERPRISE].gather(lacking).unique().sort().to_list()
                notes.add("share_key.lacking", variable=name, key=key, owners=owners)
        sample = _written(sample, name, shares)
        facts = {"value": shares.enterprise.max() + 1, "units": len(shares.unit)}
        notes.add("answers_shared", variable=name, key=key or "the model", **facts)
    signs = identity_signs(settings.identities, survey.variables)
    if signs[:, np.isin(survey.variables, names)].any():
        sample = _balanced(sample, survey, signs)
    return replace(inputs, sample=sample, notes=notes.table())


def _written(sample: pl.DataFrame, variable: str, shares: Shares) -> pl.DataFrame:
    fields = {name: getattr(shares, name) for name in SHARE_FIELDS}
    return sample.with_columns(
        sample[variable].clone().scatter(shares.unit, shares.value),
        shared_column(len(sample), shares.unit, fields).alias(SHARED_FOR + variable),
    )


def _by_model(
    sample: pl.DataFrame, variable: str, survey: Survey, covariates: Covariates
) -> tuple[Shares, Expectation]:
    """Fit the model and share by it, in turn, starting from the shares by employment."""
    shares, at, settings = (
        shares_of(sample, variable),
        survey.variables.index(variable),
        covariates.settings,
    )
    assert shares
    alone = survey.of_variables(np.array([at]))
    previous = covariates.previous
    past = previous(at) if previous else None
    covariates = replace(
        covariates, of_variable=[covariates.of_variable[at]], previous=past and (lambda _: past)
    )
    others = [name for name in survey.variables if name != variable]
    overrides = tuple(o for o in settings.override if o.variable in (None, variable))
    settings, sample = settings.model_copy(update={"override": overrides}), sample.drop(others)
    answer = shares.of_enterprise(shares.value)
    for last in [False] * (ROUNDS - 1) + [True]:
        expected = _expectation(covariates.sized(alone, 0), settings, covariates.sampled, last)
        scale, value, rate = (figure[shares.unit] for figure in expected[:3])
        sizes = shares.of_enterprise(divide(scale, rate))
        usual = divide(shares.of_enterprise(scale * (rate > 0)), sizes)
        damping = np.where(rate * usual > 0, divide(usual, rate), 1) ** (1 - WITHIN)
        scale, value = damping * scale, damping * value
        weight = np.where(shares.of_enterprise(scale) > 0, scale, shares.part)
        part = weight / shares.of_enterprise(weight)
        value = _adding_up(shares, value + part * (answer - shares.of_enterprise(value)), answer)
        if sign := int(alone.sign[0]):
            value = _adding_up(shares, part * answer, answer)
        part = part * (1 - shares.outside)
        shares = shares._replace(value=value, by_model=value, part=part, part_by_model=part)
        status = unit_status(_written(sample, variable, shares), settings)
        values, atypical = status.for_fits, status.set_aside
        assigned = status.assigned if any(status.assigned) else ()
        alone = replace(
            alone, sample=replace(alone.sample, values=values, atypical=atypical, assigned=assigned)
        )
    size = np.abs(value) if sign else np.maximum(np.abs(value), scale)
    deviation, of_rate, of_area = (size * error[shares.unit] for error in expected[3:])
    return shares._replace(deviation=deviation, of_rate=of_rate, of_area=of_area), expected


def _adding_up(shares: Shares, value: Floats, answer: Floats) -> Floats:
    """Give what rounding leaves of each answer to its largest share."""
    is_largest = shares.largest(np.abs(value))
    return np.asarray(value + is_largest * (answer - shares.of_enterprise(value)))


def _expectation(
    survey: Survey, settings: Settings, rows: Integers, with_errors: bool
) -> Expectation:
    """Fit the credibility model, and predict each sampled unit as if it had not answered."""
    fitted, sample, layout = fit_credibility(survey, settings), survey.sample, survey.layout
    units = Units.single(sample.cell, sample.large, sample.size, sample.x)._replace(row=rows)
    model, reference = fitted.unlinked_references[0], fitted.references[0]
    value, scale = reference.predict(units), model.scale(units)
    deviation, rate = model.deviation(units), scale / units.x
    if past := survey.past:  # only an establishment's own answer then makes it surer now
        has_answered = np.isin(rows, past.known.row[past.known.share == 1])
        deviation = np.where(has_answered, reference.deviation(units), deviation)
        rate[has_answered] = 0
    if sign := int(survey.sign[0]):
        scale = np.where(reference is model, scale, np.maximum(sign * value, constants.LOW * scale))
    cv = divide(deviation, scale, 1) * np.sqrt(fitted.with_outliers(0))
    places = (layout.cell_subclass, 1), (layout.cell_district, 0)
    common = [_in_common(model, units, *place) if with_errors else 0 * cv for place in places]
    return Expectation(scale, value, rate, cv, *common)


def _in_common(model: AmountModel, units: Units, group: Integers, source: int) -> Floats:
    """Return the relative error of each unit's rate or area factor, given each cell's ``group``."""
    slots = Slots(units.cell, np.arange(len(group)), Sums(group[None], int(group.max()) + 1))
    variance = error_sources(model.forecast(units, slots).terms)[source]
    return divide(np.sqrt(variance), slots.add_up(model.scale(units)))[group[units.cell]]


def _by_key(
    shares: Shares, expected: Expectation, key: Floats, answers: Floats
) -> tuple[Shares, Integers]:
    """Share by the key where it serves, and list the units of the enterprises where it does not.

    The errors shrink as far as the key beats the model among the establishments' own answers.
    If it does not, the distance from the model's shares is added to them.
    """
    is_own = ~np.isnan(answers) & (key >= 0)
    is_own[shares.unit] = False
    y, of_own, key = answers[is_own], key[is_own], key[shares.unit]
    ratio = np.inf
    if np.count_nonzero(of_own) >= constants.FEWEST:
        of_key, of_model = y - of_own * y.sum() / of_own.sum(), y - expected.value[is_own]
        ratio = float(divide(np.abs(of_key).sum(), np.abs(of_model).sum(), 1))
    whole = shares.of_enterprise(np.where(key >= 0, key, np.nan))
    serves, part = whole > 0, divide(key, whole)
    answer = shares.of_enterprise(shares.value)
    value = _adding_up(shares, np.where(serves, part * answer, shares.value), answer)
    if ratio < 1:
        size = np.maximum(np.abs(value), expected.scale[shares.unit] * (answers < 0).any())
        deviation = ratio * size * expected.deviation[shares.unit]
    else:
        deviation = np.hypot(shares.deviation, value - shares.value)
    by_key = shares._replace(
        value=value,
        part=np.where(serves, part * (1 - shares.outside), shares.part),
        deviation=np.where(serves, deviation, shares.deviation),
    )
    return by_key, shares.unit[~serves]


FREE = 1e4  # the variance of a blank, over the largest share's


def _balanced(sample: pl.DataFrame, survey: Survey, signs: Floats) -> pl.DataFrame:
    """Move the shares until every establishment obeys the identities; the answers stay whole."""
    tied = np.flatnonzero(signs.any(axis=0))
    names, signs = [survey.variables[at] for at in tied], signs[:, tied]
    unit = np.flatnonzero(sample[ENTERPRISE].is_not_null().to_numpy() & ~survey.design.closed)
    firm = sample[ENTERPRISE].gather(unit).rank("dense").to_numpy().astype(np.int64) - 1
    count, shared = int(firm.max()) + 1, {name: shares_of(sample, name) for name in names}
    # After the establishments, each enterprise has an entry for what lies outside the directory.
    values = np.hstack([sample.select(names).to_numpy().T[:, unit], np.zeros((len(names), count))])
    group, variance = np.append(firm, np.arange(count)), np.zeros(values.shape)
    has_outside = np.zeros(count, np.bool_)
    for row, shares in enumerate(shared.values()):
        if shares:
            at, beyond = np.searchsorted(unit, shares.unit), shares.outside / (1 - shares.outside)
            variance[row, at] = shares.deviation**2 + (1e-3 * shares.value) ** 2
            values[row, len(unit) + firm[at]] = shares.of_enterprise(shares.value) * beyond
            variance[row, len(unit) + firm[at]] = (
                shares.of_enterprise(variance[row, at]) * beyond**2
            )
            has_outside[firm[at]] |= beyond > 0
    held = np.stack([np.bincount(group, row) > 0 for row in variance])
    values[:, len(unit) :][~held & has_outside] = np.nan
    is_blank, sign = np.isnan(values), survey.sign[tied]
    residue = residue_of(signs, np.where(variance > 0, np.nan, values))
    accounts = Accounts(
        values=np.nan_to_num(values) + blanks_solved(signs, values),
        variance=np.where(is_blank, FREE * variance.max(axis=0), variance),
        floor=np.where(is_blank, np.where(sign[:, None] < 0, np.inf, -np.inf), 0.0),
        residue=residue,
        group=group,
    )
    balanced = balance(accounts, signs, sign, held)
    for row, (name, shares) in enumerate(shared.items()):
        if shares:
            value = balanced[row, np.searchsorted(unit, shares.unit)]
            whole = shares.of_enterprise(np.where(shares.outside > 0, value, shares.value))
            sample = _written(sample, name, shares._replace(value=_adding_up(shares, value, whole)))
    return sample
