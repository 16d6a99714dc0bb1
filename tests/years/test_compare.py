import polars as pl
import pytest

import industrial_sae as sae
from tests.eustat.test_hard_cases import SAMPLED, UNSAMPLED, survey_of


def run_of(units, **settings):
    return sae.estimate(*survey_of(units), calibration="none", **settings)


def census(values, **settings):
    return run_of([(district, 5, value) for district, value in values.items()], **settings)


def test_percent_change_and_where_there_is_none():
    earlier = census({"A": 200, "B": 0, "C": -50, "D": -80, "E": 10, "Old": 1}, period=2002)
    later = census({"A": 250, "B": 7, "C": 20, "D": -60, "E": 0, "New": 1}, period=2003)
    comparison = sae.compare(earlier, later)
    assert comparison.table.columns[:9] == [
        *("variable", "area_level", "area", "province"),
        *("total_2002", "cv_2002", "total_2003", "cv_2003", "change_pct"),
    ]
    change = dict(
        comparison.table.filter(variable="y", area_level="district")["area", "change_pct"].rows()
    )
    assert change == {"A": 25, "B": None, "C": None, "D": 25, "E": -100, "New": None, "Old": None}
    assert comparison.table.row(0)[:7] == ("employment", "region", "all", None, 30, None, 30)
    assert comparison.unmatched.rows() == [("district", "Old", "2002"), ("district", "New", "2003")]


@pytest.mark.mostly_slow
@pytest.mark.parametrize(
    ("errors", "marks"), [(0.9, (False, False)), (1.1, (True, False)), (2.1, (True, True))]
)
def test_changes_are_marked_against_their_error(errors, marks):
    units = [*SAMPLED, *UNSAMPLED]
    earlier = run_of([*units, ("A", 50, 1000)])
    rmse = earlier.estimates.filter(activity="all", area="A")["rmse"].item()
    later = run_of([*units, ("A", 50, 1000 + errors * 2**0.5 * rmse)])
    row = sae.compare(earlier, later).table.filter(variable="y", area="A")
    assert row["exceeds_error", "significant"].row(0) == marks


@pytest.mark.slow
def test_the_command_lists_lost_activities_and_writes_the_table(cli):
    run_of([*SAMPLED, ("A", 3, 5, "10110")]).save("a")
    run_of(SAMPLED).save("b")
    result = cli("compare", "a", "b", "--out", "change.csv")
    assert "Only in earlier, subclass: 10110" in result.out
    assert "† marks a change" in result.out and "*" not in result.out
    assert (
        pl.read_csv("change.csv")["total_later"].to_list()
        == sae.compare("a", "b").table["total_later"].to_list()
    )
    assert cli("compare", "a", "b", "--out", "a/estimates.csv").status == 2
