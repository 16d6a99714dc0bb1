"""Identities hold in every total and unit, with the controls and the signs."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize

import industrial_sae as sae
from industrial_sae.inputs.formulas.parsing import identity_signs
from industrial_sae.totals.balancing import Accounts, balance
from tests.surveys import sample_of, skewed_population

pytestmark = pytest.mark.usefixtures("no_influential_units")

IDENTITY = "sales = costs + surplus"
NAMES = ("sales", "costs", "surplus")


def accounts(seed=0, size=1500, losses=True):
    units, rng = skewed_population(seed, size), np.random.default_rng(seed)
    share = rng.uniform(0.3, 1.3 if losses else 1, size) ** rng.choice([1, 4], size)
    units = units.with_columns(
        costs=pl.col("sales") * share, tax=pl.col("sales") * rng.lognormal(0, 0.2, size)
    )
    return units.with_columns(surplus=pl.col("sales") - pl.col("costs"))


def true_controls(units, *names):
    return (
        units.group_by("province", sector=pl.col("nace").str.head(2))
        .agg(pl.sum(*names))
        .sort("sector", "province")
    )


def assert_holds(run, tolerance=1e-9):
    sales, costs, surplus = (
        run.estimates.filter(variable=name)["total"].to_numpy() for name in NAMES
    )
    assert np.abs(sales - costs - surplus).max() <= tolerance * sales.max() / 100
    assert min(sales.min(), costs.min()) >= 0
    units = run.unit_values()
    assert (
        units["sales"] - units["costs"] - units["surplus"]
    ).abs().max() <= tolerance * sales.max() / 100
    assert min(units["sales"].min(), units["costs"].min()) >= -1e-9
    cells = (
        run.inputs.directory.join(units, on="id")
        .group_by("nace", "district")
        .agg(pl.sum(*NAMES))
        .sort("nace", "district")
    )
    for name in NAMES:
        own = run.estimates.filter(variable=name, activity_level="subclass", area_level="district")
        assert cells[name].to_list() == pytest.approx(own["total"].to_list(), rel=1e-9, abs=1e-6)
    assert sae.audit(run).passed


@given(st.integers(0, 10_000))
def test_the_solution_is_that_of_a_general_optimiser(seed):
    rng, signs = (
        np.random.default_rng(seed),
        np.array([[1.0, -1, -1, 0], [0, 1, -1, -1], [1, -2, 0, 1]]),
    )
    values, variance = rng.normal(size=(4, 6)), rng.uniform(0.1, 3, (4, 6))
    group, held = (
        np.repeat([0, 1], 3),
        np.array([[True, False], [True, True], [False, False], [False, False]]),
    )
    found = balance(
        Accounts(values, variance, 0 * values, np.zeros((3, 6)), group),
        signs,
        np.zeros(4, int),
        held,
    )

    def constraints(flat):
        new = flat.reshape(4, 6)
        return np.append(signs[:2] @ new, (new - values).reshape(4, 2, 3).sum(axis=2)[held])

    best = minimize(
        lambda flat: ((flat - values.ravel()) ** 2 / variance.ravel()).sum(),
        values.ravel(),
        constraints={"type": "eq", "fun": constraints},
        tol=1e-14,
    )
    assert found.ravel() == pytest.approx(best.x, abs=1e-5)


@pytest.mark.mostly_slow(quick_one_in=7)
@pytest.mark.parametrize("controlled", [(), NAMES, NAMES[:1], NAMES[1:]])
@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"preset": "recommended"},
        {"calibration": "unobserved", "covariates": {"sales": "tax"}},
        {"calibration": "none", "prediction": "projective"},
    ],
)
def test_they_hold_with_the_controls_and_the_signs(settings, controlled):
    seed = len(controlled) + len(str(settings))
    units = accounts(seed, losses=seed % 2)
    sample = sample_of(units, *NAMES, seed=seed, response=0.9)
    blanks = np.random.default_rng(seed).random((3, len(sample))) < 0.15
    sample = sample.with_columns(
        pl.when(pl.Series(~own)).then(name) for name, own in zip(NAMES, blanks, strict=True)
    )
    controls = true_controls(units, *controlled) if controlled else None
    run = sae.estimate(units, sample, controls, identities=IDENTITY, **settings)
    assert_holds(run)
    totals = run.estimates.filter(activity_level="division", area_level="province")
    both = run.calibration.join(
        totals,
        left_on=["variable", "sector", "province"],
        right_on=["variable", "activity", "area"],
    )
    assert both["total"].to_list() == pytest.approx(both["control"].to_list(), rel=1e-9, abs=1e-6)
    if controlled and "calibration" not in settings:
        own = both.filter(variable=controlled[0]).sort("sector", "province")
        assert own["total"].to_list() == pytest.approx(controls[controlled[0]].to_list())
    if settings.get("preset"):
        answers = sample.drop_nulls().join(run.unit_values(), on="id")
        assert answers["costs_right"].to_list() == pytest.approx(
            answers["costs"].to_list(), rel=1e-12
        )


@pytest.mark.mostly_slow
@pytest.mark.parametrize("factor", [0.2, 3])
def test_a_control_far_from_what_was_reported_still_leaves_them_whole(factor):
    units = accounts(losses=False)
    controls = true_controls(units, "sales").with_columns(pl.col("sales") * factor)
    run = sae.estimate(
        units,
        sample_of(units, *NAMES, fraction=0.9),
        controls,
        identities=IDENTITY,
        preset="recommended",
    )
    assert_holds(run)
    assert "observed_balanced" in run.notes["kind"]  # some sectors and provinces are a census


def test_what_is_known_best_moves_least():
    units = accounts().with_columns(
        costs=10.0 * pl.col("employment") + pl.col("id").cast(int) % 3 / 10
    )
    units = units.with_columns(sales=pl.col("costs") + pl.col("sales"), surplus="sales")
    run = sae.estimate(units, sample_of(units, *NAMES), identities=IDENTITY, preset="recommended")
    moved = dict(run.cells.group_by("variable").agg(pl.col("balancing").abs().sum()).rows())
    assert moved["costs"] < moved["sales"] / 100


def test_answers_that_break_one_are_named_and_rounding_is_not():
    units = accounts()
    sample = sample_of(units, *NAMES).with_columns(pl.col(NAMES).round())
    controls = true_controls(units, *NAMES).with_columns(pl.col(NAMES).round())
    run = sae.estimate(units, sample, controls, identities=IDENTITY)
    assert len(run.notes.filter(kind="identity_rounded")) == 2 and sae.audit(run).passed

    def off(table):
        return table.with_columns(pl.col("costs") + 50 * (pl.int_range(pl.len()) == 4))

    for tables, record in (
        ((off(sample), controls), f"row 5 (id {sample['id'][4]})"),
        ((sample, off(controls)), "row 5 (sector 11, 1)"),
    ):
        (fault,) = sae.check(units, *tables, identities=IDENTITY).faults
        assert (
            IDENTITY in fault.problem
            and len(fault.records) == 1
            and fault.records[0].startswith(record)
        )


@pytest.mark.slow
def test_a_filled_blank_follows_a_correction_as_in_a_full_run(tmp_path):
    units = accounts()
    sample = sample_of(units, *NAMES)
    unit, code = sample["id"][0], units.filter(id=sample["id"][0])["nace"].item()
    blank = sample.with_columns(pl.when(pl.col("id") != unit).then("surplus"))
    controls = true_controls(units, "sales", "costs")
    sae.estimate(units, blank, controls, identities=IDENTITY).save(tmp_path / "run")
    run = sae.load(tmp_path / "run")
    (note,) = run.notes.filter(kind="identity_filled", id=unit).to_dicts()
    assert note["value"] == pytest.approx(sample["surplus"][0])

    row, more = (
        blank.head(1).with_columns(pl.col("sales") * 2),
        controls.with_columns(pl.col("sales") * 1.1),
    )
    again = run.recompute(code, sample=row.select("id", "sales"), controls=more.drop("costs"))
    whole = sae.estimate(units, pl.concat([row, blank.tail(-1)]), more, identities=IDENTITY)
    assert again.estimates.equals(whole.estimates)
    assert (
        again.notes.filter(kind="identity_filled")
        .sort("message")
        .equals(whole.notes.filter(kind="identity_filled").sort("message"))
    )
    with pytest.raises(sae.InputError, match="is broken 1 time"):
        run.recompute(code, sample=row.with_columns(surplus=1.0))


@pytest.mark.slow
def test_an_undeclared_one_is_pointed_out_with_its_line():
    units = accounts()
    sample = sample_of(units, "costs", "surplus", "tax", "sales")
    for notes in (sae.estimate(units, sample).notes, sae.check(units, sample).notes):
        (message,) = notes.filter(kind="identity_undeclared")["message"]
        assert message.endswith(f'identities = ["{IDENTITY}"]')
    declared = sae.estimate(units, sample, identities="Sales - costs = surplus")
    assert declared.notes.filter(kind="identity_undeclared").is_empty()
    assert "balancing" in str(declared.explain("1011", "sales"))


def test_the_audit_finds_totals_that_break_one():
    units = accounts()
    run = sae.estimate(units, sample_of(units, *NAMES), preset="recommended")
    claimed = replace(run, settings=run.settings.model_copy(update={"identities": (IDENTITY,)}))
    assert set(sae.audit(claimed).failures["check"]) == {"identity"}


@pytest.mark.parametrize(
    ("text", "signs"),
    [
        ("pre-tax = a b - c", [1, -1, 1]),
        ("-c+a b=pre-tax", [-1, 1, -1]),
        ("pre-tax − c = 0", [1, 0, -1]),
    ],
)
def test_names_may_hold_spaces_and_hyphens(text, signs):
    assert identity_signs([text], ["pre-tax", "a b", "c"]).tolist() == [signs]


@pytest.mark.parametrize(
    "text", ["a + b", "a = b = c", "a = b +", "a = a + b", "a = 0", "a = 2 * b", "a = b + d", "a ="]
)
def test_a_malformed_one_is_refused(text):
    with pytest.raises(sae.InputError, match="identity"):
        identity_signs([text], ["a", "b", "c"])


@pytest.mark.slow
def test_evaluate_imposes_them_and_scores_ratios():
    settings = {"draws": 8, "variables": NAMES, "ratios": "share=costs / sales"}
    plain, tied = (
        sae.evaluate(accounts(), identities=own, **settings).table.filter(
            level="district", estimator="recommended"
        )
        for own in ((), IDENTITY)
    )
    assert not plain["relative_rmse"].equals(tied["relative_rmse"])
    assert (tied["relative_rmse"] < 1.05 * plain["relative_rmse"]).all()
    assert tied.filter(variable="share")["robust_coverage"].item() > 0.9


@pytest.mark.slow
def test_rounded_controls_leave_the_answers_as_reported():
    units = accounts()
    sample, controls = sample_of(units, *NAMES, fraction=0.6), true_controls(units, *NAMES)
    run = sae.estimate(
        units,
        sample,
        controls.with_columns(pl.col(NAMES).round()),
        identities=IDENTITY,
        preset="recommended",
    )
    answers = sample.join(run.unit_values(), on="id")
    for name in NAMES:
        assert answers[f"{name}_right"].to_list() == pytest.approx(
            answers[name].to_list(), rel=1e-12
        )
    assert sae.audit(run).passed


def test_a_blank_is_not_filled_below_zero_in_silence():
    units = accounts()
    first = pl.int_range(pl.len()) == 0
    sample = sample_of(units, *NAMES).with_columns(
        pl.when(~first).then("costs"),
        surplus=pl.when(first).then(pl.col("sales") + 500).otherwise("surplus"),
    )
    (fault,) = sae.check(units, sample, identities=IDENTITY, non_negative="costs").faults
    assert fault.records[0].startswith("row 1 ")
    assert sae.check(units, sample, identities=IDENTITY).notes.filter(kind="identity_negative")[
        "variable"
    ].to_list() == ["costs"]
