"""A count is protected as a frequency, under both protections."""

import numpy as np
import polars as pl
import pytest
from scipy.optimize import linprog

import industrial_sae as sae
from tests.models.test_counts import DIRECTORY, EXPORTERS, population, survey_of

KEYS = ["activity", "area"]


def census(seed):
    units = population(seed, 260, 0.45)
    return units, sae.estimate(
        units.select(DIRECTORY),
        units.select("id", "exports"),
        counts=EXPORTERS,
        ratios={"share": "exporters / units"},
        period=2025,
    )


def published(run, tmp_path, protection, name="public", **settings):
    noise = {"protection": "noise", "key": tmp_path / "office.key"} if protection == "noise" else {}
    return sae.publish(run, tmp_path / name, **noise, **settings).table


def members(units, rows):
    """[row, unit] whether the establishment is in the cell."""
    return np.array(
        [
            ((units["nace"].str.head(2) == activity) | (activity == "all"))
            & ((units["district"] == area) | (units["province"] == area) | (area == "all"))
            for activity, area in rows.select(KEYS).rows()
        ]
    )


def exposed(units, rows):
    """The firms whose answer follows from the shown counts, for an outsider or for another firm."""
    inside, yes = members(units, rows), (units["exports"] > 0).to_numpy()
    is_shown = rows["total"].is_not_null().to_numpy()
    known = {"A_eq": inside[is_shown] * 1.0, "b_eq": rows["total"].drop_nulls().to_numpy()}
    found = []
    for cell in inside[inside.sum(axis=1) < 10]:
        for answer in (True, False):
            alike, odd = cell & (yes == answer), np.flatnonzero(cell & (yes != answer))
            if alike.any() and len(odd) <= 1:
                bounds = np.tile([0.0, 1.0], (len(yes), 1))
                bounds[odd] = yes[odd, None]  # the odd one out knows its own
                sign = 1.0 if answer else -1.0
                least = linprog(sign * alike, **known, bounds=bounds).fun
                if least > sign * yes[alike].sum() - 0.99:
                    found += np.flatnonzero(alike).tolist()
    return found


@pytest.mark.mostly_slow
@pytest.mark.parametrize("protection", ["suppression", "noise"])
@pytest.mark.parametrize("seed", [0, 1])
def test_no_firm_s_answer_follows_from_the_counts(tmp_path, seed, protection):
    units, run = census(seed)
    table = published(run, tmp_path, protection)
    counts, amounts, shares = (
        table.filter(variable=name) for name in ("exporters", "exports", "share")
    )
    inside, yes = members(units, counts), (units["exports"] > 0).to_numpy()
    is_shown = counts["total"].is_not_null().to_numpy()
    assert is_shown.mean() > 0.3
    assert counts["total"].drop_nulls().to_list() == list((inside @ (yes * 1))[is_shown])
    assert not exposed(units, counts)
    assert not (is_shown & amounts["total"].is_null().to_numpy()).any()
    assert not (amounts["total"] == 0).any()
    assert shares["total"].is_null().equals(counts["total"].is_null())


def test_the_attack_succeeds_where_only_the_sensitive_counts_are_hidden(tmp_path):
    units, run = census(0)
    counts = published(run, tmp_path, "suppression").filter(variable="exporters")
    inside = members(units, counts)
    true, size = inside @ ((units["exports"] > 0).to_numpy() * 1.0), inside.sum(axis=1)
    naive = np.where((true <= 1) | (true >= size - 1), np.nan, true)
    assert exposed(units, counts.with_columns(total=pl.Series(naive, nan_to_null=True)))


@pytest.mark.parametrize("protection", ["suppression", "noise"])
def test_estimated_counts_are_whole_and_possible_in_any_table(tmp_path, protection):
    directory, sample = survey_of(population(2, 700, 0.6))
    run = sae.estimate(
        directory,
        sample.select("id", "weight", exporters=pl.col("exports") > 0),
        preset="recommended",
        ratios={"share": "exporters / units"},
    )
    by = ["district", "size_class"]
    table = published(run, tmp_path, protection, by=by)
    own = sae.tabulate(run, by, variables="exporters")
    rows = table.filter(variable="exporters").join(own, on=by, suffix="_own")
    assert rows.filter("sensitive")["total"].is_null().all() and rows["sensitive"].any()
    rows = rows.drop_nulls("total")
    assert (rows["total"] == rows["estimate"].round()).all() and (
        rows["upper"] <= rows["units"]
    ).all()
    assert (rows["lower", "upper"].to_numpy() % 1 == 0).all()
    few = rows.filter(pl.col("units") < 10)
    assert few["total"].is_between(1, few["units"] - 2).all()
    shares = table.filter(variable="share").drop_nulls("total")
    assert (shares["lower"] >= 0).all() and (shares["upper"] <= 1).all()
    assert set(rows["unit"]) == {"establishments"}


@pytest.mark.slow
def test_a_small_table_of_chances_has_no_dead_end(tmp_path):
    for seed in range(4):
        run = sae.estimate(*survey_of(population(seed, 80, 0.9), seed), counts=EXPORTERS)
        assert published(run, tmp_path, "suppression", str(seed))["total"].count()


@pytest.mark.slow
@pytest.mark.parametrize("protection", ["suppression", "noise"])
def test_a_revision_does_not_tell_that_one_firm_changed_its_answer(tmp_path, protection):
    units, run = census(1)
    before = published(run, tmp_path, protection).filter(variable="exporters")
    late = units.filter(exports=0).head(1).select("id", exports=50.0)
    after = published(
        run.recompute(sample=late), tmp_path, protection, "revised", released=[tmp_path / "public"]
    ).filter(variable="exporters")
    assert after["total"].count() and not (after["total"] != before["total"]).any()
