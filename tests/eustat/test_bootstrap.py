"""The bootstrap MSE against the simulated truth, the analytic MSE and itself."""

from types import SimpleNamespace

import numpy as np
import polars as pl
import pytest

from industrial_sae.eustat.bootstrap import bootstrap_mse
from industrial_sae.inputs.encode import encode
from industrial_sae.inputs.read import read_inputs
from industrial_sae.pipeline import estimate_survey
from industrial_sae.settings.yearly import Settings
from industrial_sae.survey.layout import AREA_LEVELS, DISTRICT, PROVINCE
from industrial_sae.totals.estimation import row_estimates
from tests.surveys import random_survey


def both_errors(tables, **given):
    """The analytic run, and the bootstrap MSE of its totals."""
    sources = {"directory": tables[0], "sample": tables[1], "controls": None, "sectors": None}
    inputs, settings = read_inputs(sources, Settings(**{"replicates": 30} | given))
    survey = encode(inputs, settings).survey
    estimation = estimate_survey(survey, settings)
    totals = estimation.totals
    rows = row_estimates(totals, estimation.mse, estimation.reference)
    run = SimpleNamespace(**vars(rows) | vars(totals), prediction=estimation.eustat.totals)
    run.mse, run.domains = rows.model_mse, survey.layout.domains
    return run, bootstrap_mse(estimation.eustat)


def model_population(subclasses, sd, sampled=4, seed=1):
    """Each subclass is a draw from one mixed model, in 20 districts of which two have no sample."""
    rng = np.random.default_rng(seed)
    subclass, district, place = np.indices((subclasses, 20, 12)).reshape(3, -1)
    x = np.tile(rng.integers(1, 20, 240), subclasses)
    effect = rng.normal(0, sd, (subclasses, 20))[subclass, district]
    y = 100 + 50 * x + effect + rng.normal(0, 15 * np.sqrt(x))
    units = pl.DataFrame(
        {"id": np.arange(len(x)), "nace": 10000 + subclass, "province": district % 3}
        | {"district": 10 + district, "employment": x, "y": y}
    ).with_columns(pl.col("id", "nace", "province", "district").cast(pl.String))
    sample = units.filter((place < sampled) & (district < 18)).select("id", "y")
    return (units.drop("y"), sample), y.reshape(subclasses, 20, 12).sum(axis=2)


@pytest.mark.slow
@pytest.mark.parametrize("variance", ["moments", "reml"])
def test_mean_mse_is_within_15_percent_of_the_truth(variance):
    tables, truth = model_population(600, sd=30)
    run, mse = both_errors(tables, variance=variance, replicates=25)
    errors = run.model_total[0, : truth.size].reshape(truth.shape) - truth
    stated = mse[0, : truth.size].reshape(truth.shape)
    for districts in (slice(18), slice(18, 20)):
        true_mse = np.mean(errors[:, districts] ** 2)
        assert stated[:, districts].mean() == pytest.approx(true_mse, rel=0.15)
    regions = (run.domains.activity_level == 0) & (
        run.domains.area_level == AREA_LEVELS.index("region")
    )
    assert mse[0, regions].mean() == pytest.approx(np.mean(errors.sum(axis=1) ** 2), rel=0.15)


@pytest.mark.parametrize("prediction", ["predictive", "projective"])
@pytest.mark.parametrize("aggregate_error", ["shared", "independent"])
def test_agrees_with_the_exact_mse_of_the_ratio_model(prediction, aggregate_error):
    run, mse = both_errors(
        random_survey(3), estimator="ratio", prediction=prediction,
        aggregate_error=aggregate_error, replicates=1000,
    )  # fmt: skip
    # Four standard errors of a mean of 1,000 squares.
    assert mse == pytest.approx(run.mse, rel=4 * np.sqrt(2 / 1000))


def test_subclasses_that_share_a_fit_share_its_district_effects():
    tables, _ = model_population(2, sd=100)
    shared = [{"subclass": code, "fit_digits": 2} for code in ("10000", "10001")]
    run, mse = both_errors(tables, override=shared, prediction="projective", replicates=1000)
    assert len(set(run.prediction.fit)) == 1
    assert mse == pytest.approx(run.mse, rel=4 * np.sqrt(2 / 1000))


def test_independent_errors_add_above_subclass_and_province():
    run, mse = both_errors(random_survey(3), aggregate_error="independent")
    provinces = (run.domains.activity_level == 0) & (run.domains.area_level == PROVINCE)
    assert mse[:, -1] == pytest.approx(mse[:, provinces].sum(axis=1))
    districts = run.domains.area_level == DISTRICT
    added = run.domains.add_up(mse[:, : run.predicted.shape[1]])
    assert mse[:, districts] == pytest.approx(added[:, districts])


def test_the_model_is_chosen_again_in_each_replicate():
    (directory, sample), _ = model_population(1, sd=300)
    lowest = both_errors((directory, sample))[0].predicted[0].min() / 8
    tables = directory, sample.with_columns(pl.col("y") - lowest + 1)
    free, guarded = both_errors(tables), both_errors(tables, non_negative="y")
    assert np.array_equal(free[0].predicted, guarded[0].predicted)
    assert guarded[1][0, :20].mean() > 2 * free[1][0, :20].mean()


def test_only_the_seed_changes_the_figures(monkeypatch):
    survey, found = random_survey(3), []
    for threads in ("1", "3"):
        monkeypatch.setenv("NUMBA_NUM_THREADS", threads)
        found.append(both_errors(survey, replicates=110)[1])
    assert np.array_equal(*found)
    assert not np.allclose(both_errors(survey, replicates=110, seed=2)[1], found[0])
    shuffled = [table.reverse() for table in survey[:2]]
    assert both_errors(shuffled, replicates=110)[1] == pytest.approx(found[0], rel=1e-9)


def test_other_variables_do_not_matter():
    together = both_errors(random_survey(3), variables=["sales", "profit"])[1]
    assert np.array_equal(both_errors(random_survey(3), variables=["profit"])[1][0], together[1])


def test_other_subclasses_do_not_matter():
    (directory, sample), _ = model_population(2, sd=30)
    before, after = (both_errors((directory, units))[1] for units in (sample, sample[5:]))
    assert np.array_equal(before[0, 20:40], after[0, 20:40])


def test_a_census_has_no_error():
    (directory, _), _ = model_population(1, sd=30)
    assert not both_errors((directory, directory.select("id", y="employment")))[1].any()
