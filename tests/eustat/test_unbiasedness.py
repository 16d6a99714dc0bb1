"""The moment estimators are unbiased before truncation. Each replicate is one subclass."""

import numpy as np
import polars as pl
import pytest

import industrial_sae as sae

REPLICATES = 4000
SIGMA2_V, SIGMA2_E = 60.0, 100.0
DISTRICT = np.repeat(np.arange(8), [1, 1, 2, 2, 3, 4, 4, 6])
EMPLOYMENT = {
    "varies within districts": 1 + 7 * np.arange(len(DISTRICT)) % 19,
    # Here [X, Z] loses a rank, and the divisor changes with it.
    "constant within districts": np.array([3, 17, 1, 9, 12, 5, 2, 7])[DISTRICT],
}


@pytest.fixture(scope="module", params=EMPLOYMENT)
def fits(request):
    rng = np.random.default_rng(2006)
    # One more unit, left out of the sample, gives each subclass something to predict.
    district, x = np.append(DISTRICT, 0), np.append(EMPLOYMENT[request.param], 5)
    effects = rng.normal(0, np.sqrt(SIGMA2_V), (REPLICATES, 8))
    noise = rng.normal(0, np.sqrt(SIGMA2_E * x), (REPLICATES, len(x)))
    units = pl.DataFrame(
        {
            "id": np.arange(noise.size),
            "nace": np.repeat(10000 + np.arange(REPLICATES), len(x)),
            "district": np.tile(district, REPLICATES),
            "employment": np.tile(x, REPLICATES),
            "y": (30 + 50 * x + effects[:, district] + noise).ravel(),
            "sampled": np.tile(np.arange(len(x)) < len(DISTRICT), REPLICATES),
        }
    ).with_columns(pl.col("id", "nace", "district").cast(pl.String), province=pl.lit("P"))
    directory, sample = units.drop("y", "sampled"), units.filter("sampled").select("id", "y")
    fits = sae.estimate(directory, sample, calibration="none").fits
    assert fits["units"].to_list() == [len(DISTRICT)] * REPLICATES
    return fits


def standard_errors_off(values, truth):
    values = values.to_numpy()
    return abs(values.mean() - truth) / (values.std(ddof=1) / np.sqrt(len(values)))


def test_unit_variance_is_unbiased(fits):
    assert standard_errors_off(fits["sigma2_e_raw"], SIGMA2_E) < 3.5


def test_district_variance_is_unbiased(fits):
    assert standard_errors_off(fits["sigma2_v_raw"], SIGMA2_V) < 3.5


def test_the_printed_divisor_would_be_rejected(fits):
    # n - t - 2 = 13, where n - r is 14 or 15.
    assert standard_errors_off(fits["sigma2_e_raw"] * 14 / 13, SIGMA2_E) > 7


def test_truncation_is_what_brings_bias(fits):
    assert standard_errors_off(fits["sigma2_v"], SIGMA2_V) > 7
    assert (fits["sigma2_v"] == fits["sigma2_v_raw"].clip(lower_bound=0)).all()
    assert ((fits["model"] == "mixed") == (fits["sigma2_v_raw"] > 0)).all()
