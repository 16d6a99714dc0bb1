"""No firm can be worked out from the published files."""

from dataclasses import replace
from importlib import import_module

import numpy as np
import polars as pl
import pytest

import industrial_sae as sae
from industrial_sae.confidentiality import deadline, programme
from industrial_sae.confidentiality import verification as together
from industrial_sae.confidentiality.grid import Grid
from industrial_sae.confidentiality.protection import Pattern
from industrial_sae.confidentiality.verification import Verdict
from industrial_sae.publishing.figures import earlier_periods, protected
from industrial_sae.runs.fitted import RunEstablishments
from tests.publishing.attack import Attack, census
from tests.publishing.tables import even_table, hidden_of, published
from tests.surveys import VARIABLES, random_survey


@pytest.mark.slow
@pytest.mark.parametrize(
    ("seed", "variables"), [(0, ["sales"]), (1, ["losses"]), (2, ["sales", "costs", "profit"])]
)
def test_no_outsider_or_enterprise_can_place_a_firm(tmp_path, seed, variables):
    units = census(seed)
    published(units, tmp_path / "out", {"variables": variables})
    attack = Attack(units, [tmp_path / "out"], variables)
    assert attack.breaches(variables[0]) == []
    hidden = attack.table.filter(flag="confidential")
    assert hidden["total", "cv", "robust_cv"].null_count().row(0) == (len(hidden),) * 3


@pytest.mark.slow
def test_the_attack_succeeds_where_only_sensitive_cells_are_hidden(tmp_path, monkeypatch):
    monkeypatch.setattr(together, "protect", lambda problem, *_: Pattern(problem.sensitive, [], []))
    monkeypatch.setattr(together, "verified", lambda *_: Verdict({}, []))
    units = census(0)
    published(units, tmp_path / "out", {"variables": "sales"})
    assert Attack(units, [tmp_path / "out"], ["sales"]).breaches("sales")


def test_public_controls_leave_some_cells_listed_as_unprotected(tmp_path):
    units = even_table({(3011, "A"): 1, (3011, "B"): 0, (3011, "C"): 0, (3011, "D"): 0})
    result = published(units, tmp_path / "out", controls_public=True)
    unsafe = result.hidden.filter(variable="sales").drop_nulls()
    assert set(unsafe["area"]) == {"A", "P", "all"} and "but those below" in str(result)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_partner_must_be_large_enough_whatever_the_sign(tmp_path, sign):
    values = {(s, d): [500] * 5 for s in (1011, 2011, 3011) for d in "ABCD"}
    values |= {(1011, "A"): [9000], (1011, "B"): [20] * 3, (1011, "C"): [400] * 5}
    units = even_table(values=values).with_columns(sign * pl.col("sales"))
    assert {("10", "A"), ("10", "C")} <= hidden_of(units, tmp_path / "out")


def test_a_sum_of_hidden_cells_that_one_firm_dominates_is_not_left(tmp_path):
    """With A and B alone hidden, B's leader would cap A's only firm at 10,450."""
    values = {(s, d): [3000] * 5 for s in (1011, 2011, 3011) for d in "ABCD"}
    values |= {(1011, "A"): [10000], (1011, "B"): [1500, 250, 200], (1011, "C"): [900] * 5}
    assert ("10", "C") in hidden_of(even_table(values=values), tmp_path / "out")


def test_a_holding_cannot_shield_itself(tmp_path):
    units = even_table({(1011, "A"): 1, (1011, "B"): 1})
    owned = (pl.col("nace") == 1011) & pl.col("district").is_in(["A", "B"])
    units = units.with_columns(enterprise=pl.when(owned).then(pl.lit("H")))
    assert len([cell for cell in hidden_of(units, tmp_path / "out") if cell[0] == "10"]) == 3


@pytest.mark.slow
@pytest.mark.parametrize("as_network", [True, False])
def test_values_may_span_twelve_orders_of_magnitude(tmp_path, monkeypatch, as_network):
    if not as_network:
        monkeypatch.setattr(Grid, "hierarchies", None)
    units = census(3, 150)
    units = units.with_columns(sales=10 ** np.random.default_rng(3).uniform(-2, 10, len(units)))
    assert published(units, tmp_path / "out", {"variables": "sales"}).hidden.drop_nulls().is_empty()


def test_a_solver_that_fails_is_not_taken_for_an_unsafe_table(tmp_path, monkeypatch):
    monkeypatch.setattr(Grid, "hierarchies", None)
    monkeypatch.setattr(programme.highspy.Highs, "run", lambda _: None)
    with pytest.raises(sae.InputError, match="could not be verified") as refusal:
        hidden_of(even_table({(3011, "A"): 1}), tmp_path / "out")
    assert "merge" not in str(refusal.value) and not list(tmp_path.iterdir())


def test_one_sensitive_cell_costs_a_rectangle_of_the_smallest(tmp_path):
    hidden = hidden_of(even_table({(3011, "A"): 1, (1011, "C"): 3}), tmp_path / "out")
    assert hidden == {("30", "A"), ("30", "C"), ("10", "A"), ("10", "C")}


def test_two_sole_contributors_cannot_shield_each_other(tmp_path):
    hidden = hidden_of(even_table({(1011, "A"): 1, (1011, "B"): 1}), tmp_path / "out")
    assert len([cell for cell in hidden if cell[0] == "10"]) == 3


def test_variables_that_add_up_hide_the_same_cells(tmp_path):
    units = census(5).drop("losses")
    result = sae.publish(sae.estimate(units, units), tmp_path / "out")
    flags = result.table.group_by("variable").agg(pl.col("flag").eq_missing("confidential"))
    assert result.linked == [["sales", "costs", "profit"]] and flags["flag"].n_unique() == 1


def test_an_unsafe_pattern_is_never_written(tmp_path, monkeypatch):
    protect = together.protect

    def careless(problem, *rest):
        return replace(protect(problem, *rest), hidden=problem.sensitive)

    monkeypatch.setattr(together, "protect", careless)
    with pytest.raises(sae.InputError, match="could not be protected"):
        hidden_of(even_table({(3011, "A"): 1}), tmp_path / "out")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("estimator", ["standard", "pooled", "robust"])
def test_unit_values_add_up_to_the_totals(estimator):
    run = sae.estimate(*random_survey(3), estimator=estimator)
    values = RunEstablishments(run)
    for variable in VARIABLES:
        units = run.inputs.directory.with_columns(
            value=values.model(variable).values(), final=values.calibrated([variable])[variable]
        )
        sums = (
            units.group_by("nace", "district")
            .agg(pl.col("value", "final").sum())
            .sort("nace", "district")
        )
        cells = run.cells.filter(variable=variable)
        assert sums["value"].to_list() == pytest.approx(
            (cells["kept"] + cells["predicted"]).to_list()
        )
        assert (sums["final"] - sums["value"]).to_list() == pytest.approx(
            cells["shift"].to_list(), abs=1e-6
        )


def test_the_search_stops_at_its_time_limit(tmp_path):
    with pytest.raises(sae.InputError, match="longer --time-limit"):
        hidden_of(even_table({(3011, "A"): 1}), tmp_path / "out", time_limit=1e-9)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("owner", "step", "protection"),
    [
        (together, "verified", "suppression"),
        (programme.highspy.Highs, "run", "suppression"),
        (protected, "make_tables", "noise"),
        (earlier_periods, "changes", "noise"),
        (import_module("industrial_sae.publishing.publish"), "write_workbook", "suppression"),
        (import_module("industrial_sae.publishing.publish"), "write_quality_page", "suppression"),
    ],
)
def test_no_stage_goes_on_past_the_time_limit(tmp_path, monkeypatch, owner, step, protection):
    work, calls = getattr(owner, step), []

    def taking_for_ever(*arguments):
        calls.append(step)
        monkeypatch.setattr(deadline, "monotonic", lambda: np.inf)
        return work(*arguments)

    units = census(0).drop("losses")
    before, run = (sae.estimate(units, units, period=period) for period in ("2020", "2021"))
    key = {"key": tmp_path / "key"} if protection == "noise" else {}
    monkeypatch.setattr(owner, step, taking_for_ever)
    with pytest.raises(sae.InputError, match="time limit of 1800 seconds"):
        sae.publish(run, tmp_path / "out", before, protection=protection, **key)
    assert len(calls) == 1 and not list(tmp_path.iterdir())


def test_the_solver_is_stopped_at_the_time_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(Grid, "hierarchies", None)
    monkeypatch.setattr(deadline.Deadline, "require_time", lambda _: 1e-12)
    with pytest.raises(sae.InputError, match="longer --time-limit"):
        published(census(0), tmp_path / "out", {"variables": "sales"})
