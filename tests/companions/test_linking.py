"""Sampling errors that are correlated between periods."""

import numpy as np
import polars as pl
import pytest

import industrial_sae as sae
from industrial_sae.companions.models.design import linked_errors
from industrial_sae.companions.models.panel import read_panel
from industrial_sae.companions.settings import AreaSettings
from industrial_sae.reading.table import Findings
from tests.companions.test_model import FIXTURES, MODELS, RAO_YU, assert_dense, assert_metafor
from tests.surveys import with_cell

PANEL = pl.read_csv(FIXTURES / "correlated_panel.csv").sort(
    pl.col("area").cast(pl.String), "period"
)
GAPS = PANEL.with_columns(pl.when(in_unbalanced=1).then(pl.col("estimate", "variance")))
LAGS = ["correlation", "correlation_2", "correlation_3", "correlation_4"]
PLAIN = PANEL.drop(LAGS)


def blocks_of(panel, auxiliary=None, **settings):
    asked, findings = AreaSettings(**RAO_YU, **settings), Findings()
    blocks = linked_errors(read_panel(panel, auxiliary, asked, findings), asked, findings.notes)
    return blocks, findings.notes.table()["kind"].to_list()


@pytest.mark.parametrize("lags", ["chained", "full"])
@pytest.mark.parametrize(("time_effects", "area_effect"), MODELS)
def test_metafor_agrees(lags, time_effects, area_effect):
    model = {"time_effects": time_effects, "area_effect": area_effect}
    panel = GAPS if lags == "full" else GAPS.drop(LAGS[1:])
    fit = sae.area_model(panel, covariates="x", sampling_errors="correlated", **model)
    assert_metafor(fit, "correlated_", lags=lags)


@pytest.mark.parametrize(("time_effects", "area_effect"), MODELS)
def test_errors_are_the_dense_ones(time_effects, area_effect):
    linked = np.eye(len(GAPS))
    for lag, name in enumerate(LAGS, 1):
        band = np.diag(GAPS[name].fill_null(0).to_numpy()[lag:], lag)
        linked += band + band.T
    model = {"time_effects": time_effects, "area_effect": area_effect}
    fit = sae.area_model(GAPS, covariates="x", sampling_errors="correlated", **model)
    assert_dense(fit, GAPS, linked)


def test_the_log_scale_keeps_the_correlation():
    logs = GAPS.with_columns(pl.col("estimate") / 10, pl.col("variance") / 100)
    level = pl.col("estimate").exp()
    levels = logs.with_columns(level, pl.col("variance") * level**2)
    inner = sae.area_model(logs, **RAO_YU).estimates
    outer = sae.area_model(levels, **RAO_YU, log=True).estimates
    assert outer["cv"].to_list() == pytest.approx(inner["mse"].sqrt().to_list())


def test_the_bootstrap_draws_correlated_errors():
    model = {"covariates": "x", "area_effect": True, "correlation": 0.95, "same_units": True}
    analytic = sae.area_model(PLAIN, **model).estimates["mse"]
    drawn = sae.area_model(PLAIN, **model, mse="bootstrap", replicates=300).estimates["mse"]
    assert (drawn / analytic).mean() == pytest.approx(1, abs=0.05)


def test_one_value_fades_unless_the_units_are_the_same():
    lag = abs(np.arange(5)[:, None] - np.arange(5))
    assert blocks_of(PLAIN, correlation=0.8)[0][3] == pytest.approx(0.8**lag)
    kept = blocks_of(PLAIN, correlation=0.8, same_units=True)[0]
    assert kept[3] == pytest.approx(np.where(lag, 0.8, 1))


def test_a_blank_gets_the_setting_or_the_median():
    panel = with_cell(PANEL.drop(LAGS[1:]), 1, "correlation", None)
    blocks, kinds = blocks_of(panel)
    assert blocks[0, 0, 1] == panel["correlation"].median() and kinds == ["correlation_blank"]
    blocks, kinds = blocks_of(panel, correlation=0.1)
    assert (blocks[0, 0, 1], blocks[0, 1, 2], kinds) == (0.1, panel["correlation"][2], [])


def test_a_period_that_only_the_auxiliary_has_shifts_no_lag():
    panel = PANEL.with_columns(pl.col("period") * 2)
    auxiliary = pl.concat([panel, panel.with_columns(pl.col("period") - 1)])["area", "period", "x"]
    blocks = blocks_of(panel.drop("x"), auxiliary)[0]
    assert blocks[:, 1::2, 1::2] == pytest.approx(blocks_of(panel)[0])


@pytest.mark.parametrize("lags", [(1, 1), (-1, 1), (0.9, -0.9)])
def test_extreme_correlations_end_in_a_fit(lags):
    panel = with_cell(PLAIN, 2, "variance", 0).with_columns(**dict(zip(LAGS, lags, strict=False)))
    blocks, kinds = blocks_of(panel)
    assert np.linalg.eigvalsh(blocks).min() > 0 and ("correlation_mended" in kinds) == (lags[1] < 0)
    fit = sae.area_model(panel, **RAO_YU)
    assert fit.converged and np.isfinite(fit.estimates["eblup", "mse"].to_numpy()).all()
    assert fit.estimates["eblup"][2] == panel["estimate"][2]


def test_a_correlation_out_of_range_is_named():
    with pytest.raises(sae.InputError, match=r"'correlation_2': is not between.*\n.*row 3"):
        sae.area_model(with_cell(PANEL, 2, "correlation_2", 80), **RAO_YU)


@pytest.mark.parametrize(
    ("panel", "settings", "warned"),
    [
        (PLAIN, {"area_effect": True}, True),
        (PLAIN, {"time_effects": "ar1"}, True),
        (PLAIN.with_columns(correlation=pl.lit(None, pl.Float64)), RAO_YU, True),
        (
            PANEL.with_columns(correlation="x"),
            {"covariates": "correlation", "area_effect": True},
            True,
        ),
        (PLAIN, {}, False),
        (PANEL, RAO_YU, False),
        (PLAIN, RAO_YU | {"correlation": 0}, False),
        (PLAIN, RAO_YU | {"sampling_errors": "independent"}, False),
    ],
)
def test_an_unknown_correlation_is_warned_of(panel, settings, warned):
    assert ("correlation_unknown" in sae.area_model(panel, **settings).notes["kind"]) == warned


@pytest.mark.parametrize("settings", [{}, RAO_YU | {"sampling_errors": "independent"}])
def test_fits_that_leave_the_columns_out(settings):
    with_columns, without = (sae.area_model(rows, **settings) for rows in (PANEL, PLAIN))
    assert with_columns.estimates.equals(without.estimates)
    assert ("correlation_unused" in with_columns.notes["kind"]) == (not settings)


def test_the_command_takes_one_value(cli):
    PLAIN.write_csv("panel.csv")
    flags = ("--area-effect", "--correlation", "0.7", "--same-units")
    assert cli("area", "fit", "panel.csv", *flags, "--out", "fit").status == 0
    fit = sae.area_model(PLAIN, area_effect=True, correlation=0.7, same_units=True)
    found = pl.read_csv("fit/estimates.csv")["eblup"]
    assert found.to_list() == pytest.approx(fit.estimates["eblup"].to_list())
