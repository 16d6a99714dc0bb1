import numpy as np
import polars as pl
import pytest

import industrial_sae as sae

RATES = pl.DataFrame(
    {
        "area": list("AABB"),
        "period": ["2009Q3", "2009Q4"] * 2,
        "rate": [5.0, -1, 2, 6],
        "cv_pct": [1.0, 1, 2, 2],
    }
)
OWN = RATES.with_columns(synthetic=2.0)  # d2 is 9 and 8; s2 is 2 and 8
SHARES = pl.DataFrame({"area": list("aabb"), "branch": list("xyxy"), "share": [1, 3, 5, 0]})
NATIONAL = pl.DataFrame(
    {"branch": list("xxyy"), "period": ["2009-T3", "2009-T4"] * 2, "rate": [4, 0, 8, -4]}
)


def weights(rates, **settings):
    return sae.composite(rates, **settings).weights["weight"].to_list()


# Three of the published weights for quarterly industrial employment in Spain's regions.
@pytest.mark.parametrize(
    ("cv", "d2", "published"), [(1.202, 4.748, 0.609), (2.342, 49.223, 0.223), (1.382, 2.086, 1)]
)
def test_published_weights(cv, d2, published):
    rates = {"area": "A", "period": 1, "rate": d2**0.5, "synthetic": 0, "cv": cv / 100}
    (row,) = sae.composite(pl.DataFrame(rates)).weights.to_dicts()
    assert (round(row["weight"], 3), row["cut"]) == (published, published == 1)


def test_the_synthetic_rate_weights_branches_by_their_shares():
    found = sae.composite(RATES, SHARES, NATIONAL).estimates
    assert found["synthetic"].to_list() == pytest.approx([7, -3, 4, 0])
    assert found["composite"].to_list() == pytest.approx([6, -2, 2.8, 3.6])


def test_overlap_covariance_and_common_bias():
    assert weights(OWN) == pytest.approx([2 / 9, 1])
    assert weights(OWN, overlap=0.75) == pytest.approx([0.5 / 9, 0.25])
    assert weights(OWN.with_columns(sample_share=0.1)) == pytest.approx([0.2, 0.9])
    assert weights(OWN, bias="common") == pytest.approx([2 / 5.5, 8 / 11.5])
    assert weights(OWN.with_columns(cv_pct=9), bias="common") == pytest.approx([1, 1])


def test_missing_rates_a_census_and_rates_that_never_differ():
    gaps = sae.composite(OWN.with_columns(rate=pl.Series([5.0, None, None, None])))
    assert gaps.estimates["composite"].to_list() == pytest.approx([5 - 2 / 3, 2, 2, 2])
    assert "no_sample" in gaps.notes["kind"]
    assert weights(OWN.with_columns(cv_pct=0)) == [0, 0]
    assert weights(OWN.with_columns(rate=2)) == [1, 1]
    assert weights(OWN.with_columns(rate=2, cv_pct=0)) == [0, 0]


def two_rates(gap, variances):
    return pl.concat(
        pl.DataFrame({"period": range(len(gap)), "rate": -gap[:, at]}).with_columns(
            area=pl.lit("A"), variable=pl.lit(name), synthetic=0, variance=variances[at]
        )
        for at, name in enumerate("uv")
    ).with_columns(correlation_u=0.5)


def test_the_matrix_weight_is_s2_times_the_inverse_of_d2():
    gap = np.random.default_rng(1).normal(0, 4, (12, 2))
    d2, rates = gap.T @ gap / 12, two_rates(gap, [1.0, 4.0])
    expected = np.array([[1, 1], [1, 4]]) @ np.linalg.inv(d2)
    found = sae.composite(rates, joint=True)
    assert found.weights["weight"].to_numpy() == pytest.approx(expected.ravel())
    blended = gap @ expected.T - gap
    assert found.estimates["composite"].to_numpy() == pytest.approx(blended.T.ravel())
    assert weights(rates) == pytest.approx([1, 4] / np.diag(d2))
    assert weights(two_rates(gap, [1e3, 1e3]), joint=True) == pytest.approx([1, 0, 0, 1])
    with pytest.raises(sae.InputError, match="fewer periods than variables"):
        sae.composite(rates.filter(period=0), joint=True)


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ((pl.concat([OWN, OWN.head(1)]),), "is repeated"),
        ((OWN.rename({"cv_pct": "cv"}),), "It is a fraction"),
        ((OWN.with_columns(cv_pct=None),), "is missing beside a rate"),
        ((OWN.with_columns(overlap=80),), "is not between 0 and 1"),
        ((RATES,), "has no column 'synthetic'"),
        ((RATES, SHARES), "national: is missing"),
        ((RATES, SHARES.head(2), NATIONAL.head(3)), r"(?s)shares: has nothing.*y / 2009Q4"),
        ((RATES, SHARES.with_columns(share=-1), NATIONAL), "is negative"),
    ],
)
def test_faults(tables, message):
    with pytest.raises(sae.InputError, match=message):
        sae.composite(*tables)
