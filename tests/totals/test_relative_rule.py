"""Calibration by relative loss, and to exact controls: against an optimiser and by invariants."""

import functools
from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from scipy.optimize import minimize

import industrial_sae as sae
from tests.surveys import random_survey, sample_of, skewed_population, with_cell, with_truth

DIRECTORY = ["id", "nace", "province", "district", "employment"]
SECTOR = pl.col("nace").str.head(2).alias("sector")
BEST = {"preset": "recommended"}


@functools.cache
def population():
    return skewed_population(5, size=1200)


def true_controls(units, *variables):
    return (
        units.group_by(SECTOR, "province")
        .agg(pl.col(variables or "sales").sum())
        .sort("sector", "province")
    )


def run_to(controls, seed=0, units=None, **settings):
    units = population() if units is None else units
    return sae.estimate(units[DIRECTORY], sample_of(units, seed=seed), controls, **BEST | settings)


def by_sector(run, level="district"):
    return run.estimates.filter(activity_level="division", area_level=level)


@pytest.mark.parametrize("share_left", [2.0, 0.15], ids=["a rise", "a fall to the floors"])
def test_the_shifts_are_those_of_least_loss(share_left):
    model = by_sector(run_to(None), "province")
    left = pl.col("model_total") - pl.col("observed")
    controls = model.select(
        "province", sector="activity", sales=pl.col("observed") + share_left * left
    )
    run = run_to(controls)
    rows = by_sector(run).with_columns(
        whole=pl.sum("model_total").over("area"), sectors=pl.len().over("area"), room=left
    )
    floored = 0
    for _, cells in rows.filter(pl.col("room") > 1e-6).group_by("activity", "province"):
        size, whole, count, room, total = (
            cells["model_total", "whole", "sectors", "room", "total"].to_numpy().T
        )
        gap, cost = (share_left - 1) * room.sum(), count / whole**2 + 1 / size**2
        best = minimize(
            lambda share, cost=cost: (share**2 * cost).sum() / cost.min(),
            room / room.sum(),
            method="SLSQP",
            bounds=[(0, None if gap > 0 else most / -gap) for most in room],
            constraints={"type": "eq", "fun": lambda share: share.sum() - 1},
            options={"ftol": 1e-14},
        )
        assert (total - size) / gap == pytest.approx(best.x, abs=1e-5)
        floored += np.isclose(total, size - room).sum()
    assert (floored > 10) == (share_left < 1) and sae.audit(run).passed


def test_the_audit_notices_a_gap_that_is_shared_otherwise():
    controls = true_controls(population()).with_columns(pl.col("sales") * 1.1)
    run, other = run_to(controls), run_to(controls, calibration="given")
    assert set(sae.audit(replace(other, settings=run.settings)).failures["check"]) == {"rule"}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("exact", [False, True])
def test_any_controls_are_met_by_unit_values_that_keep_their_signs(seed, exact):
    survey = random_survey(seed, sectors=True, controls="fine", weights=seed == 1)
    run = sae.estimate(*survey, counts="investors=investment > 0", exact_controls=exact, **BEST)
    assert sae.audit(run).passed
    units = run.unit_values().join(survey.directory, on="id")
    sums = units.group_by("district").agg(pl.col(run.variables).sum()).unpivot(index="district")
    districts = run.estimates.filter(activity_level="all", area_level="district")
    both = districts.join(sums, left_on=["variable", "area"], right_on=["variable", "district"])
    assert both["value"].to_numpy() == pytest.approx(both["total"].to_numpy(), rel=1e-9, abs=1e-7)
    assert units["investment"].min() >= 0 and units["investors"].is_between(0, 1).all()


@pytest.mark.parametrize("preset", ["published", "recommended"])
def test_an_exact_control_leaves_its_total_no_error_in_any_table(preset, tmp_path):
    units = population().with_columns(big=(pl.col("sales") > 500).cast(int))
    controls = with_cell(true_controls(units, "sales", "big"), 0, "sales", None)
    settings = {"preset": preset, "counts": "big=sales > 500"}
    run_to(controls, exact_controls=True, **settings).save(tmp_path / "run")
    run, plain = sae.load(tmp_path / "run"), run_to(controls, **settings)
    errors = by_sector(run, "province").select(
        "rmse", "robust_rmse", width=pl.col("upper") - pl.col("lower")
    )
    assert errors[1:].to_numpy() == pytest.approx(0, abs=1e-6) and sae.audit(run).passed
    assert errors["robust_rmse"][0] == pytest.approx(by_sector(plain, "province")["robust_rmse"][0])
    if preset == "published":  # whose rule moves the totals as it always does
        assert run.estimates["total"].equals(plain.estimates["total"])

    # A grouping that the run does not know, but whose groups are the provinces and the districts.
    groups = units.select("id", zone="province", ward="district")
    for name, level in (("zone", "province"), ("ward", "district")):
        table = sae.tabulate(run, name, groups=groups).filter(pl.col(name) != "all")
        stored = run.estimates.filter(activity_level="all", area_level=level)
        assert (table["robust_rmse"] < 1e-6).equals(stored["robust_rmse"] < 1e-6)
    sizes = sae.tabulate(run, ["province", "size_class"]).filter(variable="big")
    assert sizes.select(pl.col("estimate").is_between("lower", "upper").all()).item()
    assert (sizes["upper"] <= sizes["units"] + 1e-9).all()


def test_an_exact_controls_gap_goes_to_what_is_uncertain():
    model = by_sector(run_to(None), "province")
    run = run_to(
        model.select("province", sector="activity", sales=pl.col("total") + pl.col("robust_rmse")),
        exact_controls=True,
    )
    cells = run.cells.with_columns(mse=pl.sum_horizontal("g1", "g2", "g3", "g3", "g4"))
    cells = cells.filter(pl.col("mse") > 0).with_columns(rate=pl.col("shift") / pl.col("mse"))
    first = cells.filter(
        pl.col("subclass").str.starts_with("10"), pl.col("district").cast(int) % 3 == 1
    )
    assert len(first) > 5 and first["rate"].to_numpy() == pytest.approx(first["rate"][0], rel=1e-6)


def test_a_large_exact_gap_lets_any_district_hold_the_giant():
    units = population()
    unseen = units.join(sample_of(units), on="id", how="anti").sort("id").row(0, named=True)
    units = units.with_columns(pl.col("sales") + 1e5 * (pl.col("id") == unseen["id"]))
    held = {}
    for is_exact in (False, True):
        run = run_to(true_controls(units), exact_controls=is_exact)
        rows = with_truth(run, units, area_level="district", activity="all")
        rows = rows.filter(province=unseen["province"])
        held[is_exact] = rows.select(pl.col("true").is_between("lower", "upper").all()).item()
    assert held == {False: False, True: True}


def test_exact_controls_give_narrower_intervals_that_still_hold():
    units, covered, widths = population(), [], []
    for seed in range(12):
        exact, plain = (
            with_truth(
                run_to(true_controls(units), seed, exact_controls=flag),
                units,
                area_level="district",
            )
            for flag in (True, False)
        )
        is_open = pl.col("units") > pl.col("sampled")
        covered.extend(
            exact.filter(is_open).select(pl.col("true").is_between("lower", "upper")).to_series()
        )
        widths.append([(rows["upper"] - rows["lower"]).sum() for rows in (exact, plain)])
    assert np.mean(covered) > 0.9
    assert np.divide(*np.sum(widths, axis=0)) < 0.9


@pytest.mark.parametrize("way", ["survey", "weighted", "assisted", "exact"])
def test_evaluate_draws_each_kind_of_control(way):
    table = sae.evaluate(population(), draws=2, drawn_controls=way).table
    regions = table.filter(level="region", calibrated=True)["relative_rmse"]
    assert len(regions) == 6 and regions.to_numpy() == pytest.approx(regions[0], abs=1e-9)
    assert (regions[0] < 1e-9) == (way == "exact")
    if way == "weighted":
        direct = table.filter(level="region", estimator="direct", calibrated=False)
        assert regions[0] == pytest.approx(direct["relative_rmse"].item())


def test_an_exact_total_is_published_without_error_and_an_unknown_giant_is_named(tmp_path):
    controls = true_controls(population())
    controls = with_cell(controls, 0, "sales", 5 * controls["sales"][0])
    result = sae.publish(run_to(controls, exact_controls=True), tmp_path / "tables")
    provinces = result.table.filter(area_level="province").drop_nulls("total")
    assert (
        len(provinces) > 20 and (provinces["cv"] == 0).all() and provinces["flag"].is_null().all()
    )
    assert sum("sales of 10 in 0" in warning for warning in result.warnings) == 1


def test_an_exact_control_of_zero_passes_the_audit():
    controls = true_controls(population()).head(1).with_columns(sales=0.0)
    assert sae.audit(run_to(controls, exact_controls=True)).passed


def test_a_slip_under_an_exact_control_leaves_its_neighbours_intervals_true():
    units = population()
    slip = units.filter(pl.col("employment") >= 20).sort("id").row(0, named=True)
    sample = sample_of(units).with_columns(
        pl.col("sales") * (1 + 999 * (pl.col("id") == slip["id"]))
    )
    run = sae.estimate(units[DIRECTORY], sample, true_controls(units), exact_controls=True, **BEST)
    cells = with_truth(run, units, area_level="district", activity=slip["nace"][:2])
    cells = cells.filter(pl.col("area") != slip["district"], province=slip["province"])
    assert (cells["total"] < cells["true"] / 2).all() and (cells["upper"] > cells["true"]).all()
