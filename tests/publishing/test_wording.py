"""Labels and languages."""

from pathlib import Path

import openpyxl
import polars as pl
import pytest

import industrial_sae as sae
from industrial_sae.inputs.survey.sectors import REVISIONS, standard_groupings
from industrial_sae.inputs.wording.labels import FOLDER, language_of, read_language
from industrial_sae.runs.names import names_of
from tests.publishing.tables import even_table

UNITS = even_table({(1011, "A"): 1}).with_columns(
    pl.col("district").replace({"A": "01", "B": "02"}), province=pl.lit("01")
)
BASQUE = """code = "eu"
fallback = "es"
[mark]
confidential = "isilpekoa"
[sheet]
contents = "Aurkibidea"
"""


def labels(*rows, columns=("kind", "code", "label")):
    return pl.DataFrame(rows, columns, orient="row")


@pytest.fixture(scope="module")
def run():
    return sae.estimate(UNITS, UNITS, classification="nace2", ratios="r=sales / employment")


def test_a_run_keeps_its_labels_and_language_and_those_of_publish_win(cli):
    Path("in").mkdir()
    UNITS.write_csv("in/units.csv")
    Path("in/eu.toml").write_text(BASQUE)
    Path("in/names.csv").write_text("kind,code,label,label_eu\nvariable,Sales,Turnover,Salmentak\n")
    Path("in/survey.toml").write_text(
        'directory = "units.csv"\nsample = "units.csv"\nlabels = "names.csv"\n'
        '[publish]\nlanguage = "eu.toml"\n'
    )
    assert cli("run", "in/survey.toml", "--out", "run").status == 0
    Path("in/eu.toml").unlink()
    Path("in/names.csv").write_text("kind,code,label\nvariable,sales,Revenue\narea,Z,Zeta\n")

    result = cli("publish", "run", "--out", "eu")
    assert "eu.toml lacks" in result.out
    names = openpyxl.load_workbook("eu/tables.xlsx").sheetnames
    assert names[:2] == ["Aurkibidea", "1.1 Salmentak"] and {"sales", "Leyenda"} <= set(names)
    assert cli("publish", "run", "--out", "en", "--language", "en").status == 0
    eu, en = (pl.read_csv(f"{name}/tables.csv", infer_schema=False) for name in ("eu", "en"))
    assert eu.drop("^.*_label$").equals(en.drop("^.*_label$"))
    assert set(eu["flag", "flag_label"].rows()) == {(None, None), ("confidential", "isilpekoa")}
    assert set(en["variable_label"]) == {"Turnover"}

    result = cli("publish", "run", "--out", "new", "--survey", "in/survey.toml", "--language", "es")
    assert "left aside: Z" in result.out and "Revenue" in Path("new/tables.csv").read_text("utf-8")
    assert names_of(sae.load("run").recompute("1011", model="ratio")).language.code == "eu"


def test_a_label_finds_its_code_and_wins_over_the_standard_name(run):
    names = names_of(run, labels(("District", "1", "Uno"), ("sector", "20", "Paint")))
    asked = [("district", "01"), ("province", "01"), ("division", "20"), ("A38", "CE")]
    assert [names.label(*each) for each in asked] == ["Uno", "01", "Paint", "CE Chemicals"]


def test_a_variable_without_a_unit_is_pointed_out(run, tmp_path):
    (warning,) = sae.publish(run, tmp_path / "bare").warnings
    assert "no unit for sales." in warning
    advised = labels(warning.split()[-1].split(","), columns=("kind", "code", "unit"))
    assert not sae.publish(run, tmp_path / "named", labels=advised).warnings


def test_an_english_list_keeps_its_codes_first(run, tmp_path):
    for language, row in (("en", ("30", "30 Other")), ("es", ("30 Otro", "30"))):
        sae.publish(run, tmp_path / language, language=language)
        *_, last = openpyxl.load_workbook(tmp_path / language / "tables.xlsx")["sales"].values
        assert (last[0][:7], last[-1][:8]) == row


def test_an_own_grouping_gets_no_standard_name():
    sectors = pl.DataFrame({"nace": ["10", "20", "30"], "A38": ["CA", "CB", "CC"]})
    run = sae.estimate(UNITS, UNITS, sectors=sectors, classification="nace2")
    assert names_of(run).label("A38", "CB") == "CB"


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (labels(("place", "C", "x")), "column 'kind': is not a kind of label"),
        (labels(("area", "01", "x")), "both a district's and a province's"),
        (labels(("area", "C", "x"), ("district", "c", "y")), "differs for one code in 2 rows"),
        (labels(("area", "C", "x"), ("area", "D", "x")), "the same for several codes"),
        (labels(("area", "C", "x"), columns=("kind", "code", "name")), "no column 'label'"),
        (labels(("variable", "r", "%"), columns=("kind", "code", "unit")), "a percentage"),
        (labels(("variable", "r", "millions"), columns=("kind", "code", "shown_in")), "a ratio"),
        (labels(("variable", "sales", "1000"), columns=("kind", "code", "shown_in")), "a scale"),
    ],
)
def test_doubtful_labels_are_refused(run, table, message, tmp_path):
    with pytest.raises(sae.InputError, match=message):
        sae.publish(run, tmp_path / "out", labels=table)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "'code' cannot be"),
        ('code = "eu"\nmark.cauton = "x"', "Did you mean 'mark.caution'"),
        ('code = "eu"\nunit.stated = "{unitatea}"', "other slots"),
        ('code = "eu"\ndecimal_mark = ","', "one mark for decimals and thousands"),
        ('code = "eu"\nsheet.notes = 3', "is not text"),
    ],
)
def test_a_faulty_language_file_is_refused(text, message, tmp_path):
    (tmp_path / "eu.toml").write_text(text)
    (fault,) = sae.check(UNITS, UNITS, language=tmp_path / "eu.toml").faults
    assert message in fault.describe() and "eu.toml" in fault.source


def test_spanish_is_complete_and_writes_its_own_numbers():
    spanish = language_of("copy", read_language(str(FOLDER / "es.toml")))
    assert not spanish.lacking
    assert "15.073, con el 12,5 %" in spanish("method.sample", sampled=15073, percent=12.5)
    for revision in REVISIONS:
        for sector_of in standard_groupings(revision).values():
            keys = {f"{revision.replace('.', '_')}.{sector}" for sector in sector_of.values()}
            assert keys <= set(spanish.entries)


def test_the_labels_of_publish_add_to_the_run_s(tmp_path):
    run = sae.estimate(UNITS, UNITS, labels=labels(("variable", "sales", "Turnover")))
    units = labels(("variable", "sales", "euros"), columns=("kind", "code", "unit"))
    table = sae.publish(run, tmp_path / "out", labels=units).table
    assert table["variable_label", "unit"].row(0) == ("Turnover", "euros")
