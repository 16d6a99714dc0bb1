"""A stored run is opened only in part, and must answer as the whole run does."""

import re

import polars as pl
import pytest
from polars.testing import assert_frame_equal

import industrial_sae as sae
from tests.surveys import sample_of, skewed_population


@pytest.fixture(scope="module", params=["published", "recommended"])
def both(request, tmp_path_factory):
    """Two linked runs, between which two districts merged; in memory, and as folders."""
    first = skewed_population(3, 600).with_columns(costs=pl.col("sales") ** 0.9)
    gone, kept = first["district"].unique().sort()[:2]
    home = first.filter(district=kept)["province"][0]
    second = first.with_columns(
        pl.col("sales") * 1.1,
        pl.col("district").replace(gone, kept),
        province=pl.when(district=gone).then(pl.lit(home)).otherwise("province"),
    )
    folder, runs = tmp_path_factory.mktemp("runs"), []
    asked = {"preset": request.param, "ratios": "share=costs / sales"}
    for period, units in (("2023", first), ("2024", second)):
        previous = runs[0] if runs and request.param == "recommended" else None
        runs.append(
            sae.estimate(
                units, sample_of(units, "sales", "costs"), period=period, previous=previous, **asked
            )
        )
        runs[-1].save(folder / period)
    return runs, [folder / "2023", folder / "2024"]


@pytest.mark.mostly_slow
@pytest.mark.parametrize("todays_codes", [False, True])
def test_compare_and_series(both, todays_codes):
    whole, stored = (sae.compare(*runs, todays_codes) for runs in both)
    assert whole.warnings and whole.warnings == stored.warnings
    for name in ("table", "sectors", "unmatched"):
        assert_frame_equal(getattr(whole, name), getattr(stored, name), rel_tol=1e-12)
    assert_frame_equal(*(sae.series(runs, todays_codes).table for runs in both), rel_tol=1e-12)


@pytest.mark.parametrize("by", [["subclass", "district"], ["size_class", "province"]])
def test_tabulate(both, by):
    assert_frame_equal(*(sae.tabulate(later, by) for _, later in both), rel_tol=1e-12)


@pytest.mark.slow
def test_publish(both, tmp_path):
    whole, stored = (
        sae.publish(later, tmp_path / str(at), earlier) for at, (earlier, later) in enumerate(both)
    )
    assert_frame_equal(whole.table, stored.table, rel_tol=1e-12)
    assert str(whole) == str(stored)


@pytest.mark.slow
def test_report(both, tmp_path):
    (earlier, later), (folder, _) = both
    pages = (
        sae.report(later, tmp_path / "report.html", earlier=each).read_text("utf-8")
        for each in (earlier, folder)
    )
    whole, stored = (re.sub(r"<img [^>]*>", "", page) for page in pages)
    assert "not alike" in whole and whole == stored
