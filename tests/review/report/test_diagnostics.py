"""Direct estimates, Brown's checks and residuals, against independent calculations."""

import numpy as np
import polars as pl
import pytest
from scipy import stats

import industrial_sae as sae
from industrial_sae.display.charts import MOST_POINTS, thinned
from industrial_sae.review.direct import DirectEstimator
from industrial_sae.review.report.diagnostics import brown_checks, model_shares, small_residuals
from industrial_sae.review.residuals import observed_units, pool_of, pooled_residuals
from tests.surveys import random_survey


def units_of(survey, variable):
    answers = {row["id"]: row for row in survey.sample.to_dicts()}
    for unit in survey.directory.to_dicts():
        answer = answers.get(unit["id"], {})
        y = 0 if answer.get("closed") else answer.get(variable)
        marks = [answer.get(name) for name in ("closed", "atypical", f"atypical_{variable}")]
        fixed = unit["employment"] >= 20 or (y is not None and any(marks))
        x = unit["employment"] or 1
        yield unit | {"x": x, "y": y, "w": answer.get("weight"), "fixed": fixed}


@pytest.mark.slow
def test_direct_estimates_unit_by_unit():
    # Where all answer, the weights stay as given; test_from_runs.py has the silent and closed.
    survey = random_survey(3, weights=True, closed=False, atypical=False, blanks=False)
    run = sae.estimate(survey.directory, survey.sample)
    units = list(units_of(survey, "sales"))
    for row in DirectEstimator(run).districts("sales").to_dicts():
        fixed = 0
        for unit in (u for u in units if u["fixed"] and u["district"] == row["district"]):
            fit = run.fits.filter(variable="sales", subclass=unit["nace"], stratum="large")
            fixed += fit["slope"][0] * unit["x"] if unit["y"] is None else unit["y"]
        valid = [u for u in units if not u["fixed"] and u["y"] is not None]
        inside = np.array([u["district"] == row["district"] for u in valid])
        w, y = (np.array([u[key] for u in valid]) for key in "wy")
        z, c, n = w * y * inside, 1 - 1 / w, (w > 1).sum()
        assert (row["sampled"], row["fixed"]) == pytest.approx((inside.sum(), fixed))
        if inside.any():
            variance = n / (n - 1) * np.sum(c * (z - np.average(z, weights=c)) ** 2)
            assert (row["total"], row["variance"]) == pytest.approx((fixed + z.sum(), variance))


def test_the_variance_is_the_textbook_one_under_simple_random_sampling():
    rng = np.random.default_rng(1)
    districts, y = np.array(["A", "B"] * 48 + ["C"] * 4), rng.lognormal(size=20)
    directory = pl.DataFrame({"id": range(100), "district": districts}).with_columns(
        nace=pl.lit("25110"), province=pl.lit("P"), employment=3
    )
    run = sae.estimate(directory, pl.DataFrame({"id": range(20), "sales": y}))
    a, _, c = DirectEstimator(run).districts("sales").to_dicts()
    z = y * (districts[:20] == "A")
    assert a["total"] == pytest.approx(100 * z.mean())
    assert a["variance"] == pytest.approx(100**2 * (1 - 0.2) * z.var(ddof=1) / 20)
    assert (c["sampled"], c["total"], c["variance"]) == (0, None, None)


@pytest.mark.parametrize("shift", [0, -150])
def test_browns_checks(shift):
    rng = np.random.default_rng(2)
    model, variance, mse = rng.uniform(100, 400, (3, 30))
    model += shift
    direct = model + rng.normal(5, 30, 30)
    found = brown_checks([*direct, 1, None], [*variance, 0, 1], [*model, 5, 5], [*mse, 1, 1])

    line, covariance = np.polyfit(model, direct, 1, w=None if shift else model**-0.5, cov=True)
    f = (line - [1, 0]) @ np.linalg.solve(covariance, line - [1, 0]) / 2
    assert (found.bias.slope, found.bias.intercept) == pytest.approx(line)
    assert found.bias.p == pytest.approx(stats.f.sf(f, 2, 28))
    wald = np.sum((direct - model) ** 2 / (variance + mse))
    assert (found.wald, found.wald_p) == pytest.approx((wald, stats.chi2.sf(wald, 30)))
    ratio = np.sqrt(mse / variance)
    z = 1.959964 * np.sqrt(1 + ratio**2) / (1 + ratio)
    apart = int(np.sum(np.abs(direct - model) > z * np.sqrt(variance) + z * np.sqrt(mse)))
    assert found.apart == apart > 0
    test = stats.binomtest(apart, 30, 0.05, alternative="greater")
    assert found.apart_p == pytest.approx(test.pvalue)


def test_browns_checks_at_the_edges():
    x, ones = np.arange(100.0, 120), np.ones(20)
    assert brown_checks(x, ones, x, ones).failed == []
    assert brown_checks(2 * x, ones, x, ones).failed == ["bias", "goodness of fit", "coverage"]
    assert brown_checks(x, ones, ones, ones).bias is None
    assert brown_checks(x, 0 * ones, x, ones) is None


@pytest.mark.mostly_slow
@pytest.mark.parametrize("estimator", ["standard", "ratio", "pooled"])
def test_residuals_and_shares_follow_each_fit(estimator):
    survey = random_survey(4)
    run = sae.estimate(survey.directory, survey.sample, estimator=estimator)
    units, expected = observed_units(run, "sales"), {}
    fits = run.fits.filter(variable="sales", stratum="small")
    for fit in fits.to_dicts():
        members = pool_of(units, fit["pool"], fit["fitted_on"])
        if estimator == "pooled":
            members = pooled_residuals(run, "sales", members)
        else:
            x, y, district = (members[name].to_numpy() for name in ("x", "y", "district"))
            between = fit["sigma2_v"] * (district[:, None] == district)
            gap = y - fit["intercept"] - fit["slope"] * x
            gap -= between @ np.linalg.solve(between + np.diag(fit["sigma2_e"] * x), gap)
            members = members.with_columns(residual=gap / np.sqrt(fit["sigma2_e"] * x))
        expected |= dict(members.filter(subclass=fit["subclass"]).select("id", "residual").rows())
    found = small_residuals(run, "sales", units)
    assert dict(found.select("id", "residual").rows()) == pytest.approx(expected)

    mixed = fits.filter(model="mixed")["subclass"].to_list()
    left = [u for u in units_of(survey, "sales") if u["y"] is None and not u["fixed"]]
    employment = sum(u["x"] for u in left if u["nace"] in mixed) / sum(u["x"] for u in left)
    shares = model_shares(run, "sales").filter(model="mixed")
    assert shares["subclasses_share"].sum() == pytest.approx(len(mixed) / len(fits))
    assert shares["employment_share"].sum() == pytest.approx(employment)


def test_thinning_keeps_extremes_and_lone_points():
    x, y = np.random.default_rng(5).normal(size=(2, 50_000))
    x[7], y[7] = 3.9, 3.9
    kept = thinned(x, y)
    assert len(kept) <= MOST_POINTS + 4
    assert {7, x.argmin(), x.argmax(), y.argmin(), y.argmax()} <= set(kept)
