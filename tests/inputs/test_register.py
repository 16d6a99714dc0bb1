"""Reading covariates from the directory and from a register."""

import polars as pl
import pytest

import industrial_sae as sae
from tests.surveys import skewed_population, small_case

DIRECTORY, SAMPLE = small_case()
TAX = DIRECTORY.select("id", tax=pl.int_range(pl.len()) + 10.0 * pl.col("employment"))


def read(register, directory=DIRECTORY, **settings):
    run = sae.estimate(directory, SAMPLE, register=register, **settings)
    return run, run.inputs.covariates["tax"].to_list()


def test_a_register_and_a_directory_column_are_the_same():
    run, values = read(TAX.reverse())
    assert values == TAX["tax"].to_list() and run.settings.covariates == {"all": ("tax",)}
    joined = DIRECTORY.with_columns(TAX["tax"])
    assert sae.estimate(joined, SAMPLE, covariates=["TAX"]).estimates.equals(run.estimates)


def test_strangers_are_noted_absent_units_are_blank_and_other_spellings_match():
    register = pl.concat([TAX[2:], pl.DataFrame({"id": ["X1"], "tax": [5.0]})])
    run, values = read(register.with_columns(pl.col("id").str.to_lowercase()))
    assert values == [None, None, *TAX["tax"][2:]]
    assert "1 row not in the directory" in run.notes.filter(kind="rows_skipped")["message"].item()


def test_an_enterprise_s_value_is_shared_by_employment():
    owners = pl.Series("enterprise", ["007", "007", "7"] + [None] * (len(DIRECTORY) - 3))
    directory = DIRECTORY.with_columns(
        owners, employment=pl.Series([0, 3, 6, *DIRECTORY["employment"][3:]])
    )
    register = pl.DataFrame({"enterprise": ["007", DIRECTORY["id"][3]], "tax": [1000.0, 50]})
    assert read(register, directory)[1][:5] == [100, 300, 600, 50, None]


@pytest.mark.parametrize(
    ("register", "settings", "expected"),
    [
        (TAX, {"covariates": "taxes"}, "'taxes' is no further column.*\n.*Did you mean 'tax'"),
        (None, {"covariates": "tax"}, "--register"),
        (None, {"covariates": "employment"}, "always counts"),
        (TAX, {"covariates": {"nothing": "tax"}}, "'nothing' is not a variable"),
        (pl.concat([TAX, TAX[:1]]), {}, "is repeated in 2 rows"),
        (TAX.with_columns(id="Z" + pl.col("id")), {}, "has no value that the directory has"),
        (TAX.select(enterprise="F" + pl.col("id"), tax="tax"), {}, "Add the column 'enterprise'"),
        (TAX.rename({"id": "nif"}), {}, "has no column 'id'"),
        (
            TAX.with_columns(pl.col("tax").cast(pl.String).replace(str(TAX["tax"][0]), "ten")),
            {},
            "row 1 .*'ten'",
        ),
    ],
)
def test_faults_say_what_to_do(register, settings, expected):
    with pytest.raises(sae.InputError, match=expected):
        read(register, **settings)


def test_a_name_in_both_tables_is_refused():
    with pytest.raises(sae.InputError, match="in both"):
        read(TAX, DIRECTORY.with_columns(TAX["tax"]), covariates="tax")


def test_check_shows_coverage_and_tracking(cli):
    survey = sae.synthetic_survey(2000)
    table = sae.check(survey.directory, survey.sample, register=survey.register).covariates
    row = table.filter(variable="net_sales", covariate="vat_turnover").row(0, named=True)
    assert 0.9 < row["coverage"] < 0.98 and row["used"]
    assert row["correlation"] > row["employment_correlation"] > 0.5

    for name in ("directory", "sample"):
        getattr(survey, name).write_csv(f"{name}.csv")
    survey.register.rename({"enterprise": "NIF"}).write_csv("tax.csv", separator=";")
    flags = ("--directory", "directory.csv", "--sample", "sample.csv", "--register", "tax.csv")
    flags += ("--column", "register.enterprise=NIF", "--covariate", "net_sales=vat_turnover")
    done = cli("check", *flags)
    assert done.status == 0 and f"{row['coverage']:.1%}" in done.out and "wages  " not in done.out


def test_an_id_that_is_also_another_s_enterprise_takes_none_of_its_value():
    first = DIRECTORY["id"][0]
    owners = pl.Series("enterprise", [None, first, first] + [None] * (len(DIRECTORY) - 3))
    register = pl.DataFrame({"enterprise": [first, DIRECTORY["id"][3]], "tax": [1000.0, 50]})
    run, values = read(register, DIRECTORY.with_columns(owners))
    assert values[0] is None and sum(values[1:3]) == pytest.approx(1000) and values[3] == 50
    note = run.notes.filter(kind="enterprise_ambiguous", severity="warning")["message"].item()
    assert first in note and "head offices" in note


@pytest.mark.parametrize("settings", [{}, {"covariates": "sales"}, {"variables": "sales"}])
def test_evaluate_takes_a_register_column_named_like_a_variable(settings):
    units = skewed_population(1, 600)
    register = units.select("id", tax=pl.col("sales").sqrt())
    same = sae.evaluate(units, register=register.rename({"tax": "sales"}), draws=2, **settings)
    assert same.table.equals(sae.evaluate(units, register=register, draws=2).table)
