"""One small case for each kind of fault that ordinary data at an edge once brought out."""

import tomllib

import numpy as np
import polars as pl
import pytest

import industrial_sae as sae
from industrial_sae.inputs.formulas.parsing import identity_signs
from industrial_sae.inputs.formulas.parts import find_identities
from tests.surveys import SMALL_CASE

FULL = SMALL_CASE.with_name("full-accounts")


def directory(size=12):
    at = np.arange(size)
    return pl.DataFrame(
        {
            "id": [f"u{unit}" for unit in at],
            "nace": np.array(["1011", "2511"])[at % 2],
            "province": "P",
            "district": np.array(["A", "B", "C"])[at % 3],
            "employment": np.array([3, 5, 8, 30])[at % 4],
        }
    )


@pytest.mark.parametrize("preset", ["published", "recommended"])
@pytest.mark.parametrize(("flag", "total"), [("closed", 0), ("atypical", 12)])
def test_a_count_needs_no_valid_unit_where_all_are_observed(preset, flag, total):
    sample = directory().select("id", exporter=1 - (flag == "closed"), **{flag: 1})
    run = sae.estimate(directory(), sample, preset=preset, counts={"exporter": "exporter"})
    region = run.estimates.filter(activity_level="all", area_level="region")
    assert region.select("total", "rmse").row(0) == (total, 0)
    assert sae.audit(run).failures.is_empty()


def test_a_plan_says_when_its_sample_is_too_long_for_a_workbook(cli, monkeypatch, tmp_path):
    monkeypatch.setattr("industrial_sae.planning.result.MOST_SHEET_ROWS", 8)
    directory().write_csv("units.csv")
    status, out, err = cli("plan", "--directory", "units.csv", "--size", 8, "--out", "plan")
    assert status == 0 and not (tmp_path / "plan" / "sample.xlsx").exists()
    assert "there is no sample.xlsx" in " ".join(out.split())
    assert "sample.csv is for the field work" in err


def test_a_difference_is_not_doubted_because_another_is_near_zero():
    """The firm's surplus is of its usual size, and its depreciation takes nearly all of it."""
    answers = sae.screen(FULL / "directory.csv", FULL / "sample.csv").table
    assert not answers.filter(id="E044", variable="surplus")["call"].item()


def found_in(answers):
    table = pl.DataFrame(answers, orient="row", nan_to_null=True)
    return find_identities(table, table.columns)


def lines(units, count):
    rng = np.random.default_rng(0)
    return (rng.lognormal(5, 1.5, (units, 1)) * rng.lognormal(0, 1, (units, count))).round()


@pytest.mark.parametrize("flaw", [None, "rounding", "blanks", "slips", "short form"])
def test_every_identity_of_a_full_account_is_found(flaw):
    sample, rng = pl.read_csv(FULL / "sample.csv").drop("id"), np.random.default_rng(0)
    declared = tomllib.loads((FULL / "survey.toml").read_text())["identities"]
    answers, chance = sample.to_numpy() * 1.0, rng.random(sample.shape)
    short = np.outer(np.arange(len(sample)) % 3 == 0, np.arange(sample.width) < 15)
    flawed = {
        None: answers,
        "rounding": (answers / 10).round(),
        "blanks": np.where(chance < 0.05, np.nan, answers),
        "slips": np.where(chance < 0.01, 1000 * answers, answers),
        "short form": np.where(short, np.nan, answers),
    }[flaw]
    signs = identity_signs(declared, sample.columns)
    assert {*map(tuple, np.abs(found_in(flawed)))} == {*map(tuple, np.abs(signs))}


@pytest.mark.parametrize(("terms", "others"), [(2, 60), (4, 25), (30, 0)])
def test_an_identity_is_found_whatever_the_numbers_of_terms_and_variables(terms, others):
    answers = lines(200, terms + others)
    found = found_in(np.column_stack([answers[:, :terms].sum(axis=1), answers]))
    assert found.tolist() == [[1] + [-1] * terms + [0] * others]


def test_rare_lines_belong_to_their_identity():
    answers = lines(10_000, 4)
    answers[:, 1:] *= np.random.default_rng(1).random((10_000, 3)) < 0.001
    assert found_in(np.column_stack([answers.sum(axis=1), answers])).tolist() == [
        [1, -1, -1, -1, -1]
    ]


def test_an_identity_is_found_where_most_units_give_zeros_for_the_parts():
    answers = lines(100, 2)
    whole = answers.sum(axis=1)
    answers[:70] = 0
    assert found_in(np.column_stack([whole, answers])).tolist() == [[1, -1, -1]]


def test_unrelated_answers_have_no_identity():
    small_numbers = np.random.default_rng(0).integers(0, 4, (100, 12))
    for answers in (lines(200, 30), lines(6, 30), small_numbers, np.zeros((9, 3))):
        assert not len(found_in(answers))


def test_an_account_is_protected_as_one_though_it_declares_no_identity(tmp_path):
    units = directory(72).hstack(pl.DataFrame(lines(72, 6)))
    units = units.with_columns(whole=pl.sum_horizontal("^column.*$"))
    run = sae.estimate(units[:, :5], units.drop(units.columns[1:5]))
    assert [len(group) for group in sae.publish(run, tmp_path / "out").linked] == [7]


@pytest.mark.parametrize("costs", [(1, 0), (0, 1), (0, 0)])
def test_a_series_is_drawn_of_a_ratio_whose_denominator_is_zero(tmp_path, costs):
    runs = [
        sae.estimate(
            directory(),
            directory().select(
                "id", sales=9 * pl.col("employment"), costs=pl.col("employment") * by
            ),
            ratios={"margin": "sales / costs"},
            period=year,
        )
        for year, by in enumerate(costs, 2003)
    ]
    series = sae.series(runs)
    series.save(tmp_path / "series")
    margins = series.table.filter(variable="margin", activity="all", area_level="region")["total"]
    assert margins.to_list() == [9 if by else None for by in costs]
    assert "margin" in str(series) and "margin" in (tmp_path / "series/series.html").read_text()


def test_an_area_model_points_to_the_weights_if_no_unit_stands_for_another():
    units = directory(48)
    sample = units.filter((pl.col("employment") > 20) | (pl.row_index() < 12))
    run = sae.estimate(units, sample.select("id", sales="employment", weight=1), period=2003)
    with pytest.raises(sae.InputError, match=r"(?s)no direct estimate.*Check the weights"):
        sae.area_model([run])


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_one_of_only_two_large_answers_can_be_influential():
    """The third large unit is silent, and its prediction rests on the other two."""
    sample = directory().select("id", sales=pl.col("employment") * (pl.row_index() + 1))[:11]
    run = sae.estimate(directory(), sample, min_units=2, calibration="none")
    assert {"u3", "u7"} & set(run.notes.filter(pl.col("kind").str.starts_with("influen"))["id"])


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("estimator", ["standard", "pooled", "robust"])
def test_influence_is_found_in_a_directory_without_small_units(estimator):
    units = directory().with_columns(pl.col("employment") + 20)
    sample = units.select("id", sales=pl.col("employment") * (pl.row_index() + 1))[:11]
    notes = sae.estimate(units, sample, estimator=estimator).notes
    assert notes.filter(pl.col("kind").str.starts_with("influen"))["value"].is_finite().any()


def test_the_audit_allows_for_rounding_where_a_control_cancels_the_model():
    """Only a large unit has costs, so the model predicts some where the controls allow none."""
    units = directory(48).with_columns(pl.col("employment") * (1 + pl.row_index() / 97))
    sample = units.with_columns(costs=1722.9 * (pl.row_index() == 3), weight=1)
    sample = sample.filter((pl.col("employment") > 20) | (pl.row_index() < 23))
    settings = {"preset": "recommended", "calibration": "unobserved", "prediction": "projective"}
    run = sae.estimate(units, sample["id", "costs", "weight"], **settings)
    assert run.estimates.filter(total=0, reference_rmse=0)["model_total"].max() > 1
    assert sae.audit(run).failures.is_empty()


def test_a_rare_variable_does_not_join_an_identity_by_chance():
    """Its one value is that of another variable, as if it were a part of that."""
    answers = lines(90, 2)
    rare = answers[:, 0] * (np.arange(90) == 0)
    found = found_in(np.column_stack([rare, answers, answers[:, 0], answers.sum(axis=1)]))
    assert np.linalg.matrix_rank(found) == 2 and not found[:, 0].any()


def test_establishments_add_up_to_a_total_that_a_low_control_turned_negative():
    """The control lies below the answers, and the last subclass has none to take the rest."""
    units = directory().with_columns(nace=pl.when(id="u11").then(pl.lit("2512")).otherwise("nace"))
    sample = units.select("id", sales=10 * pl.col("employment"))[:11]
    controls = pl.DataFrame({"sector": ["25"], "province": "P", "sales": [700.0]})
    run = sae.estimate(units, sample, controls, calibration="unobserved")
    assert sample.join(units, on="id").filter(nace="2511")["sales"].sum() == 750
    assert run.unit_values().filter(id="u11")["sales"].item() == pytest.approx(-50)


def test_evaluate_takes_chances_that_add_up_to_exactly_two():
    """One unit in seven is drawn in each of two sectors, and sevenths add up to just under 2."""
    units = directory(14).with_columns(employment=3, sales=pl.row_index() + 1.0)
    assert len(sae.evaluate(units, draws=2).table)
