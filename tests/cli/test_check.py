import polars as pl
import pytest

import industrial_sae as sae
from tests.surveys import random_survey


def test_check_says_what_it_understood(cli, survey_file):
    path = survey_file.with_name("sample.csv")
    pl.read_csv(path).rename({"id": "NIF"}).write_csv(path, separator=";", decimal_comma=True)
    result = cli("check", survey_file, "--column", "sample.id=nif")
    assert result.status == 0
    for part in ("semicolon", "decimal comma", "UTF-8", "id = NIF", "valid small", "25111 to 2511"):
        assert part in result.out


def test_check_foresees_the_run_s_fallbacks():
    survey = random_survey(5)
    fits = sae.estimate(*survey).fits.filter(
        pl.col("subclass") != pl.col("fitted_on"), stratum="small"
    )
    columns = ["variable", "subclass", "fitted_on"]
    assert sorted(sae.check(*survey).fallbacks[columns].rows()) == sorted(fits[columns].rows())


def test_every_fault_is_capped_on_screen_and_whole_in_the_file(cli, survey_file, tmp_path):
    directory, sample = (survey_file.with_name(f"{n}.csv") for n in ("directory", "sample"))
    units = pl.read_csv(directory, infer_schema=False).with_columns(employment=pl.lit("many"))
    units.write_csv(directory)
    sample.write_text(sample.read_text().replace("E000", "X000"))
    result = cli("check", survey_file, "--faults", "faults.txt")
    assert result.status == 2 and "Found 2 faults" in result.out
    assert result.err.count("'many'") == 10 and "X000" in result.err
    assert (tmp_path / "faults.txt").read_text().count("'many'") == len(units)
    assert "one of the inputs" in cli("check", survey_file, "--faults", sample).err


@pytest.mark.slow
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_survey_toml_in_any_encoding(cli, survey_file, encoding):
    text = survey_file.read_text() + 'title = "Año"\ndecimal.sample = "point"\n'
    survey_file.write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert "Año" in cli("run", survey_file, "--out", "run").out


@pytest.mark.parametrize(
    ("line", "hint"),
    [
        ("title = “A”", "straight quotes"),
        ('title = "C:\\Users"', "single quotes"),
        ('sheet.sampel = "A"', "Did you mean 'sample'"),
        ('encoding = "zip"', "such as cp1252"),
    ],
)
def test_survey_toml_slips(cli, survey_file, line, hint):
    survey_file.write_text(survey_file.read_text() + line, encoding="utf-8")
    result = cli("check", survey_file)
    assert result.status == 2 and hint in result.err
