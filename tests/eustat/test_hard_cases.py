"""Degenerate and ill-conditioned surveys, each against an answer known by other means."""

from fractions import Fraction
from math import sqrt

import polars as pl
import pytest

import industrial_sae as sae
from tests.reference import dense
from tests.surveys import Survey, assert_same_run, assert_same_table, random_survey

pytestmark = pytest.mark.usefixtures("no_influential_units")

# District, employment, value. A, B and C differ enough for the mixed model to be taken.
SAMPLED = [
    *[("A", 2, 190), ("A", 5, 370), ("A", 9, 530), ("A", 14, 830)],
    *[("B", 1, 10), ("B", 4, 120), ("B", 8, 350), ("B", 17, 760)],
    *[("C", 3, 170), ("C", 7, 330), ("C", 12, 640)],
]
UNSAMPLED = [("A", 6, None), ("A", 11, None), ("B", 3, None)]


def survey_of(units, control=None):
    """One province; one subclass, unless a unit names its own as a fourth item."""
    rows = [
        (f"E{i}", code[0] if code else "25110", "P", district, x, y)
        for i, (district, x, y, *code) in enumerate(units)
    ]
    schema = dict.fromkeys(("id", "nace", "province", "district"), pl.String)
    frame = pl.DataFrame(rows, schema | {"employment": pl.Float64, "y": pl.Float64}, orient="row")
    controls = None
    if control is not None:
        controls = pl.DataFrame(
            [{"sector": "25", "province": "P", "variable": "y", "total": float(control)}]
        )
    return Survey(frame.drop("y"), frame.select("id", "y").drop_nulls(), controls)


def checked(units, control=None, **settings):
    """The run, once it has agreed with the dense reference in every table."""
    survey = survey_of(units, control)
    run = sae.estimate(*survey, **settings)
    assert_same_run(run, dense.estimate(*survey, **settings))
    return run


def total_of(run, area="all"):
    return run.estimates.filter(activity_level="all", area=area).to_dicts()[0]


def only_fit(run):
    (fit,) = run.fits.to_dicts()
    return fit


def near(value, rel=1e-10):
    return pytest.approx(float(value), rel=rel, abs=1e-9)


def assert_ratio_model(run, units, rel=1e-10):
    """The fit and the region's total, against the ratio model in exact arithmetic."""
    pairs = [(Fraction(x), Fraction(y)) for _, x, y in units if y is not None]
    sum_x, sum_y = sum(x for x, _ in pairs), sum(y for _, y in pairs)
    rest = sum(Fraction(x) for _, x, y in units if y is None)
    slope = sum_y / sum_x
    variance = sum((y - slope * x) ** 2 / x for x, y in pairs) / (len(pairs) - 1)
    fit, region = only_fit(run), total_of(run)
    assert (fit["model"], fit["intercept"], fit["sigma2_v"]) == ("ratio", 0, 0)
    assert fit["slope"] == near(slope, 1e-13)
    assert fit["sigma2_e"] == near(variance, rel)
    assert region["model_total"] == near(sum_y + slope * rest, 1e-13)
    assert region["model_rmse"] == near(sqrt(variance * (rest**2 / sum_x + rest)), rel)


def test_a_district_with_no_sample_gets_the_regression_line():
    run = checked([*SAMPLED, *UNSAMPLED, ("D", 4, None), ("D", 10, None)])
    fit, (cell,) = only_fit(run), run.cells.filter(district="D").to_dicts()
    assert fit["model"] == "mixed"
    assert (cell["gamma"], cell["district_effect"], cell["g3"]) == (0, 0, 0)
    assert cell["g1"] == near(2**2 * fit["sigma2_v"])
    assert cell["g4"] == near(14 * fit["sigma2_e"])
    assert total_of(run, "D")["model_total"] == near(2 * fit["intercept"] + 14 * fit["slope"])


def test_a_district_with_one_sampled_unit_is_shrunk():
    run = checked([*SAMPLED, *UNSAMPLED, ("D", 4, 300), ("D", 10, None)])
    fit, (cell,) = only_fit(run), run.cells.filter(district="D").to_dicts()
    gamma = fit["sigma2_v"] / (fit["sigma2_v"] + 4 * fit["sigma2_e"])
    assert 0 < gamma < 1
    assert cell["gamma"] == near(gamma)
    assert cell["district_effect"] == near(gamma * (300 - fit["intercept"] - 4 * fit["slope"]))


@pytest.mark.parametrize(("district", "total"), [("C", 1140), ("D", 300)])
def test_a_fully_sampled_district_keeps_its_sum(district, total):
    row = total_of(checked([*SAMPLED, *UNSAMPLED, ("D", 4, 300)]), district)
    assert (row["model_total"], row["model_rmse"]) == (total, 0)


def test_a_census_needs_no_fit():
    run = checked(SAMPLED)
    assert run.fits.is_empty()
    assert (total_of(run)["total"], total_of(run)["rmse"]) == (4300, 0)


def test_a_directory_of_one_unit():
    row = total_of(checked([("A", 3, 70)]))
    assert (row["total"], row["rmse"]) == (70, 0)


@pytest.mark.parametrize(
    "units",
    [
        pytest.param([("A", x, y) for _, x, y in SAMPLED + UNSAMPLED], id="one district"),
        pytest.param([(d, 7, y) for d, _, y in SAMPLED + UNSAMPLED], id="constant employment"),
        # 0.1 has no exact weighted mean, so constancy cannot be read off a sum of squares.
        pytest.param([(d, 0.1, y) for d, _, y in SAMPLED + UNSAMPLED], id="constant fraction"),
        pytest.param(
            [(f"D{i}", x, y) for i, (_, x, y) in enumerate(SAMPLED)] + UNSAMPLED,
            id="one unit in each district",
        ),
        pytest.param(
            [(d, {"A": 3, "B": 7}[d], y) for d, _, y in SAMPLED[:8] + UNSAMPLED],
            id="two districts confounded with employment",
        ),
        pytest.param([SAMPLED[0], SAMPLED[5], *UNSAMPLED], id="two valid units"),
    ],
)
def test_the_ratio_model_serves_where_the_mixed_cannot_be_fitted(units):
    assert_ratio_model(checked(units), units)


@pytest.mark.parametrize("sizes", [(3, 7, 11), (0.1, 0.7, 1.3)])
def test_employment_constant_within_districts_costs_one_rank_less(sizes):
    size = dict(zip("ABC", sizes, strict=True))
    values = {"A": [100, 110, 126], "B": [700, 730, 745, 705], "C": [500, 520, 480]}
    units = [(d, size[d], y) for d, ys in values.items() for y in ys]
    fit = only_fit(checked(units + UNSAMPLED))
    within = sum((y - sum(ys) / len(ys)) ** 2 / size[d] for d, ys in values.items() for y in ys)
    assert fit["model"] == "mixed"
    assert fit["sigma2_e"] == near(within / (10 - 3))


def test_one_valid_unit_is_an_error_that_names_the_variable():
    directory, sample, *_ = survey_of([SAMPLED[0], *UNSAMPLED])
    with pytest.raises(sae.InputError, match="turnover"):
        sae.estimate(directory, sample.rename({"y": "turnover"}))


def test_a_forced_level_with_one_valid_unit_is_an_error():
    survey = survey_of([*SAMPLED, ("A", 3, 90, "25120"), ("B", 4, None, "25120")])
    with pytest.raises(sae.InputError, match="25120"):
        sae.estimate(*survey, override=[{"subclass": "25120", "fit_digits": 5}])


def test_an_all_zero_variable_is_zero_everywhere():
    run = checked([(d, x, 0) for d, x, _ in SAMPLED] + UNSAMPLED)
    assert only_fit(run)["model"] == "ratio"
    for column in ("model_total", "model_rmse", "total", "mean", "rmse"):
        assert (run.estimates[column] == 0).all()
    assert run.estimates["cv"].is_null().all()
    assert run.calibration["factor"].is_null().all()


@pytest.mark.parametrize(
    ("calibration", "expected"),
    [("ratio", {"A": 47, "B": 33, "C": 22}), ("unobserved", {"A": 86.7, "B": 15.3, "C": 0})],
)
def test_a_control_on_an_all_zero_variable_is_shared_by_employment(calibration, expected):
    run = checked([(d, x, 0) for d, x, _ in SAMPLED] + UNSAMPLED, 102, calibration=calibration)
    for district, total in expected.items():
        assert total_of(run, district)["total"] == near(total)
        assert total_of(run, district)["rmse"] == near(total)


@pytest.mark.parametrize("rate", [50, 0.1, 1 / 3])
def test_an_exactly_proportional_variable_has_no_error(rate):
    run = checked([(d, x, rate * x) for d, x, _ in SAMPLED] + UNSAMPLED)
    assert only_fit(run)["model"] == "ratio"
    for row in run.estimates.to_dicts():
        assert row["total"] == near(rate * row["employment"])
        assert row["rmse"] <= 1e-12 * row["total"]


@pytest.mark.parametrize(
    "line",
    [
        pytest.param(lambda d, x: 12.3 + 45.6 * x, id="one line"),
        pytest.param(lambda d, x: {"A": 90.1, "B": -7.7, "C": 33.3}[d] + 45.6 * x, id="parallel"),
        pytest.param(lambda d, x: 0.7, id="constant"),
        pytest.param(lambda d, x: 1e12 + 0.1, id="huge constant"),
    ],
)
def test_an_exact_fit_leaves_no_unit_variance_and_takes_the_ratio_model(line):
    units = [(d, x, line(d, x)) for d, x, _ in SAMPLED] + UNSAMPLED
    assert_ratio_model(sae.estimate(*survey_of(units)), units)


@pytest.mark.parametrize("subclass", ["25110", "25730"], ids=["own fit", "borrowed fit"])
def test_values_near_1e12_fit_as_their_differences_do(subclass):
    # Adding a constant moves the mixed model's intercept and nothing else. The squares of these
    # values are rounded to about 1e8, a million times the variance to be found.
    codes = ["25110", "25120"] if subclass == "25730" else ["25110"]
    rest = [(*unit, subclass) for unit in [*UNSAMPLED, ("D", 4, None)]]
    plain = [(*unit, codes[i % len(codes)]) for i, unit in enumerate(SAMPLED)]
    raised = [(d, x, y + 1e12, code) for d, x, y, code in plain]
    expected = dense.estimate(*survey_of(plain + rest))
    run = sae.estimate(*survey_of(raised + rest))
    assert only_fit(run)["model"] == "mixed"
    assert only_fit(run)["intercept"] == near(only_fit(expected)["intercept"] + 1e12, 1e-15)
    assert_same_table(run.fits, expected.fits, "fits", ["slope", "sigma2_v", "sigma2_e"])
    assert_same_table(run.cells, expected.cells, "cells", ["gamma", "district_effect"])
    assert_same_table(run.estimates, expected.estimates, "estimates", ["model_rmse"])
    totals = expected.estimates.with_columns(pl.col("model_total") + 1e12 * pl.col("units"))
    assert_same_table(run.estimates, totals, "estimates", ["model_total"], tolerance=1e-14)


def test_values_near_1e12_in_the_ratio_model():
    units = [(d, x, 1e11 * x + y) for d, x, y in SAMPLED] + UNSAMPLED
    run = sae.estimate(*survey_of(units))
    # Residuals near 50 come from products b x that are rounded to about 1e-4.
    assert_ratio_model(run, units, rel=1e-5)
    expected = dense.estimate(*survey_of(SAMPLED + UNSAMPLED))
    assert_same_table(run.survey, expected.survey, "survey", ["rmse"], tolerance=1e-5)


def test_a_huge_subclass_does_not_disturb_its_neighbours():
    directory, sample, *_ = random_survey(0)
    huge = directory.filter(nace="10711")["id"].to_list()
    raised = sample.with_columns(pl.col("sales") + 1e12 * pl.col("id").is_in(huge).cast(pl.Float64))
    metal = (pl.col("activity_level") == "division") & (pl.col("activity") == "25")
    before, after = (sae.estimate(directory, s).estimates.filter(metal) for s in (sample, raised))
    assert_same_table(after, before, "estimates")


@pytest.mark.parametrize("remainder", [0, 1e-9, -1e-9])
def test_profits_that_cancel_are_shifted_not_multiplied(remainder):
    profits = {"A": 1000, "B": -600, "C": -400 + remainder}
    run = checked([(d, 5, y) for d, y in profits.items()], control=50)
    for district, total in {"A": 1025, "B": -585, "C": -390}.items():
        assert total_of(run, district)["total"] == near(total)
        assert total_of(run, district)["rmse"] == near(abs(profits[district]) / 40)
    assert total_of(run)["total"] == near(50)


def test_predicted_profits_that_cancel_keep_their_signs():
    units = [("A", 2, 90), ("A", 5, 110), ("A", 9, 95), ("A", 6, None)]
    run = sae.estimate(*survey_of(units + [("B", x, y and -y) for _, x, y in units], control=10))
    a, b = total_of(run, "A"), total_of(run, "B")
    assert only_fit(run)["model"] == "mixed"
    assert a["model_total"] > 295
    assert b["model_total"] == near(-a["model_total"])
    assert a["total"] == near(a["model_total"] + 5)
    assert b["total"] == near(b["model_total"] + 5)


def test_cells_that_cancel_within_a_district():
    # A's total is zero, so it takes none of the gap; B's share goes to its cells as 3 to 1.
    units = [("A", 5, 500), ("A", 5, -500, "25120"), ("B", 5, 300), ("B", 5, -100, "25120")]
    cells = checked(units, control=240).cells.sort("district", "subclass")
    assert cells["shift"].to_list() == pytest.approx([0, 0, 30, 10])
