"""The area commands check what the yearly run checks."""

import polars as pl
import pytest

import industrial_sae as sae

UNITS = pl.DataFrame(
    {
        "id": range(8),
        "province": list("NNNNSSSS"),
        "area": list("AABBCCDD"),
        "weight": 10.0,
        "y": [1, 2, 3, 5, 5, 9, 7, 8],
    }
)


def renamed(**names):
    return UNITS.with_columns(pl.col("area").replace(names))


@pytest.mark.parametrize(
    ("units", "fault"),
    [
        (pl.concat([UNITS, UNITS.head(1)]), "'id': is repeated"),
        (renamed(C="A"), "lies in several provinces"),
        (renamed(A="Guztira"), "is a total"),
    ],
)
def test_faults(units, fault):
    with pytest.raises(sae.InputError, match=fault):
        sae.direct(units)


def test_an_id_may_return_in_another_period():
    units = pl.concat(UNITS.with_columns(period=year) for year in (2023, 2024))
    assert len(sae.direct(units).estimates) == 8


def test_names_in_different_provinces_stay_apart():
    assert sae.direct(renamed(A="Tora", C="Töra")).estimates["area"].n_unique() == 4


def test_weights_of_zero_or_less_count_as_they_are():
    result = sae.direct(UNITS.with_columns(weight=pl.Series([0, 10, -1, *[10] * 5])))
    assert result.estimates["estimate"].to_list() == [20, 47, 140, 150]
    assert result.notes.filter(kind="weights")["severity"].sort().to_list() == ["info", "warning"]


@pytest.mark.parametrize("design", [{"weight": 1, "N": 80}, {"weight": 0.1}])
def test_weights_that_do_not_expand_are_noticed(design):
    assert len(sae.direct(UNITS.with_columns(**design)).notes.filter(kind="weights")) == 1


def test_equal_single_clusters_give_no_variance():
    units = pl.DataFrame({"area": "A", "stratum": [1, 2], "N": [10, 20], "y": [8, 4]})
    assert sae.direct(units).estimates["estimate", "variance"].row(0) == (160, None)


def test_only_a_true_census_is_certain():
    samples = {"zeros": [0, 0], "equal": [4, 4], "whole": [7, 3]}
    samples |= {f"other {n}": [n, 3 * n % 7 + 1] for n in range(1, 7)}
    rows = [(a, a, 2 if a == "whole" else 20, y) for a, own in samples.items() for y in own]
    units = pl.DataFrame(rows, ["area", "stratum", "N", "y"], orient="row")
    fitted = sae.area_model(sae.direct(units).estimates).estimates
    assert fitted.filter(pl.col("mse") < 1)["area", "eblup"].rows() == [
        ("whole", pytest.approx(10))
    ]


def test_a_total_by_any_name_is_noticed():
    panel = pl.DataFrame(
        {"area": [*"ABCD", "Ensemble"], "estimate": [3, 9, 4, 7, 23], "variance": 2}
    )
    assert "Ensemble" in sae.area_model(panel).notes.filter(kind="total_row")["message"].item()
