from pathlib import Path

import polars as pl
import pytest
from polars.testing import assert_frame_equal

import industrial_sae as sae

FIXTURE = Path(__file__).parents[2] / "fixtures" / "direct"
SAMPLE = pl.read_csv(FIXTURE / "input.csv")
SMALL = pl.DataFrame({"area": list("AAB"), "stratum": "s", "N": 12, "y": [1.0, 2, 3]})


@pytest.mark.parametrize("design", ["stratum cluster N", "stratum cluster", "cluster", "none"])
def test_totals_and_variances_match_r_survey(design):
    unused = [name for name in ("stratum", "cluster", "N") if name not in design.split()]
    expected = pl.read_csv(FIXTURE / "expected.csv").filter(design=design).drop("design")
    found = sae.direct(SAMPLE.drop(unused)).estimates.drop_nulls().select(expected.columns)
    assert_frame_equal(found, expected, check_row_order=False, rel_tol=1e-11)


def test_an_area_without_sample_is_empty_and_single_clusters_are_named():
    found = sae.direct(SAMPLE.to_pandas())
    assert found.estimates.filter(sampled=0).rows() == [
        ("y", "D", "2009Q4", None, None, None, 0, False, 0, 0)
    ]
    (message,) = found.notes.filter(kind="single_cluster")["message"]
    assert message.endswith(": b / 2010Q1, c / 2010Q1.")


def test_weights_default_to_n_over_n():
    assert sae.direct(SMALL).estimates["estimate"].to_list() == [12, 12]
    assert "period" not in sae.direct(SMALL).estimates


def test_take_all_strata_add_nothing_and_a_false_census_is_named():
    large = pl.DataFrame({"area": "C", "stratum": "t", "N": 2, "y": [50.0, 900]})
    found = sae.direct(pl.concat([SMALL, large]))
    assert found.estimates.filter(area="C").select("estimate", "variance").row(0) == (950, 0)
    assert found.notes.filter(kind="take_all_only")["message"].item().endswith(": C.")


def test_a_sample_of_one_has_no_variance():
    assert sae.direct(SMALL.head(1)).estimates["variance"].to_list() == [None]


def test_periods_come_in_the_order_of_time():
    sample = pl.concat(SMALL.with_columns(period=period) for period in (10, 9))
    assert sae.direct(sample).estimates["period"].to_list() == ["9", "10", "9", "10"]


def test_all_faults_come_at_once():
    bad = SMALL.with_columns(
        area=pl.Series(["A", None, "B"]),
        N=pl.Series([2, 12, 12]),
        weight=pl.Series([1, None, 1]),
        y=pl.Series([1, 2, None]),
    )
    with pytest.raises(sae.InputError) as error:
        sae.direct(bad)
    assert sorted(fault.column for fault in error.value.faults) == ["N", "N", "area", "weight", "y"]


def test_the_command_writes_a_panel_but_never_over_its_input(cli):
    SAMPLE.rename({"area": "comarca"}).write_csv("s.csv", separator=";", decimal_comma=True)
    command = ("area", "direct", "s.csv", "--column", "area=comarca", "--out")
    done = cli(*command, "panel.csv")
    assert done.status == 0 and "2009Q4" in done.out and "single sampled cluster" in done.err
    assert_frame_equal(pl.read_csv("panel.csv"), sae.direct(SAMPLE).estimates)
    assert "is one of the inputs" in cli(*command, "s.csv").err
