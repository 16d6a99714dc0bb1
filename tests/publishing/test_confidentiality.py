"""The published CSV is attacked with whole linear programmes, built from the file alone."""

from collections import defaultdict

import numpy as np
import polars as pl
import pytest
from scipy.optimize import linprog

import industrial_sae as sae
from industrial_sae.publishing import release
from industrial_sae.publishing.confidentiality.protection import Pattern
from tests.surveys import VARIABLES, random_survey


def census(seed, size=110):
    """Every value is observed, so that the test knows each contribution."""
    rng = np.random.default_rng(seed)
    district = rng.integers(0, 7, size)
    return pl.DataFrame(
        {
            "id": range(size),
            "nace": rng.choice(
                ["1011", "1511", "2011", "2511", "3011"], size, p=[0.4, 0.3, 0.15, 0.1, 0.05]
            ),
            "province": [f"P{d // 3}" for d in district],
            "district": [f"D{d}" for d in district],
            "employment": rng.integers(1, 60, size),
            "enterprise": rng.integers(0, size, size),
            "sales": rng.lognormal(4, 1.3, size) * (rng.random(size) < 0.85),
            "profit": rng.normal(5, 20, size),
        }
    )


def contributions(units, variable):
    cells = defaultdict(lambda: defaultdict(list))
    for unit in units.to_dicts():
        for activity in (unit["nace"][:2], "all"):
            for area in (unit["district"], unit["province"], "all"):
                cells[activity, area][unit["enterprise"]].append(unit[variable])
    return cells


class Attacker:
    def __init__(self, units, table, variable):
        inner = sorted({(u["nace"][:2], u["district"], u["province"]) for u in units.to_dicts()})
        rows = table.filter(variable=variable).select("activity", "area", "total").rows()
        self.covers = {
            (activity, area): np.array(
                [activity in (s, "all") and area in (d, p, "all") for s, d, p in inner], float
            )
            for activity, area, _ in rows
        }
        self.known = {
            (activity, area): total for activity, area, total in rows if total is not None
        }
        self.bounds = (None, None) if units[variable].min() < 0 else (0, None)

    def range(self, cell, also=None):
        known = self.known | (also or {})
        sums, totals = [self.covers[key] for key in known], list(known.values())
        ends = [
            linprog(way * self.covers[cell], A_eq=sums, b_eq=totals, bounds=self.bounds)
            for way in (1, -1)
        ]
        assert all(end.status in (0, 3) for end in ends)
        return [
            way * (end.fun if end.success else -np.inf)
            for way, end in zip((1, -1), ends, strict=True)
        ]


def is_sensitive(owners):
    sizes = sorted((sum(map(abs, values)) for values in owners.values()), reverse=True)
    return len(sizes) < 3 or sum(sizes[2:]) < 0.1 * sizes[0]


@pytest.mark.parametrize(("seed", "public"), [(1, False), (2, False), (3, False), (4, True)])
def test_no_sensitive_cell_can_be_worked_out(tmp_path, seed, public):
    units = census(seed)
    result = sae.publish(sae.estimate(units, units), tmp_path / "out", controls_public=public)
    table = pl.read_csv(tmp_path / "out" / "tables.csv", schema_overrides={"activity": pl.String})
    assert (
        table.filter(flag="confidential")["total", "cv", "robust_cv"].null_count().row(0)
        == ((table["flag"] == "confidential").sum(),) * 3
    )
    for variable in ("sales", "profit"):
        cells, attacker = contributions(units, variable), Attacker(units, table, variable)
        totals = {cell: sum(map(sum, owners.values())) for cell, owners in cells.items()}
        sensitive = [cell for cell, owners in cells.items() if is_sensitive(owners)]
        assert len(sensitive) > 8 and not set(sensitive) & set(attacker.known)
        listed = result.hidden.filter(variable=variable).drop_nulls()["activity", "area"].rows()
        assert bool(listed) == public
        if public:
            attacker.known |= {c: total for c, total in totals.items() if not c[1].startswith("D")}
        alone = defaultdict(dict)
        for cell in (cell for cell in cells if len(cells[cell]) == 1):
            alone[next(iter(cells[cell]))][cell] = totals[cell]
        for cell in set(sensitive) - set(listed):
            (low, high), total = attacker.range(cell), totals[cell]
            assert low <= total - 0.1 * abs(total) + 1e-7 and high > total + 0.1 * abs(total) - 1e-7
            for own in (own for own in alone.values() if cell not in own):
                low, high = attacker.range(cell, own)
                assert high - low > max(0.099 * abs(total), 1e-6)


def even_table(counts):
    """Three sectors by four districts of five equal firms, except where told otherwise."""
    cells = [(s, d) for s in (1011, 2011, 3011) for d in "ABCD"]
    rows = [(s, d, 10.0 * (s // 1000)) for s, d in cells for _ in range(counts.get((s, d), 5))]
    units = pl.DataFrame(rows, ["nace", "district", "sales"], orient="row").with_row_index("id")
    return units.with_columns(province=pl.lit("P"), employment=5)


def hidden_of(units, folder, **settings):
    hidden = sae.publish(sae.estimate(units, units), folder, **settings).hidden
    return set(hidden.filter(variable="sales")["activity", "area"].rows())


def test_one_sensitive_cell_costs_a_rectangle_of_the_smallest(tmp_path):
    hidden = hidden_of(even_table({(3011, "A"): 1, (1011, "C"): 3}), tmp_path / "out")
    assert hidden == {("30", "A"), ("30", "C"), ("10", "A"), ("10", "C")}


def test_two_sole_contributors_cannot_shield_each_other(tmp_path):
    hidden = hidden_of(even_table({(1011, "A"): 1, (1011, "B"): 1}), tmp_path / "out")
    assert len([cell for cell in hidden if cell[0] == "10"]) == 3


def test_establishments_of_one_enterprise_count_once(tmp_path):
    units = even_table({})
    assert not hidden_of(units, tmp_path / "apart")
    owners = pl.Series(["B-01", "b01", "B 01", "B01", *[None] * (len(units) - 4)])
    assert ("10", "A") in hidden_of(units.with_columns(enterprise=owners), tmp_path / "owned")


def test_variables_that_add_up_hide_the_same_cells(tmp_path):
    units = census(5).with_columns(costs=pl.col("sales") - pl.col("profit"))
    result = sae.publish(sae.estimate(units, units), tmp_path / "out")
    flags = result.table.group_by("variable").agg(pl.col("flag").eq_missing("confidential"))
    assert result.linked == [["sales", "profit", "costs"]] and flags["flag"].n_unique() == 1


def test_an_unsafe_pattern_is_never_written(tmp_path, monkeypatch):
    protect = release.protect

    def careless(problem, start, favoured):
        return Pattern(problem.sensitive, protect(problem, start, favoured).moves)

    monkeypatch.setattr(release, "protect", careless)
    with pytest.raises(sae.InputError, match="could not be protected"):
        hidden_of(even_table({(3011, "A"): 1}), tmp_path / "out")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("estimator", ["standard", "pooled"])
def test_unit_values_add_up_to_the_model_totals(estimator):
    run = sae.estimate(*random_survey(3), estimator=estimator)
    contributors = Contributors(run)
    for variable in VARIABLES:
        units = run.inputs.directory.with_columns(value=contributors.values(variable))
        sums = (
            units.group_by("nace", "district").agg(pl.col("value").sum()).sort("nace", "district")
        )
        cells = run.cells.filter(variable=variable)
        assert sums["value"].to_list() == pytest.approx(
            (cells["kept"] + cells["predicted"]).to_list()
        )


def test_the_cv_of_a_sum_over_observed_hidden_cells_is_rounded(tmp_path):
    units = even_table({(3011, "A"): 1})
    totals = {"sector": ["10", "20", "30"], "province": "P", "sales": [207.0, 391.0, 505.0]}
    run = sae.estimate(units, units, pl.DataFrame(totals))
    table = sae.publish(run, tmp_path / "out").table.filter(activity="all", area="A")
    exact = run.estimates.filter(activity="all", area="A")["cv"].item()
    assert table["cv"].item() == pytest.approx(np.ceil(100 * exact) / 100) != exact
