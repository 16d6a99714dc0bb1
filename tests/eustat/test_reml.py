"""REML against nlme and against dense matrices."""

from pathlib import Path

import numpy as np
import polars as pl
import pytest

from industrial_sae.eustat.battese_harter_fuller import fit_battese_harter_fuller
from industrial_sae.eustat.rules import Rule
from industrial_sae.eustat.subclass_sums import FitGroups, sum_subclasses

FIXTURES = Path(__file__).parents[2] / "fixtures" / "reml"
INPUT, EXPECTED = (pl.read_csv(FIXTURES / name) for name in ("input.csv", "expected.csv"))
EXPECTED = EXPECTED.rename({"sv": "sigma2_v", "se": "sigma2_e"})
CODES = sorted(set(INPUT["nace"]))


def fit_one(district, x, y, reml=True):
    names, slot = np.unique(district, return_inverse=True)
    x, y, zero = np.array(x, float), np.array(y, float), np.zeros(1, np.int64)
    members, slots = np.array([0, len(x)]), np.array([0, len(names)])
    groups = FitGroups(zero, members, slot, x, y, slots, np.arange(len(names)))
    return fit_battese_harter_fuller(sum_subclasses(groups), "reml" if reml else "moments")


def case(code):
    units = INPUT.filter(nace=code)
    return [units[column].to_numpy() for column in ("district", "x", "y")]


def dense(district, x, sv, se):
    """Z Z', the projection P, and log |V| + log |X'V^-1 X|, for one sv or many."""
    same = (district[:, None] == district).astype(float)
    design = np.column_stack([np.ones(len(x)), x])
    inverse = np.linalg.inv(np.multiply.outer(sv, same) + se * np.diag(x))
    weighted = inverse @ design
    precision = design.T @ weighted
    projection = inverse - weighted @ np.linalg.inv(precision) @ weighted.mT
    return same, projection, np.linalg.slogdet(precision)[1] - np.linalg.slogdet(inverse)[1]


@pytest.mark.parametrize("code", CODES)
def test_matches_nlme(code):
    models, expected = fit_one(*case(code)), EXPECTED.filter(nace=code).sort("district")
    fit = models.fits[0]
    assert models.verdict[0] == Rule.MIXED
    for name in ("sigma2_v", "sigma2_e", "slope", "var_slope"):
        assert fit[name] == pytest.approx(expected[name][0], rel=1e-5), name
    intercept = fit["level"] - fit["slope"] * fit["centre"]
    assert intercept == pytest.approx(expected["intercept"][0], rel=1e-5)
    assert models.effect == pytest.approx(expected["effect"].to_numpy(), rel=1e-5)


@pytest.mark.parametrize("code", CODES)
def test_h_comes_from_the_inverse_information(code):
    district, x, y = case(code)
    fit = fit_one(district, x, y).fits[0]
    same, projection, _ = dense(district, x, fit["sigma2_v"], fit["sigma2_e"])
    parts = projection @ same, projection * x
    information = [[np.sum(a * b.T) / 2 for a in parts] for b in parts]
    contrast = np.array([fit["sigma2_e"], -fit["sigma2_v"]])
    assert fit["h"] == pytest.approx(contrast @ np.linalg.solve(information, contrast), rel=1e-7)


def test_finds_the_highest_maximum_or_the_boundary():
    rng = np.random.default_rng(1)
    ratios = np.append(0, np.geomspace(1e-3, 1e5, 150))
    several = boundary = 0
    for _ in range(400):
        n = rng.integers(5, 10)
        district, x = rng.integers(5, size=n), rng.choice([1, 1, 2, 5, 19], n)
        y = x + rng.normal(size=5)[district] + rng.standard_t(2, n) * np.sqrt(x)
        models = fit_one(district, x, y)
        raw = models.raw[0]
        if np.isnan(raw["sigma2_e"]):
            continue
        _, projection, logs = dense(
            district, x, np.append(ratios, raw["sigma2_v"] / raw["sigma2_e"]), 1
        )
        *grid, found = (n - 2) * np.log(projection @ y @ y) + logs
        assert found <= min(grid) + 1e-8
        assert raw["sigma2_e"] == pytest.approx(projection[-1] @ y @ y / (n - 2))
        assert models.verdict[0] == (
            Rule.NO_DISTRICT_VARIANCE if raw["sigma2_v"] == 0 else Rule.MIXED
        )
        falls = np.diff(grid, prepend=np.inf) < 0
        several += np.sum(falls[:-1] & ~falls[1:]) > 1
        boundary += raw["sigma2_v"] == 0
    assert several >= 5
    assert boundary >= 50


@pytest.mark.parametrize(("of_x", "of_y"), [(1, 1e12), (1, 1e-12), (1e6, 1), (1e-6, 1e6)])
def test_units_of_measure_do_not_matter(of_x, of_y):
    district, x, y = case(CODES[2])
    plain, scaled = fit_one(district, x, y).raw[0], fit_one(district, x * of_x, y * of_y).raw[0]
    assert scaled["sigma2_v"] / of_y**2 == pytest.approx(plain["sigma2_v"], rel=1e-9)
    assert scaled["sigma2_e"] / of_y**2 * of_x == pytest.approx(plain["sigma2_e"], rel=1e-9)


def test_equal_districts_have_no_district_variance():
    models = fit_one(np.repeat(range(4), 3), [1, 2, 5] * 4, [3, 9, 14] * 4)
    assert models.verdict[0] == Rule.NO_DISTRICT_VARIANCE
    assert models.raw[0]["sigma2_v"] == 0


@pytest.mark.parametrize("pull", [0, 7])
def test_an_exact_fit_has_no_unit_variance(pull):
    district, x = np.repeat(range(4), 3), np.arange(1, 13)
    assert fit_one(district, x, 3 * x + pull * district**2).verdict[0] == Rule.NO_UNIT_VARIANCE
