"""Accounts of any shape are published, and are safe from an attacker who knows their identities."""

import tomllib
from dataclasses import replace

import numpy as np
import polars as pl
import pytest

import industrial_sae as sae
from industrial_sae.confidentiality import identities
from industrial_sae.confidentiality import verification as together
from tests.publishing.attack import Attack, accounts, terms_of
from tests.publishing.tables import even_table, published
from tests.surveys import SMALL_CASE

FULL = SMALL_CASE.with_name("full-accounts")
SHAPES = {
    "deep": ["a = line1 + thin2", "b = a - line3", "c = b + loss4", "d = c + free5"],
    "overlapping and redundant": [
        "a = line1 + thin2",
        "b = line3 + thin4",
        "c = line1 + line3",
        "d = thin2 + thin4",
        "e = a + b",
        "e = c + d",
    ],
    "many terms": ["a = line1 + line2 + line3 + thin4 + tiny5 + line6 + line7"],
}
# Sixteen equal parts: none can give a tenth of their sum, so several must change at once.
PARTS = [f"part{at}" for at in range(16)]


def run_of(units, variables, declared, **settings):
    sample = units.select("id", *variables)
    return sae.estimate(units.drop(variables), sample, identities=declared, **settings)


def hidden_in(result, variable):
    return set(result.hidden.filter(variable=variable)["activity", "area"].rows())


@pytest.mark.mostly_slow
@pytest.mark.parametrize("shape", SHAPES)
def test_the_identities_give_no_firm_away(tmp_path, shape):
    units, variables = accounts(1, SHAPES[shape], 100)
    result = sae.publish(run_of(units, variables, SHAPES[shape]), tmp_path / "out")
    attack = Attack(units, [tmp_path / "out"], variables, SHAPES[shape])
    assert ("all", "all") not in hidden_in(result, "a")
    assert [attack.breaches(name, rivals=1) for name in ("a", variables[1])] == [[], []]


@pytest.mark.slow
def test_the_attack_succeeds_where_the_identities_are_ignored(tmp_path, monkeypatch):
    monkeypatch.setattr(
        "industrial_sae.publishing.figures.ties.linked_groups",
        lambda rows: [[at] for at in range(rows.shape[1])],
    )
    units, variables = accounts(1, SHAPES["deep"], 100)
    sae.publish(run_of(units, variables, SHAPES["deep"]), tmp_path / "out")
    assert Attack(units, [tmp_path / "out"], variables, SHAPES["deep"]).breaches("thin2", rivals=1)


def test_a_way_that_breaks_an_identity_is_never_believed(tmp_path, monkeypatch):
    protect = together.protect

    def careless(problem, *rest):
        pattern = protect(problem, *rest)
        return replace(pattern, rates=[{problem.variable: 1.0} for _ in pattern.rates])

    monkeypatch.setattr(together, "protect", careless)
    units = even_table({(3011, "A"): 1}).with_columns(part=pl.col("sales") / 4)
    units = units.with_columns(rest=pl.col("sales") - pl.col("part"))
    with pytest.raises(sae.InputError, match="could not be protected"):
        published(units, tmp_path / "out", {"identities": ["sales = part + rest"]})


@pytest.mark.slow
@pytest.mark.parametrize("usual", [identities.USUAL_MOVE, 1e-3])
def test_small_parts_share_a_move_and_cost_no_further_cell(tmp_path, monkeypatch, usual):
    """Where the usual ways are made for too small a move, one is fitted to the cell."""
    monkeypatch.setattr(identities, "USUAL_MOVE", usual)
    units = even_table({(3011, "A"): 1, (1011, "C"): 3}).with_columns(sales=160.0)
    shares = np.random.default_rng(0).dirichlet(np.full(len(PARTS), 200), len(units))
    units = units.hstack(pl.DataFrame(160 * shares, PARTS))
    result = published(units, tmp_path / "out", {"identities": [f"sales = {' + '.join(PARTS)}"]})
    assert hidden_in(result, "sales") == {("30", "A"), ("30", "C"), ("10", "A"), ("10", "C")}
    assert "cost no further" in str(result)


def test_the_cost_is_what_the_variables_would_not_hide_on_their_own(tmp_path):
    """One firm has all the rest of a cell, which then costs a rectangle in two other variables."""
    units = even_table().with_columns(rest=np.random.default_rng(0).uniform(2, 3, 60))
    units = units.with_columns(rest=pl.col("rest") * ~pl.col("id").is_between(1, 4))
    units = units.with_columns(whole=pl.col("sales") + pl.col("rest"))
    result = published(units, tmp_path / "out")
    assert result.identity_cost.rows() == [
        ("sales", 4, 0, 4),
        ("rest", 4, 4, 0),
        ("whole", 4, 0, 4),
    ]
    assert "cost about 8 hidden cells" in str(result)


def test_a_line_that_few_firms_have_is_not_taken_for_none(tmp_path):
    """Nine firms in ten obey a = line1, and that must not stand beside the identity."""
    rng = np.random.default_rng(0)
    units = even_table({(s, d): 40 for s in (1011, 2011, 3011) for d in "ABCD"} | {(3011, "A"): 1})
    units = units.with_columns(rare=(pl.col("id") % 10 == 0) * rng.uniform(5, 6, len(units)))
    units = units.with_columns(whole=pl.col("sales") + pl.col("rare"))
    result = published(units, tmp_path / "out", {"identities": ["whole = sales + rare"]})
    assert len(hidden_in(result, "whole")) == 4


def test_a_cell_that_no_move_protects_is_left_out_of_every_sum(tmp_path):
    """The lone firm breaks the identity that the others obey: it has a whole, but no parts."""
    units = even_table({(3011, "A"): 1})
    is_lone = (pl.col("nace") == 3011) & (pl.col("district") == "A")
    parts = np.random.default_rng(0).uniform(1, 9, (2, len(units)))
    units = units.with_columns(one=~is_lone * parts[0], other=~is_lone * parts[1])
    units = units.with_columns(sales=pl.col("one") + pl.col("other") + 9 * is_lone)
    around = {(sector, area) for sector in ("30", "all") for area in ("A", "P", "all")}
    assert around <= hidden_in(published(units, tmp_path / "out"), "sales")


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [
        {"by": ["province", "division", "size_class"]},
        {"same_cells": True, "controls_public": True},
        {"protection": "noise"},
    ],
)
def test_every_first_release_of_an_account_is_made(tmp_path, settings):
    declared = ["a = line1 + thin2 + zero3", "b = a + loss4", "b = line1 + thin2 + zero3 + loss4"]
    units, variables = accounts(2, declared, 80)
    extra = {"counts": {"gaining": "b > 0"}, "ratios": {"margin": "b / a"}}
    before, run = (
        run_of(units, variables, declared, period=year, **extra) for year in ("2020", "2021")
    )
    key = {"key": tmp_path / "key"} if "protection" in settings else {}
    result = sae.publish(run, tmp_path / "out", before, **settings, **key)
    assert result.given_away.is_empty() or "controls_public" in settings
    assert set(result.table["variable"]) >= {*variables, "gaining", "margin"}


@pytest.mark.slow
@pytest.mark.parametrize("preset", ["published", "recommended"])
def test_a_full_account_adds_up_and_is_published(tmp_path, preset):
    declared = tomllib.loads((FULL / "survey.toml").read_text())["identities"]
    run = sae.estimate(
        FULL / "directory.csv", FULL / "sample.csv", identities=declared, preset=preset
    )
    totals = {name: rows["total"] for (name,), rows in run.estimates.group_by("variable")}
    for terms in map(terms_of, declared):
        assert sum(sign * totals[name] for name, sign in terms.items()).abs().max() < 1e-6
    result = sae.publish(run, tmp_path / "out")
    assert len(result.linked[0]) == 31 and result.given_away.is_empty()
    assert result.table.filter(activity="all")["total"].null_count() == 0


def test_a_declared_rule_is_known_to_the_attacker(tmp_path):
    """A shown figure for exports would be a floor under its cell's hidden sales."""
    values = {(1011, "A"): [9000, 100, 100], (1011, "B"): [200] * 5}
    units = even_table(values=values).filter(nace=1011)
    exports = pl.when(district="B").then(195.0).otherwise(pl.col("sales").clip(0, 100) / 2)
    units = units.with_columns(exports=exports)
    for name, rules in {"free": [], "ruled": ["exports <= sales"]}.items():
        table = sae.publish(sae.estimate(units, units, rules=rules), tmp_path / name).table
        shown = table.filter(activity="10", area_level="district").drop_nulls("total")
        floors = shown.filter(pl.col("area") != "A").group_by("area").agg(pl.max("total"))
        most = table.filter(variable="sales")["total"][0] - floors["total"].sum()
        assert (most >= 1.1 * 9000) == bool(rules)
