"""Tables that are sound alone, in usual layouts or at odds with each other."""

import polars as pl
import pytest

import industrial_sae as sae

DIRECTORY = pl.DataFrame(
    {
        "id": range(24),
        "nace": ["1011", "1107", "2562"] * 8,
        "province": ["N"] * 12 + ["S"] * 12,
        "district": ["A"] * 6 + ["B"] * 6 + ["C"] * 12,
        "employment": [3.0, 5, 8, 13] * 6,
    }
)
SAMPLE = DIRECTORY.gather_every(2).select("id", sales=10 * pl.col("employment") + pl.col("id"))
SECTORS = pl.DataFrame({"nace": ["10", "11", "25"], "branch": ["Food", "Food", "Metal"]})
CONTROLS = pl.DataFrame(
    {"sector": ["Food", "Metal"] * 2, "province": list("NNSS"), "sales": [600, 300, 700, 400]}
)
TABLES = {"directory": DIRECTORY, "sample": SAMPLE, "controls": CONTROLS, "sectors": SECTORS}


def totals(**changes):
    return sae.estimate(**TABLES | changes).estimates.filter(activity="all")["total"].to_list()


def warnings(**changes):
    result = sae.check(**TABLES | changes)
    assert result.passed
    return " ".join(result.notes.filter(severity="warning")["message"])


def test_sound_tables_get_no_warning():
    assert warnings(sample=SAMPLE.with_columns(weight=2)) == ""


@pytest.mark.parametrize("named", [True, False])
def test_provinces_may_be_columns(named):
    wide = CONTROLS.pivot("province", index="sector").with_columns(
        Total=pl.col("N") + pl.col("S"), remark=pl.lit("final")
    )
    assert (
        totals(controls=wide.with_columns(variable=pl.lit("sales")) if named else wide) == totals()
    )


@pytest.mark.parametrize("food", ["10-12", "10 – 11", "C10-C12", "10.1-11.0", "10 to 12"])
def test_sectors_may_be_ranges(food):
    assert totals(sectors=pl.DataFrame({"nace": [food, "25"], "b": ["Food", "Metal"]})) == totals()


def test_ranges_that_overlap_are_refused():
    with pytest.raises(sae.InputError, match="several sectors"):
        totals(sectors=pl.DataFrame({"nace": ["10-12", "11-25"], "b": ["Food", "Metal"]}))


def test_the_only_grouping_that_fits_the_controls_is_used(tmp_path):
    sectors = SECTORS.select("nace", group=pl.lit("Industry"), branch="branch")
    sae.estimate(**TABLES | {"sectors": sectors}).save(tmp_path / "run")
    assert totals(sectors=sectors) == totals() and sae.audit(tmp_path / "run").passed


def test_a_letter_tells_subclasses_apart():
    codes = pl.col("nace").replace({"1011": "10.11Z", "1107": "25.62a", "2562": "25.62 B"})
    run = sae.estimate(DIRECTORY.with_columns(codes), SAMPLE)
    assert run.inputs.sectors["nace"].to_list() == ["1011Z", "2562A", "2562B"]
    assert "2562A" in str(run.explain("25.62A"))


@pytest.mark.parametrize(
    "code", ["10. Nov", "10-Dec", "Okt-11", "10.11.2026", "10/11/2026", "46336"]
)
def test_codes_that_became_dates_are_refused(code):
    with pytest.raises(sae.InputError, match="turned into dates"):
        totals(directory=DIRECTORY.with_columns(pl.col("nace").replace("1011", code)))


@pytest.mark.parametrize("factor", [1000, 0.001])
def test_controls_in_another_unit_are_noticed(factor):
    assert "another unit" in warnings(controls=CONTROLS.with_columns(pl.col("sales") * factor))


def test_check_names_missing_controls():
    assert "no control for sales: Metal in S" in warnings(controls=CONTROLS.head(3))


@pytest.mark.parametrize("weight", [0.5, 20])
def test_weights_must_expand_to_the_population(weight):
    assert "population of 24" in warnings(sample=SAMPLE.with_columns(weight=weight))


@pytest.mark.parametrize("twin", ["A.", "*A", "A;", "(A)"])
def test_a_name_with_a_stray_mark_is_noticed(twin):
    district = DIRECTORY["district"].clone().scatter(0, twin)
    assert f"'{twin}'" in warnings(directory=DIRECTORY.with_columns(district))


def test_a_unit_closed_in_the_directory_alone_is_refused():
    assert totals(directory=DIRECTORY.with_columns(closed=0)) == totals()
    with pytest.raises(sae.InputError, match="column 'closed'"):
        totals(directory=DIRECTORY.with_columns(closed=pl.col("id") == 1))


@pytest.mark.parametrize("residue", [5.4e-79, -1e-16])
def test_a_rounding_residue_is_no_employment(residue):
    given, zero = (DIRECTORY.with_columns(pl.col("employment").replace(3, n)) for n in (residue, 0))
    assert totals(directory=given) == totals(directory=zero)


def test_a_control_of_zero_gives_a_total_of_zero_without_a_cv(tmp_path):
    sample = SAMPLE.with_columns(pl.col("sales") / 7 - 9.3)
    run = sae.estimate(DIRECTORY, sample, CONTROLS.with_columns(sales=0), SECTORS)
    rows = run.estimates.filter(pl.col("area_level") != "district", activity="all")
    assert rows["total", "cv"].rows() == [(0, None)] * 3
    run.save(tmp_path / "run")
    assert sae.audit(tmp_path / "run").passed
