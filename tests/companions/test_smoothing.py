"""The errors and intervals that allow for estimated sampling variances."""

import numpy as np
import polars as pl
import pytest
from scipy.stats import t

import industrial_sae as sae
from industrial_sae.companions.models.prediction import gamma_regression, smoothed
from tests.surveys import with_cell

PANEL = sae.synthetic_panel(12, 4).with_columns(
    pl.col("estimate") + 20, sampled=5 + pl.int_range(pl.len()) % 7
)
MODEL = {"covariates": "x", "area_effect": True}


@pytest.mark.parametrize("spread", [0.5, 2, 8])
def test_the_regression_solves_the_gamma_score_equations(spread):
    rng = np.random.default_rng(1)
    x = np.column_stack([np.ones(80), rng.normal(size=(80, 2))])
    y = rng.lognormal(x @ [20, 1, -2], spread)
    fitted = gamma_regression(y, x[:, [1, 2, 2, 0]])
    assert x.T @ (y / fitted - 1) == pytest.approx(0, abs=1e-4)
    assert x @ np.linalg.lstsq(x, np.log(fitted))[0] == pytest.approx(np.log(fitted))


def test_a_small_area_does_not_get_a_large_one_s_variance():
    direct, same = np.geomspace(1, 1e4, 20), np.full(20, 30.0)
    variance = (direct / 10) ** 2
    assert smoothed(variance, same, direct, direct) == pytest.approx(variance)
    assert (smoothed(variance, same, direct, same) / variance).max() == pytest.approx(4)


def test_fay_herriot_adds_the_shrunken_shortfall():
    rows = sae.area_model(PANEL.with_columns(sampled=9)).estimates
    psi = rows["variance"].to_numpy()
    added = (rows["g1"].to_numpy() / psi) ** 2 * np.maximum(psi.mean() - psi, 0)
    assert (rows["robust_rmse"] ** 2 - rows["mse"]).to_numpy() == pytest.approx(added)


def test_the_mse_is_the_robust_one_only_beside_a_correlation():
    plain, stated, known = (
        sae.area_model(PANEL, **MODEL, **settings).estimates
        for settings in ({}, {"correlation": 0}, {"correlation": 0, "known_variances": True})
    )
    terms = (plain["g1"] + plain["g2"] + 2 * plain["g3"]).to_list()
    assert plain["mse"].to_list() == pytest.approx(terms)
    assert (known["robust_rmse"] ** 2).to_list() == pytest.approx(terms)
    assert stated["mse"].to_list() == pytest.approx((plain["robust_rmse"] ** 2).to_list())
    assert (known["upper"] - known["total"]).to_list() == pytest.approx(1.96 * np.sqrt(terms), 1e-4)
    assert stated["mse"].sum() > plain["mse"].sum()


def test_ar1_alone_answers_for_a_lasting_effect():
    model = {"covariates": "x", "time_effects": "ar1", "correlation": 0.9, "same_units": True}
    alone, both = (sae.area_model(PANEL, **model, area_effect=on).estimates for on in (False, True))
    least = both["mse"] + (alone["eblup"] - both["eblup"]) ** 2
    assert (alone["mse"] / least).min() == pytest.approx(1)


@pytest.mark.parametrize("log", [False, True])
def test_intervals_surround_the_calibrated_total(log):
    controls = PANEL.group_by("period").agg(total=pl.sum("estimate") * 1.1)
    panel = with_cell(PANEL, 0, "variance", 0)
    rows = sae.area_model(panel, controls=controls, log=log, **MODEL).estimates
    lower, total, upper, error = rows["lower", "total", "upper", "robust_rmse"].to_numpy().T
    assert lower[0] == upper[0] == panel["estimate"][0]
    assert (rows["robust_rmse"] >= rows["total_rmse"]).all()
    sides = (
        total * np.log([upper / total, total / lower]) if log else [upper - total, total - lower]
    )
    assert np.array(sides) == pytest.approx(np.tile(t.ppf(0.975, 11) * error, (2, 1)), rel=1e-4)


@pytest.mark.slow
def test_intervals_cover_when_the_same_skewed_firms_answer():
    rng, size, areas = np.random.default_rng(1), 4000, 20
    area, employment = rng.integers(areas, size=size), rng.integers(1, 20, size)
    level = employment * rng.lognormal(rng.normal(0, 0.2, areas)[area], 1)
    firms = pl.DataFrame({"id": range(size), "area": area.astype(str), "employment": employment})
    units = pl.concat(
        firms.with_columns(period=pl.lit(period), y=level * rng.lognormal(0, 0.25, size))
        for period in ("2001", "2002", "2003", "2004")
    )
    truth = units.group_by("area", "period").agg(pl.sum("employment"), truth=pl.sum("y"))
    model, fits = {"log": True, "log_covariates": "employment", "area_effect": True}, []
    for _ in range(25):
        sample = units.filter(pl.col("id").is_in(rng.permutation(size)[:800].tolist()))
        panel = sae.direct(sample.with_columns(N=size), variables="y").estimates
        fits += [
            sae.area_model(panel, truth, **model, sampling_errors=way).estimates.with_columns(
                way=pl.lit(way)
            )
            for way in ("auto", "independent")
        ]
    error, rows = pl.col("eblup") - pl.col("truth"), pl.concat(fits).join(truth, ["area", "period"])
    carried, ignored = (
        rows.filter(way=way)
        .select(covered=error.abs() <= 1.96 * pl.col("mse").sqrt(), square=error**2)
        .mean()
        .row(0, named=True)
        for way in ("auto", "independent")
    )
    assert ignored["covered"] < 0.9 <= carried["covered"] < 0.99
    assert carried["square"] < ignored["square"]
