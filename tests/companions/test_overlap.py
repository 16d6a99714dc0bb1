"""The correlation that area direct estimates, against R's survey and against repeated samples."""

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import industrial_sae as sae
from tests.companions.test_direct import FIXTURE

KEPT = pl.read_csv(FIXTURE / "linked_input.csv")
EXPECTED = pl.read_csv(FIXTURE / "linked_expected.csv").cast({"period": pl.String})
HALVES = pl.concat([KEPT.with_columns(pl.col("y") * share) for share in (0.25, 0.75)])


@pytest.mark.parametrize(
    "sample",
    [
        KEPT.sample(fraction=1, shuffle=True, seed=1),
        HALVES.rename({"id": "cluster"}),
        KEPT.with_columns(cluster=pl.col("id").rank("dense").over("stratum")).drop("id"),
        KEPT.with_columns(stratum=pl.concat_str("stratum", "period")),
    ],
    ids=["ids", "clusters", "clusters numbered within strata", "renamed strata"],
)
def test_a_kept_sample_matches_r_survey(sample):
    found = sae.direct(sample).estimates
    assert found["variable"].unique().to_list() == ["y"]
    assert found.columns[-3:] == ["is_census", "correlation", "correlation_2"]
    assert_frame_equal(found.select(EXPECTED.columns), EXPECTED.fill_null(0), rel_tol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("kept", [1, 0.5, None])
def test_it_is_the_correlation_over_repeated_samples(kept):
    """None draws anew, so that a third of the sample comes again by chance."""
    rng, size, n = np.random.default_rng(1), 900, 300
    y = 3 + rng.normal(size=size) + 0.5 * rng.normal(size=(2, size))
    area = rng.integers(2, size=size)

    def draw():
        order = rng.permutation(size)
        later = rng.permutation(size) if kept is None else order[round(n * (1 - kept)) :]
        return np.stack([order[:n], later[:n]])

    def estimated(ids):
        columns = {"id": ids, "area": area[ids], "y": np.take_along_axis(y, ids, 1)}
        sample = pl.DataFrame({name: values.ravel() for name, values in columns.items()})
        sample = sample.with_columns(period=np.repeat([2001, 2002], n), N=size)
        return sae.direct(sample).estimates["correlation"][1]

    totals = [np.take_along_axis(y * (area == 0), draw(), 1).sum(axis=1) for _ in range(20_000)]
    mean = np.mean([estimated(draw()) for _ in range(20)])
    assert mean == pytest.approx(np.corrcoef(np.transpose(totals))[0, 1], abs=0.03)


def test_without_links_or_periods_there_is_no_column():
    for sample in (KEPT.drop("id"), KEPT.filter(period=2001)):
        assert sae.direct(sample).estimates.columns[-1] == "is_census"


def test_ids_that_never_recur_or_are_blank_are_noted():
    found = sae.direct(KEPT.with_columns(id=pl.int_range(pl.len())))
    assert set(found.estimates["correlation"]) == {0} and "unlinked" in found.notes["kind"]
    found = sae.direct(KEPT.with_columns(id=pl.when(pl.col("id") > 2).then("id")))
    assert "6 rows" in found.notes.filter(kind="unlinked")["message"].item()


def test_a_census_and_a_period_without_sample_have_no_correlation():
    area = pl.when(stratum="all").then(pl.lit("D")).otherwise("area")
    sample = KEPT.with_columns(area=area).remove(area="A", period=2002)
    found = sae.direct(sample).estimates
    assert set(found.filter(pl.col("area").is_in(["A", "D"]))["correlation"]) == {0}
    assert found.filter(area="A")["correlation_2"][2] > 0
