"""One status for each row, from the sample or the directory, and the sample's own employment."""

from functools import cache

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import industrial_sae as sae

FIGURES = ["total", "robust_rmse", "lower", "upper", "rmse", "observed", "sampled", "units"]


@cache
def survey():
    made = sae.synthetic_survey(900)
    sample = made.sample.filter(pl.col("closed") == 0, pl.col("atypical") == 0)
    return made.directory, sample.select("id", "weight", "net_sales").drop_nulls("net_sales")


def run(directory=None, sample=None, **settings):
    tables = [
        given if given is not None else usual
        for given, usual in zip((directory, sample), survey(), strict=True)
    ]
    return sae.estimate(*tables, **{"preset": "recommended"} | settings)


def assert_same(first, second):
    assert_frame_equal(first.estimates.select(FIGURES), second.estimates.select(FIGURES))


def every(step):
    return pl.int_range(pl.len()) % step == 0


def marked(word, others="answered", step=7):
    return pl.when(every(step)).then(pl.lit(word)).otherwise(pl.lit(others))


def blanked(step=7):
    return survey()[1].with_columns(pl.when(~every(step)).then("net_sales"))


def warnings(made):
    return made.notes.filter(pl.col("kind").str.contains("status|left_out"), severity="warning")


def test_the_zeros_of_silent_units_are_blanks():
    zeros = blanked().with_columns(
        pl.col("net_sales").fill_null(0), status=marked("Non-response", "responded")
    )
    made = run(sample=zeros, statuses={"silent": "non-response"})
    assert_same(made, run(sample=blanked()))
    assert warnings(made).is_empty()


def test_a_silent_unit_s_value_is_set_aside_with_a_warning():
    made = run(sample=survey()[1].with_columns(status=marked("silent")))
    assert_same(made, run(sample=blanked()))
    assert warnings(made)["kind"].to_list() == ["answers_left_out"]


@pytest.mark.parametrize("word", ["closed", "Out of scope"])
def test_a_unit_that_is_out_of_scope_counts_as_a_closed_one(word):
    sample = survey()[1]
    assert_same(
        run(sample=sample.with_columns(status=marked(word))),
        run(sample=sample.with_columns(closed=every(7))),
    )


def test_a_whole_frame_is_read_by_who_was_selected():
    directory, sample = survey()
    frame = directory.select("id").join(sample.with_columns(Selected=1), on="id", how="left")
    made = run(
        sample=frame.with_columns(pl.col("Selected").fill_null(0)),
        columns={"status": "Selected"},
        statuses="not_selected=0",
    )
    assert_same(made, run())
    assert made.variables == ["net_sales"] and warnings(made).is_empty()


def test_an_unknown_word_changes_nothing_and_is_named():
    made = run(sample=survey()[1].with_columns(status=marked("Baja")))
    assert_same(made, run())
    assert "'Baja'" in warnings(made)["message"].item()


def test_units_that_the_directory_knows_to_be_gone_leave_it_unchecked():
    directory, sample = survey()
    dead = directory.head(30).with_columns(
        id=pl.format("X{}", "id"), nace=pl.lit("?"), employment=None
    )
    both = pl.concat(
        [directory.with_columns(state=pl.lit("A")), dead.with_columns(state=pl.lit("F"))],
        how="vertical_relaxed",
    )
    settings = {"columns": {"directory.status": "state"}, "statuses": {"closed": ["F"]}}
    made = run(both, pl.concat([sample, dead.head(2).select("id")], how="diagonal"), **settings)
    assert_same(made, run())
    assert warnings(made).is_empty() and made.notes.filter(kind="rows_left_out").height == 2
    assert len(sae.plan(both, size=300, **settings).units) == len(directory)


def test_the_directory_may_hold_the_survey_s_outcomes():
    directory, sample = survey()
    outcomes = sample.select(
        "id",
        status=pl.when(every(7))
        .then(pl.lit("silent"))
        .when(every(11))
        .then(pl.lit("closed"))
        .otherwise(pl.lit("answered")),
    )
    listed = directory.join(outcomes, on="id", how="left").with_columns(
        pl.col("status").fill_null("not_selected")
    )
    answers = sample.filter(outcomes["status"] == "answered").drop("weight")
    expected = blanked().drop("weight").with_columns(closed=outcomes["status"] == "closed")
    assert_same(run(listed, answers), run(sample=expected))


@pytest.mark.parametrize("preset", ["recommended", "published"])
def test_an_imputed_value_counts_but_teaches_nothing(preset):
    sample = survey()[1]
    settings = {"preset": preset, "calibration": "none"}
    imputed = sample.with_columns(imputed_net_sales=every(7))
    doubled = imputed.with_columns(pl.col("net_sales") * (1 + pl.col("imputed_net_sales")))
    first, second, silent = (run(sample=rows, **settings) for rows in (imputed, doubled, blanked()))
    assert_same(first, run(sample=sample.with_columns(status=marked("imputed")), **settings))
    assert_frame_equal(first.fits, second.fits)
    low, high, blank = (made.estimates.row(-1, named=True) for made in (first, second, silent))
    assert high["total"] - low["total"] == pytest.approx(sample.filter(every(7))["net_sales"].sum())
    # It is as uncertain as a blank, and further by its distance from the prediction.
    assert low["reference_rmse"] == pytest.approx(blank["reference_rmse"], rel=0.05)
    assert high["robust_rmse"] > low["robust_rmse"] and low["observed"] == pytest.approx(
        blank["observed"]
    )
    assert low["rmse"] > run(**settings).estimates["rmse"][-1]
    values = first.unit_values().join(imputed, on="id").filter("imputed_net_sales")
    assert np.allclose(values["net_sales"], values["net_sales_right"])
    assert sae.audit(first).passed


def test_imputed_rent_is_still_a_variable():
    sample = survey()[1].with_columns(
        rent=pl.col("net_sales") / 9, imputed_rent=pl.col("net_sales") / 7
    )
    assert run(sample=sample).variables == ["net_sales", "rent", "imputed_rent"]


@pytest.mark.slow
def test_imputed_values_through_the_other_commands(tmp_path):
    sample = survey()[1]
    imputed = sample.with_columns(status=marked("imputed", step=4))
    run(sample=imputed, period=2020, counts="big=net_sales > 2000").save(tmp_path / "run")
    stored = sae.load(tmp_path / "run")
    assert sae.audit(stored).passed
    ids = imputed.filter(status="imputed")["id"]
    assert not sae.screen(stored).table["id"].is_in(ids.implode()).any()
    quality = sae.publish(stored, tmp_path / "public").quality.filter(area="all")
    rates = dict(quality.filter(pl.col("variable") != "big").select("indicator", "value").rows())
    assert rates["imputation_rate"] == pytest.approx(len(ids) / len(sample), abs=1e-4)
    assert rates["item_response_rate"] == 1 and rates["unit_response_rate"] < 0.76
    parts = stored.explain(area="all").subclasses
    assert parts["imputed"].sum() == pytest.approx(
        imputed.filter(status="imputed")["net_sales"].sum()
    )
    by_size = sae.tabulate(stored, "size_class", variables="net_sales")
    assert by_size["sampled"].sum() == len(sample) - len(ids)
    # A late answer is no longer imputed.
    answered = stored.recompute(
        sample=sample.filter(every(4)).with_columns(pl.col("net_sales") + 1)
    )
    expected = sample.with_columns(pl.col("net_sales") + every(4))
    assert_same(answered, run(sample=expected, counts="big=net_sales > 2000"))


def test_the_sample_s_own_employment_is_estimated_under_its_own_name():
    directory, sample = survey()
    sample = sample.join(directory.select("id", staff=pl.col("employment") * 1.1), on="id")
    made = run(
        sample=sample.rename({"staff": "employment"}),
        variables=["net_sales", "employment"],
        ratios="per_head=net_sales / survey_employment",
    )
    assert made.variables == ["net_sales", "survey_employment"]
    assert_same(made, run(sample=sample))
    assert "sample_disagrees" not in made.notes["kind"]
    unit = sample["id"][0]
    again = made.recompute(sample=pl.DataFrame({"id": [unit], "employment": [77]}))
    assert again.inputs.sample.filter(id=unit)["survey_employment"].item() == 77
    assert again.inputs.directory.equals(made.inputs.directory)
