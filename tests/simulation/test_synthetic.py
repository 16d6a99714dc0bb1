import tomllib
from importlib.resources import files

import polars as pl
import pytest

from industrial_sae import InputError
from industrial_sae.simulation.basque import DISTRICTS, VARIABLES
from industrial_sae.simulation.synthetic import synthetic_survey

TABLES = ("directory", "sample", "sectors", "controls", "population")
LARGE = pl.col("employment") >= 20


@pytest.fixture(scope="module")
def survey():
    return synthetic_survey()


def with_branch(survey):
    """The population, with the branch of each unit's longest prefix in the sectors table."""
    branches = dict(survey.sectors.select("nace", "branch").rows())
    matches = (
        pl.col("nace").str.head(digits).replace_strict(branches, default=None)
        for digits in (5, 4, 3, 2)
    )
    return survey.population.with_columns(sector=pl.coalesce(matches))


def long(table, *index):
    return table.unpivot(list(VARIABLES), index=list(index))


def test_the_seed_decides_everything(survey):
    again = synthetic_survey()
    assert all(getattr(survey, table).equals(getattr(again, table)) for table in TABLES)
    assert survey.true_totals.equals(again.true_totals)
    assert survey.miskeyed_id == again.miskeyed_id
    assert not survey.sample.equals(synthetic_survey(seed=1).sample)


def test_districts_have_the_published_proportions(survey):
    totals = survey.population.group_by("province", "district").agg(
        pl.col("employment", *VARIABLES).sum()
    )
    assert totals.height == 20
    for published in DISTRICTS:
        row = totals.row(by_predicate=pl.col("district") == published.name, named=True)
        assert row["province"] == published.province
        for name in published._fields[2:]:
            assert row[name] == pytest.approx(getattr(published, name), rel=0.1)


def test_the_directory_is_lifelike(survey):
    directory = survey.directory
    assert directory["id"][0] == "E00001"
    assert directory["nace"].str.contains(r"^\d{5}$").all()
    assert directory["nace"].str.starts_with("08").any()
    sizes = directory["nace"].value_counts()["count"]
    assert sizes.max() > 50 * sizes.median()
    assert 0 < (directory["employment"] == 0).mean() < 0.01
    assert 0.9 < directory["enterprise"].n_unique() / directory.height < 0.99
    assert directory.filter(district="Rioja Alavesa")["nace"].str.starts_with("1102").mean() > 0.5


def test_the_accounts_are_coherent_and_skewed(survey):
    units = survey.population
    surplus = units["value_added"] - units["personnel_costs"]
    assert (surplus - units["gross_operating_surplus"]).abs().max() < 1e-6
    assert (units["net_sales"] >= units["value_added"]).all()
    assert units["personnel_costs"].min() == units["investment"].min() == 0
    assert units["value_added"].mean() > 3 * units["value_added"].median()
    assert 0.3 < (units["investment"] == 0).mean() < 0.6
    assert 0.1 < (units["pre_tax_result"] < 0).mean() < 0.45


def test_the_sample_takes_nearly_all_large_units_and_weights_the_small(survey):
    sample = survey.sample.join(survey.directory, on="id")
    assert 0 < survey.directory.filter(LARGE).height - sample.filter(LARGE).height < 20
    assert (sample.filter(LARGE)["weight"] == 1).all()
    assert sample["weight"].sum() == pytest.approx(15_000, rel=0.02)
    assert 0 < sample["atypical"].sum() < 20
    closed = long(sample.filter(closed=1), "id")
    assert 0 < closed["id"].n_unique() < 20
    assert (closed["value"] == 0).all()


def test_the_sample_is_true_but_for_blanks_and_one_keying_error(survey):
    both = long(survey.sample, "id", "closed", "atypical").join(
        long(survey.population, "id", "employment"), on=["id", "variable"], suffix="_true"
    )
    assert 0 < both["value"].null_count() < 0.01 * both.height
    (wrong,) = both.filter(pl.col("value") != pl.col("value_true")).to_dicts()
    assert (wrong["id"], wrong["variable"]) == (survey.miskeyed_id, "net_sales")
    assert wrong["value"] == pytest.approx(100 * wrong["value_true"])
    assert wrong["employment"] < 20
    assert wrong["closed"] == wrong["atypical"] == 0

    units = with_branch(survey)
    peers = units.join(units.filter(id=survey.miskeyed_id), on=["sector", "province"], how="semi")
    assert peers.filter(~LARGE)["net_sales"].sum() > peers.filter(LARGE)["net_sales"].sum()


@pytest.mark.parametrize("establishments", [600, 15_000])
def test_controls_err_only_on_the_unobserved_part(establishments):
    survey = synthetic_survey(establishments)
    key = ["sector", "province", "variable"]
    cells = (
        long(with_branch(survey), "id", "sector", "province")
        .join(long(survey.sample, "id").drop_nulls(), on=["id", "variable"], how="left")
        .group_by(key)
        .agg(
            truth=pl.col("value").sum(),
            unobserved=pl.col("value").filter(pl.col("value_right").is_null()).abs().sum(),
        )
        .join(survey.controls, on=key, how="full")
    )
    assert not any(cells.null_count().row(0))
    # The surplus control is the difference of two others, and carries both their errors.
    cells = cells.filter(pl.col("variable") != "gross_operating_surplus")
    error = (cells["total"] - cells["truth"]).abs()
    assert (error <= 0.15 * cells["unobserved"] + 0.501).all()
    assert (error > 1).any()


def test_true_totals_add_up_the_population(survey):
    totals = survey.true_totals
    assert totals.columns == ["variable", "province", "district", "total"]
    assert totals.height == 6 * 20
    total = totals.filter(variable="net_sales", district="Goierri")["total"].item()
    assert total == pytest.approx(survey.population.filter(district="Goierri")["net_sales"].sum())


@pytest.mark.parametrize(
    ("establishments", "subclasses", "districts", "sampled", "variables", "provinces"),
    [
        (15_000, 300, 20, 3_000, 6, 3),
        (600, 30, 20, 150, 2, 3),
        (60, 1, 1, 30, 3, 1),
        (100_000, 700, 400, 4_000, 10, 50),
    ],
)
def test_sizes_are_as_asked(establishments, subclasses, districts, sampled, variables, provinces):
    survey = synthetic_survey(
        establishments,
        subclasses=subclasses,
        districts=districts,
        sampled=sampled,
        variables=variables,
    )
    directory = survey.directory
    assert directory.height == directory["id"].n_unique() == establishments
    assert directory["nace"].n_unique() == subclasses
    assert directory["district"].n_unique() == districts
    assert directory.n_unique(["province", "district"]) == districts
    assert directory["province"].n_unique() == provinces
    assert directory.filter(LARGE).height <= 0.6 * sampled
    assert survey.sample.height == survey.sample["id"].n_unique() == sampled
    assert survey.population.width - directory.width == variables
    assert not with_branch(survey)["sector"].has_nulls()
    assert (survey.miskeyed_id is None) == (variables < 3)


def test_a_small_directory_lowers_the_other_sizes():
    survey = synthetic_survey(600)
    assert (survey.sample.height, survey.directory["nace"].n_unique()) == (300, 150)


@pytest.mark.parametrize("size", [{"establishments": 10}, {"districts": 0}, {"subclasses": 3_000}])
def test_impossible_sizes_are_refused(size):
    with pytest.raises(InputError, match=f"{next(iter(size))}: must be"):
        synthetic_survey(**size)


def test_the_template_describes_the_survey(survey):
    template = files("industrial_sae.simulation") / "demo_survey.toml"
    settings = tomllib.loads(template.read_text(encoding="utf-8"))
    assert survey.sample.columns == ["id", *settings["variables"], "weight", "closed", "atypical"]
    assert survey.sectors.columns == ["nace", settings["calibrate_by"], "group"]
