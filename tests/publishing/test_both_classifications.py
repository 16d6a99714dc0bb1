"""Two classifications' tables of one period, attacked together from their public files.

The attacker knows every establishment's district and both its codes, and how far each mover can
have been moved. The recoding is simulated.
"""

import numpy as np
import openpyxl
import polars as pl
import pytest
from scipy.optimize import linprog

import industrial_sae as sae
from industrial_sae.publishing.figures import recoding
from industrial_sae.publishing.figures.movers import Movers

CLASSES = ["1011", "2011", "2561", "3101"]
BOTH = {"classification": "nace2", "second_classification": "nace2.1", "variables": "sales"}
SECOND = {"by": ["second_division", "district"]}


def twice_coded(seed, size=170):
    rng = np.random.default_rng(seed)
    old, district = rng.choice(4, size, p=[0.4, 0.15, 0.35, 0.1]), rng.integers(0, 5, size)
    new = np.where(rng.random(size) < 0.08, (old + 1) % 4, old)
    return pl.DataFrame(
        {
            "id": [f"U{at:03}" for at in range(size)],
            "nace": np.take(CLASSES, old),
            "second_nace": np.take(CLASSES, new),
            "province": [f"P{d // 3}" for d in district],
            "district": [f"D{d}" for d in district],
            "employment": np.ceil(rng.lognormal(2.7, 0.5, size)),
            "sales": np.round(rng.lognormal(9, 1.2, size)),
        }
    )


def cells_of(units, table, column, total="total"):
    """Each row's members, with its total and the half of its last digit."""
    for row in table.filter(variable="sales").to_dicts():
        sector, area = (
            row.get("activity") or row["second_division"],
            row.get("area") or row["district"],
        )
        inside = (units[column].str.head(2) == sector) | (sector == "all")
        inside &= (units["district"] == area) | (units["province"] == area) | (area == "all")
        step = row["rounded_to"] if total == "total" else abs(row[total] or 0) / 100
        yield inside.to_numpy() * 1.0, row[total], (step or 0) / 2 + 1e-6


def given_away(units, exact, blurred, room):
    """The firms that an outsider or a cell's second firm can place within 10%, either way."""
    true, count = units["sales"].to_numpy(), len(units)
    divisions = [units[name].str.head(2).to_numpy() for name in ("nace", "second_nace")]
    rows, limits = [], []
    for cells, is_blurred in ((exact, False), (blurred, True)):
        for inside, total, slack in (cell for cell in cells if cell[1] is not None):
            # A mover's blur is in its new division, and is taken out of its old one.
            near = (
                units["district"].is_in(units["district"].filter(inside > 0).implode()).to_numpy()
            )
            left = near & np.isin(divisions[0], divisions[1][inside > 0])
            line = np.append(inside, (inside - left) * is_blurred)
            rows, limits = [*rows, line, -line], [*limits, total + slack, slack - total]
    for way in (1, -1):
        rows += list(np.hstack([-np.diag(room), way * np.eye(count)]))
    limits += [0] * 2 * count
    victims = {(at, None) for at in np.flatnonzero(divisions[0] != divisions[1])}
    for inside, *_ in (*exact, *blurred):
        first, second = np.argsort(-true * inside)[:2]
        if (
            inside.any()
            and (true * inside).sum() - true[first] - true[second] * inside[second]
            < 0.1 * true[first]
        ):
            victims.add((first, second if inside[second] else None))
    found = []
    for victim, attacker in victims:
        bounds = [(0, None)] * count + [(None, None)] * count
        if attacker is not None:
            bounds[attacker] = (true[attacker],) * 2
        ends = [
            linprog(way * np.eye(2 * count)[victim], rows, limits, bounds=bounds) for way in (1, -1)
        ]
        assert all(end.status in (0, 3) for end in ends)
        if all(end.success and abs(abs(end.fun) / true[victim] - 1) < 0.099 for end in ends):
            found.append(units["id"][int(victim)])
    return found


@pytest.fixture
def room(monkeypatch):
    """By establishment: the most that it can have been moved, over its own value."""
    most, work = np.zeros(170), Movers.enlarged

    def noting(self, size, p):
        times = work(self, size, p)
        if size.max() > 1000:  # sales, and not employment
            np.maximum.at(most, self.at, 0.15 * times)
        return times

    monkeypatch.setattr(Movers, "enlarged", noting)
    return most


def both_tables(seed, folder):
    units = twice_coded(seed)
    run = sae.estimate(units.drop("sales"), units["id", "sales"], period=2025, **BOTH)
    first = sae.publish(run, folder / "first")
    second = sae.publish(run, folder / "second", released=folder / "first", **SECOND)
    tables = zip((first.table, second.table), ("nace", "second_nace"), strict=True)
    return units, *(list(cells_of(units, *pair)) for pair in tables)


@pytest.mark.mostly_slow
@pytest.mark.parametrize("seed", range(6))
def test_the_second_table_gives_no_firm_away_beside_the_first(tmp_path, room, seed):
    assert given_away(*both_tables(seed, tmp_path), room) == []


@pytest.mark.slow
def test_the_attack_succeeds_without_the_blur(tmp_path, monkeypatch):
    monkeypatch.setattr(recoding, "shares_from", lambda _, names, __: np.zeros(len(names)))
    assert given_away(*both_tables(0, tmp_path), np.zeros(170))


@pytest.mark.mostly_slow
@pytest.mark.parametrize("seed", range(6, 10))
def test_a_backcast_gives_no_firm_away_beside_its_year_s_release(tmp_path, room, seed):
    units = twice_coded(seed)
    old, new = units.drop("second_nace"), units.drop("nace").rename({"second_nace": "nace"})
    then = sae.estimate(old, old, period=2024, classification="nace2", variables="sales")
    now = sae.estimate(new, new, period=2025, classification="nace2.1", variables="sales")
    first = sae.publish(then, tmp_path / "first").table
    table = sae.publish(
        now, tmp_path / "next", then, todays_codes=True, released=tmp_path / "first"
    ).table
    assert table["earlier_total"].count() > 15
    exact, blurred = (
        cells_of(units, first, "nace"),
        cells_of(units, table, "second_nace", "earlier_total"),
    )
    assert given_away(units, list(exact), list(blurred), room) == []
    # A later release of the old year can still read the backcast.
    released = [tmp_path / "first", tmp_path / "next", now]
    assert sae.publish(then, tmp_path / "again", released=released).table["total"].count()


@pytest.mark.mostly_slow
@pytest.mark.parametrize("seed", range(4))
def test_a_year_on_today_s_districts_shows_only_blurred_firms_crossing_a_boundary(tmp_path, seed):
    units = twice_coded(seed, 400).drop("second_nace")
    # Six firms go from D0 to D1, and one of them is the only one of its division to do so.
    near = units.filter(district="D0").sort("sales", descending=True)
    lone = near.filter(nace="2561").row(1, named=True)
    crossing = [lone["id"], *near.filter(nace="1011")["id"][-5:]]
    district = pl.when(pl.col("id").is_in(crossing)).then(pl.lit("D1")).otherwise("district")
    then, now = (
        sae.estimate(each, each, period=period, variables="sales")
        for period, each in enumerate([units, units.with_columns(district=district)], 2024)
    )
    first = sae.publish(then, tmp_path / "first").table
    result = sae.publish(
        now, tmp_path / "next", then, todays_codes=True, released=tmp_path / "first"
    )
    assert result.table["earlier_total"][0] == first["total"][0] and result.given_away.is_empty()
    before, after = (table.filter(activity="25", area="D1") for table in (first, result.table))
    if None not in (before["total"][0], after["earlier_total"][0]):
        shown = after["earlier_total"][0] - before["total"][0]
        assert abs(shown / lone["sales"] - 1) > 0.09
    else:
        assert seed  # the first draw shows both


@pytest.mark.parametrize("order", [1, -1])
def test_both_tables_have_the_same_areas_and_name_their_classification(tmp_path, order):
    units = twice_coded(1, 600).with_columns(
        second_nace=pl.when(pl.col("id") > "U009").then("second_nace")
    )
    sample = units.filter((pl.col("employment") >= 20) | (pl.col("id").str.tail(1) < "4"))
    asked = BOTH | {"counts": "large=sales > 9000", "ratios": "per_head=sales / employment"}
    run = sae.estimate(
        units.drop("sales"),
        sample["id", "sales"],
        period=2025,
        archive=tmp_path / "archive",
        **asked,
    )
    requests = [{}, SECOND | {"formats": ["px", "json-stat"]}][::order]
    first, second = [sae.publish(run, **request) for request in requests][::order]
    areas = first.table.filter(activity="all", variable="sales").join(
        second.table.filter(second_division="all", variable="sales"),
        left_on="area",
        right_on="district",
    )
    assert len(areas) == 6 and areas["total"].equals(areas["total_right"])
    of_region = second.table.filter(variable="sales", district="all")
    assert (
        abs(of_region["total"][1:].sum() - of_region["total"][0])
        <= of_region["rounded_to"].sum() / 2
    )
    true = of_region.join(sae.tabulate(run, "second_division"), on=["second_division", "variable"])
    assert true["estimate"].is_between(true["lower"], true["upper"]).all()
    for result, name in ((first, "NACE Rev. 2)"), (second, "NACE Rev. 2.1)")):
        book = openpyxl.load_workbook(result.folder / "tables.xlsx")
        for sheet in (sheet for sheet in book if sheet.sheet_state == "visible"):
            assert name in f"{sheet['A1'].value} {sheet['A2'].value}"
        for path in (
            path for path in result.folder.iterdir() if path.suffix in (".px", ".json", ".html")
        ):
            assert name in path.read_text("utf-8")

    late = run.recompute(sample=sample.head(3).select("id", pl.col("sales") * 2))
    for request in (*requests, {"by": "size_class"}):
        assert sae.publish(late, **request).table.filter(variable="sales")["total"][0]

    # Next year has only the new codes, and shows this one on them.
    new = units.with_columns(nace=pl.coalesce("second_nace", "nace")).drop("second_nace")[5:]
    asked = {"classification": "nace2.1", "variables": "sales", "archive": tmp_path / "archive"}
    following = sae.estimate(new, new["id", "sales"], period=2026, **asked)
    table = sae.publish(following, todays_codes=True).table.filter(area="all")
    assert table["earlier_total"].count() == len(table) == 5
