"""The area-level models against metafor, and against the textbook's dense matrices."""

from itertools import product

import numpy as np
import polars as pl
import pytest

import industrial_sae as sae
from industrial_sae.companions.models import fit as bootstrap
from industrial_sae.companions.models import reml
from industrial_sae.companions.models.design import lay_out
from industrial_sae.companions.models.panel import read_panel
from industrial_sae.companions.models.reml import Likelihood, correlation
from industrial_sae.companions.settings import AreaSettings
from industrial_sae.reading.table import Findings
from tests.surveys import SMALL_CASE

FIXTURES = SMALL_CASE.with_name("area")
MODELS = list(product(["independent", "ar1"], [False, True]))
RAO_YU = {"covariates": ["x"], "time_effects": "ar1", "area_effect": True}


def panel_of(kind):
    """Rows outside the unbalanced panel keep their covariates, and so are predicted."""
    panel = pl.read_csv(FIXTURES / "panel.csv")
    if kind == "balanced":
        return panel
    return panel.with_columns(pl.when(in_unbalanced=1).then(pl.col("estimate", "variance")))


def values(fit):
    return dict(
        pl.concat([fit.coefficients, fit.variances], how="diagonal")["name", "value"].rows()
    )


@pytest.mark.parametrize("kind", ["balanced", "unbalanced"])
@pytest.mark.parametrize(("time_effects", "area_effect"), MODELS)
def test_metafor_agrees(kind, time_effects, area_effect):
    model = {"time_effects": time_effects, "area_effect": area_effect}
    fit = sae.area_model(panel_of(kind).drop_nulls(), covariates="x", **model)
    assert_metafor(fit, panel=kind)


def assert_metafor(fit, prefix="", **case):
    parameters, predictions = (
        pl.read_csv(FIXTURES / f"{prefix}{name}.csv").filter(
            **case,
            time_effects=fit.settings.time_effects,
            area_effect=int(fit.settings.area_effect),
        )
        for name in ("parameters", "predictions")
    )
    found = values(fit) | {f"se_{name}": se for name, se in fit.coefficients["name", "se"].rows()}
    assert fit.converged
    assert found == pytest.approx(dict(parameters["name", "value"].rows()), abs=1e-4)
    both = predictions.cast({"area": pl.String, "period": pl.String}).join(
        fit.estimates, on=["area", "period"]
    )
    assert len(both) == fit.estimates["direct"].count()
    assert both["eblup_right"].to_list() == pytest.approx(both["eblup"].to_list(), abs=1e-4)


@pytest.mark.parametrize(("time_effects", "area_effect"), MODELS)
def test_errors_are_the_dense_ones(time_effects, area_effect):
    rows = panel_of("unbalanced").sort(pl.col("area").cast(pl.String), "period")
    fit = sae.area_model(rows, covariates="x", time_effects=time_effects, area_effect=area_effect)
    assert_dense(fit, rows, np.eye(len(rows)))


def assert_dense(fit, rows, linked):
    area, period, y, psi = rows["area", "period", "estimate", "variance"].to_numpy().T
    x, seen, names = (
        np.column_stack([np.ones(len(y)), rows["x"]]),
        ~np.isnan(y),
        fit.variances["name"],
    )

    def matrices(theta):
        named = {"rho": 0, "sigma2_v": 0} | dict(zip(names, theta, strict=True))
        omega = named["rho"] ** abs(period[:, None] - period) / (1 - named["rho"] ** 2)
        g = (area[:, None] == area) * (named["sigma2_u"] * omega + named["sigma2_v"])
        v = (g + linked * np.sqrt(np.outer(psi, psi)))[np.ix_(seen, seen)]
        return g, v, g[:, seen] @ np.linalg.inv(v)

    theta = fit.variances["value"].to_numpy()
    g, v, b = matrices(theta)
    ends = [(matrices(theta + step), matrices(theta - step)) for step in 1e-5 * np.eye(len(theta))]
    dv, db = ([(up[at] - down[at]) / 2e-5 for up, down in ends] for at in (1, 2))
    w = np.linalg.inv(v)
    q = np.linalg.inv(x[seen].T @ w @ x[seen])
    p = w - w @ x[seen] @ q @ x[seen].T @ w
    spread = np.linalg.inv([[np.trace(p @ one @ p @ other) / 2 for other in dv] for one in dv])
    rest, beta = x - b @ x[seen], q @ x[seen].T @ w @ y[seen]
    expected = {
        "eblup": rest @ beta + b @ y[seen],
        "g1": np.diag(g - b @ g[seen]),
        "g2": np.diag(rest @ q @ rest.T),
        "g3": sum(spread[i, j] * np.diag(db[i] @ v @ db[j].T) for i, j in np.ndindex(spread.shape)),
    }
    expected["mse"] = expected["g1"] + expected["g2"] + 2 * expected["g3"]
    for name, column in expected.items():
        assert fit.estimates[name].to_numpy() == pytest.approx(column, rel=1e-6, abs=1e-12), name
    assert fit.variances["se"].to_numpy() == pytest.approx(np.sqrt(np.diag(spread)), rel=1e-6)


@pytest.mark.parametrize("rho", [-0.5, 0.0, 0.6, 0.99])
def test_derivatives_are_the_finite_differences(rho):
    settings = AreaSettings(**RAO_YU)
    panel = lay_out(read_panel(panel_of("unbalanced"), None, settings, Findings()), settings).panel
    theta, size = np.array([0.4, rho, 0.3]), 1e-6
    point = Likelihood(panel, theta)
    for at, step in enumerate(size * np.eye(3)):
        up, down = Likelihood(panel, theta + step), Likelihood(panel, theta - step)
        slope = (up.log_likelihood - down.log_likelihood) / (2 * size)
        assert point.score[at] == pytest.approx(slope, rel=1e-6)
        assert point.curvature[at] == pytest.approx((down.score - up.score) / (2 * size), rel=1e-5)
    change = correlation(panel.lag, rho + size) - correlation(panel.lag, rho - size)
    assert correlation(panel.lag, rho, 1) == pytest.approx(change / (2 * size), abs=1e-7)


def test_the_units_change_nothing():
    panel = panel_of("unbalanced")
    scaled = panel.with_columns(
        pl.col("estimate") * 1e9, pl.col("variance") * 1e18, pl.col("x") * 1e-6
    )
    plain, large = (sae.area_model(rows, **RAO_YU).estimates for rows in (panel, scaled))
    assert large["eblup"].to_numpy() == pytest.approx(plain["eblup"].to_numpy() * 1e9, rel=1e-7)
    assert large["cv"].to_numpy() == pytest.approx(plain["cv"].to_numpy(), rel=1e-6)


def test_the_log_scale():
    logs = panel_of("unbalanced").with_columns(pl.col("estimate") / 10, pl.col("variance") / 100)
    level = pl.col("estimate").exp()
    levels = logs.with_columns(level, pl.col("variance") * level**2, pl.col("x").exp())
    inner = sae.area_model(logs, **RAO_YU).estimates
    outer = sae.area_model(levels, **RAO_YU, log=True, log_covariates="x").estimates
    assert outer["eblup"].to_list() == pytest.approx(
        (inner["eblup"] + inner["g1"] / 2).exp().to_list()
    )
    assert outer["cv"].to_list() == pytest.approx(inner["mse"].sqrt().to_list())


@pytest.mark.mostly_slow(quick_one_in=5)
@pytest.mark.parametrize("seed", range(24))
def test_hard_panels_end_in_a_fit_that_says_what_it_is(seed):
    rng = np.random.default_rng(seed)
    truth = {"sigma2_u": rng.choice([0, 0.01, 1]), "sigma2_v": rng.choice([0, 1]), "seed": seed}
    panel = sae.synthetic_panel(
        rng.integers(3, 12), rng.integers(3, 7), rho=rng.choice([-0.9, 0, 0.99]), **truth
    )
    census = pl.Series(rng.random(len(panel)) < rng.choice([0, 0.05, 0.3, 1]))
    panel = panel.with_columns(pl.col("variance") * ~census)
    for time_effects, area_effect in MODELS:
        fit = sae.area_model(
            panel, covariates="x", time_effects=time_effects, area_effect=area_effect
        )
        assert fit.converged and np.isfinite(fit.estimates["eblup", "mse"].to_numpy()).all()
        assert fit.variances["boundary"].sum() == (fit.notes["kind"] == "boundary").sum()
        kept = fit.estimates.filter(variance=0)
        assert kept["eblup"].equals(kept["direct"]) and not kept["mse"].sum()


def test_an_exact_line_is_on_the_boundary():
    fit = sae.area_model(sae.synthetic_panel(8, 4).with_columns(estimate=2 * pl.col("x")), **RAO_YU)
    assert values(fit) == pytest.approx(
        {"intercept": 0, "x": 2, "sigma2_u": 0, "rho": 0, "sigma2_v": 0}, abs=1e-9
    )
    assert "boundary" in str(fit)


def test_a_fit_that_does_not_converge_says_so(monkeypatch):
    monkeypatch.setattr(reml, "MOST_STEPS", 1)
    fit = sae.area_model(panel_of("balanced"), **RAO_YU)
    assert not fit.converged and "not_converged" in fit.notes["kind"] and "DID NOT" in str(fit)


@pytest.mark.slow
@pytest.mark.parametrize("mse", ["bootstrap", "bootstrap-terms", "bootstrap-corrected"])
def test_the_bootstrap_is_near_the_analytic_error_and_seeded(mse, monkeypatch):
    panel = panel_of("unbalanced")
    analytic = sae.area_model(panel, **RAO_YU).estimates["mse"]
    found = []
    for threads in "13":
        monkeypatch.setenv("NUMBA_NUM_THREADS", threads)
        found.append(sae.area_model(panel, **RAO_YU, mse=mse, replicates=100).estimates["mse"])
    assert found[0].equals(found[1])
    assert (found[0] / analytic).mean() == pytest.approx(1, abs=0.05)


def test_failed_refits_are_counted_and_left_out(monkeypatch):
    def sometimes(point, done):
        return (
            reml.Fit(point, False)
            if point.panel.y[0, 0] > point.panel.y[0, 1]
            else reml.climb(point, done)
        )

    monkeypatch.setattr(bootstrap, "climb", sometimes)
    fit = sae.area_model(panel_of("balanced"), **RAO_YU, mse="bootstrap", replicates=30)
    assert 0 < fit.failed_replicates < 30
    assert (
        f"{fit.failed_replicates} of 30" in fit.notes.filter(kind="failed_replicates")["message"][0]
    )


def test_a_census_cell_does_not_blow_up_its_area_s_errors():
    fits = []
    for seed in range(12):
        panel = sae.synthetic_panel(20, 4, sigma2_u=0.01, sigma2_v=0.01, seed=seed)
        panel = panel.with_columns(
            estimate=pl.when(pl.int_range(pl.len()) == 0).then("truth").otherwise("estimate"),
            variance=pl.col("variance") * (pl.int_range(pl.len()) > 0),
        )
        fits.append(sae.area_model(panel, covariates="x", area_effect=True))
    assert max(fit.estimates["mse"].max() for fit in fits) < 4
    assert any("g3_cut" in fit.notes["kind"] for fit in fits)
