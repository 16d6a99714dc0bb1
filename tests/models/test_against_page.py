"""The recommended method against an implementation built from its page alone."""

import numpy as np
import polars as pl
import pytest

import industrial_sae as sae
from industrial_sae.models.credibility import constants
from tests.reference import recommended

pytestmark = pytest.mark.usefixtures("no_influential_units")

# A share of the row's error. Both sides run their rounds to 1e-9, which leaves far less.
TOLERANCE = 1e-5
CODES = ("10110", "10121", "10122", "10710", "25110", "25120", "25610", "28110", "28290", "31010")


def survey(
    seed,
    *,
    large=0.1,
    weights="all",
    certain=0.0,
    silent=0.0,
    closed=0.0,
    atypical=0.0,
    cut_off=0,
    overweight=1.0,
    informative=False,
    traders=0.0,
):
    """900 units, of which about 300 are selected. Sales have zeros and an outlier.

    `weights` says who has one: "all", "answering", "none", or "strata" for none but a stratum.
    """
    rng, size = np.random.default_rng(seed), 900
    code, district = rng.integers(0, len(CODES), size), rng.integers(0, 6, size)
    is_large = rng.random(size) < large
    employment = np.where(is_large, rng.integers(20, 250, size), 20 * rng.random(size) ** 2 // 1)
    usual = np.maximum(employment, 1) * rng.lognormal(3, 0.4, len(CODES))[code]
    usual *= rng.lognormal(0, 0.25, 6)[district]
    own = rng.lognormal(0, 0.7, size)
    sales = usual * own * rng.lognormal(0, 0.3, size) * (rng.random(size) > 0.15)
    profit = usual * own * (0.05 + 0.1 * rng.standard_t(4, size))

    chance = np.where(employment < 5, 0.17, 0.35) * (np.clip(own, 0.5, 1.8) if informative else 1)
    chance[is_large | (rng.random(size) < certain)] = 1
    chance[employment < cut_off] = 0
    selected = rng.random(size) < chance
    sales[np.flatnonzero(selected & (chance < 1) & (sales > 0))[0]] *= 40
    is_closed = rng.random(size) < closed
    blank = is_closed | (rng.random(size) < silent)
    atypical = ~blank & (rng.random(size) < atypical)
    turnover = usual * own * np.where(rng.random(size) < traders, 10, 1)
    weight = np.where(chance < 1, overweight / np.maximum(chance, 0.01), 1)

    directory = pl.DataFrame(
        {
            "id": [f"E{i}" for i in range(size)],
            "nace": np.array(CODES)[code],
            "province": [f"P{each % 2}" for each in district],
            "district": [f"D{each}" for each in district],
            "employment": employment,
            "turnover": turnover,
        }
    )
    sample = pl.DataFrame(
        {
            "id": directory["id"],
            "sales": np.where(blank, np.nan, sales),
            "profit": np.where(blank, np.nan, profit),
            "weight": np.where(blank & (weights == "answering"), np.nan, weight),
            "closed": is_closed,
            "atypical": atypical,
        },
        nan_to_null=True,
    ).filter(selected)
    if weights == "strata":
        stratum = pl.format("{}-{}", "province", pl.col("employment") // 5)
        directory = directory.with_columns(stratum=stratum)
    return directory, sample.drop("weight") if weights in ("none", "strata") else sample


def gaps(directory, sample, variable, covariate=None):
    """Each figure's largest difference over the rows, relative to the row's error."""
    settings = {"variables": [variable], "covariates": [covariate] if covariate else []}
    run = sae.estimate(directory, sample, preset="recommended", **settings)
    units, fits = recommended.estimate(directory, sample, variable, covariate)
    found = {}
    for row in run.estimates.to_dicts():
        mask = np.ones(len(directory), bool)
        if row["activity_level"] != "all":
            mask &= np.char.startswith(units.nace.astype(str), row["activity"])
        if row["area_level"] != "region":
            mask &= getattr(units, row["area_level"]) == row["area"]
        expected = recommended.figures(units, fits, mask)
        scale = max(expected["reference_rmse"], 1e-3)
        expected |= {"reference_total": expected["total"]}
        expected |= {"robust_rmse": expected["reference_rmse"]}
        for name, value in expected.items():
            found[name] = np.maximum(found.get(name, 0), abs(row[name] - value) / scale)
    return found


UNTIDY = {"silent": 0.2, "closed": 0.05, "atypical": 0.03}
CASES = {
    "certain small units": ("sales", UNTIDY | {"certain": 0.08}),
    "gains and losses": ("profit", UNTIDY | {"informative": True}),
    "adjusted weights": ("sales", UNTIDY | {"informative": True, "overweight": 1.3}),
    "silent units without weights": ("sales", UNTIDY | {"weights": "answering"}),
    "no weights and few large units": ("sales", UNTIDY | {"weights": "none", "large": 0.004}),
    "strata with no chance": ("sales", UNTIDY | {"weights": "strata", "cut_off": 5}),
    "a cut-off and weights that fall short": ("profit", {"cut_off": 2, "overweight": 0.6}),
}


@pytest.fixture(autouse=True)
def rounds_come_to_rest(monkeypatch):
    monkeypatch.setattr(constants, "TOLERANCE", recommended.TOLERANCE)
    monkeypatch.setattr(constants, "MOST_ROUNDS", recommended.MOST_ROUNDS)


@pytest.mark.parametrize(("seed", "case"), list(enumerate(CASES)))
def test_the_page_gives_every_total_error_and_interval(seed, case):
    variable, design = CASES[case]
    found = gaps(*survey(seed, **design), variable)
    assert all(gap < TOLERANCE for gap in found.values()), found


def test_the_page_gives_them_with_a_covariate():
    found = gaps(*survey(7, informative=True, traders=0.08, **UNTIDY), "sales", "turnover")
    assert all(gap < TOLERANCE for gap in found.values()), found
