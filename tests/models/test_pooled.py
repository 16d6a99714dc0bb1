from itertools import pairwise

import numpy as np
import polars as pl
import pytest

import industrial_sae as sae
from industrial_sae.run import run_on
from tests.surveys import SMALL_CASE, VARIABLES, assert_same_table, random_survey

pytestmark = pytest.mark.usefixtures("no_influential_units")

ROBUST = ["robust_rmse", "lower", "upper"]


def pooled(*survey, **settings):
    return sae.estimate(*survey, estimator="pooled", **settings)


@pytest.mark.slow
@pytest.mark.parametrize("scale", [1e-9, 1e9, -1])
def test_nothing_depends_on_the_unit_or_the_sign(scale):
    directory, sample, *_ = random_survey(1)
    plain = pooled(directory, sample).estimates
    scaled = pooled(directory, sample.with_columns(pl.col(VARIABLES) * scale)).estimates
    assert (scaled["total"] / scale).to_numpy() == pytest.approx(plain["total"].to_numpy(), 1e-8)
    for name in ("rmse", "robust_rmse"):
        assert (scaled[name] / abs(scale)).to_numpy() == pytest.approx(
            plain[name].to_numpy(), 1e-8, 1e-9
        )


def test_nothing_depends_on_the_unit_of_employment():
    directory, sample, *_ = random_survey(1)
    hours = directory.with_columns(pl.col("employment") * 1700)
    scaled = pooled(hours, sample, take_all_from=20 * 1700, zero_employment=1700)
    columns = ["total", "rmse", *ROBUST]
    assert_same_table(scaled.estimates, pooled(directory, sample).estimates, "estimates", columns)


@pytest.mark.mostly_slow
@pytest.mark.parametrize("prediction", ["predictive", "projective"])
@pytest.mark.parametrize("variable", VARIABLES)
def test_the_explained_steps_give_each_cell_s_prediction(variable, prediction):
    survey = random_survey(4, non_response=False, blanks=False)
    run = pooled(*survey, prediction=prediction)
    shown = run.explain("25110", variable)
    sign = pl.when(part="gains").then(1).otherwise(-1)
    amounts = shown.steps.group_by("district").agg(
        (sign * pl.col("x") * pl.col("s") * pl.col("rate") * pl.col("u")).sum().alias("amount")
    )
    cells = run.cells.filter(variable=variable, subclass="25110").join(amounts, on="district")
    assert len(cells) > 3
    assert cells["amount"].to_list() == pytest.approx(cells["predicted"].to_list())
    rates = (
        shown.factors.filter(factor="rate", part="gains")
        .select("mean", "credibility", "value")
        .rows()
    )
    for (*_, above), (mean, credibility, value) in pairwise(rates):
        assert value == pytest.approx(above + credibility * (mean - above))
    assert "the pooled model" in str(shown)


def test_it_is_audited_stored_and_recomputed_like_any_run(tmp_path):
    survey = random_survey(6, sectors=True, controls="fine")
    pooled(*survey).save(tmp_path / "run")
    assert sae.audit(tmp_path / "run").passed
    new = sae.load(tmp_path / "run").recompute("25110", model="ratio")
    full = pooled(*survey, override={"subclass": "25110", "model": "ratio"})
    assert new.estimates.equals(full.estimates) and sae.audit(new).passed
    assert set(new.fits.filter(stratum="small", subclass="25110")["model"]) == {"ratio"}
    ratio = sae.estimate(*survey, estimator="ratio")
    cells = [run.cells.filter(subclass="25110")["predicted"] for run in (new, ratio)]
    assert cells[0].equals(cells[1])


def test_its_own_errors_are_those_of_the_stored_run():
    stored = sae.load(SMALL_CASE.with_name("runs") / "format-2")
    assert stored.settings.estimator == "pooled"
    assert_same_table(
        run_on(stored.inputs, stored.settings).estimates, stored.estimates, "estimates"
    )


@pytest.mark.mostly_slow(quick_one_in=7)
@pytest.mark.parametrize("estimator", ["standard", "ratio", "pooled", "robust"])
@pytest.mark.parametrize("values", [[3, 8], [0, 0], [0, 5], [-4, 5], [0, 0, 0, 7], [2, 4, 6, 8]])
def test_tiny_surveys_have_finite_intervals(values, estimator):
    directory = pl.DataFrame(
        {
            "id": range(8),
            "nace": ["2511"] * 6 + ["1071"] * 2,
            "province": "P",
            "district": list("AABBABCC"),
            "employment": range(1, 9),
        }
    )
    sample = pl.DataFrame({"id": range(len(values)), "y": values})
    rows = sae.estimate(directory, sample, estimator=estimator).estimates
    assert np.isfinite(rows.select("total", *ROBUST).to_numpy()).all()
    assert (rows["lower"] <= rows["total"]).all() and (rows["total"] <= rows["upper"]).all()
    if values in ([3, 8], [0, 5], [-4, 5]):
        assert (rows.filter(area="C")["robust_rmse"] > 0).all()


@pytest.mark.parametrize("setting", [{"mse": "bootstrap"}, {"aggregate_error": "independent"}])
def test_settings_that_need_separate_fits_are_refused(setting):
    with pytest.raises(sae.InputError, match="one fit for all"):
        pooled(*random_survey(1), **setting)
