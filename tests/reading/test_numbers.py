import polars as pl
import pytest

import industrial_sae as sae
from industrial_sae.reading.reader import Reader
from industrial_sae.reading.table import Findings
from industrial_sae.settings.base import ReadSettings, validated


def reader_of(cells, **settings):
    frame = pl.DataFrame({"id": [f"E{n}" for n in range(len(cells))], "value": cells})
    return Reader(frame, "sample", ["id"], validated(ReadSettings, settings), Findings())


def numbers(cells, **settings):
    reader = reader_of(cells, **settings)
    values = reader.numbers("value").to_list()
    reader.findings.raise_faults()
    return values


@pytest.mark.parametrize(
    ("cell", "value"),
    [
        *((text, 1234.5) for text in ("1.234,5", "1,234.5", "1 234,5", "1\u202f234,5", "1234.5")),
        *((text, 1234.5) for text in ("1'234.5", " 1234,50 € ", "$1,234.50", "1,2345E+03")),
        *((text, -120) for text in ("(120)", "120-", "−120", "-€120", "€-120", "(120 €)", "- 120")),
        *((text, None) for text in ("", " ", "NA", ".", "..", "n/d", "N/D", "#N/A", ".A", "NaN")),
        ("1.234.567", 1234567),
        ("0,123", 0.123),
        (",5", 0.5),
        ("1234.567", 1234.567),
        ("1.234e-3", 0.001234),
        ("+7", 7),
    ],
)
def test_forms(cell, value):
    assert numbers([cell, "3"]) == [value, 3]


@pytest.mark.parametrize(
    "cell", ["-", "12%", "1,2,3", "12 34", "1.23.456", "--5", "-5-", "(-5)", "5x", "€", "1/2", "٣"]
)
def test_a_bad_cell_is_named(cell):
    with pytest.raises(sae.InputError, match=r"row 2 \(id E1\)"):
        numbers(["3", cell])


def test_other_cells_settle_an_ambiguous_one():
    assert numbers(["1.234", "2,5"]) == [1234, 2.5]
    assert numbers(["1.234", "2.5"]) == [1.234, 2.5]
    assert numbers(["1,234", "2.5"]) == [1234, 2.5]


@pytest.mark.parametrize("cells", [["1.234", "7"], ["1,234", "7"], ["1.234"] * 40 + ["12.34"]])
def test_without_evidence_the_user_is_asked(cells):
    with pytest.raises(sae.InputError, match="--decimal"):
        numbers(cells)


def test_the_setting_settles_it():
    assert numbers(["1.001", "-7"], decimal=",") == [1001, -7]
    assert numbers(["1.001", "-7"], decimal={"sample": "point", "all": ","}) == [1.001, -7]
    assert numbers(["1.5", "7"], decimal=",") == [1.5, 7]
    with pytest.raises(sae.InputError, match="not a number with a decimal comma"):
        numbers(["1.5", "1.234"], decimal=",")


def test_the_minority_convention_is_a_fault():
    with pytest.raises(sae.InputError, match=r"row 3 \(id E2\): '3.5'"):
        numbers(["1,5", "2,5", "3.5"])


def test_single_precision_keeps_its_digits():
    assert numbers(pl.Series([0.1], dtype=pl.Float32)) == [0.1]


def test_yes_and_no():
    yes, no = ["1", "TRUE", "Yes", "Sí", "bai", "X", "1.0"], ["0", "false", "NO", "ez", "", None]
    reader = reader_of([*yes, *no, "maybe"])
    assert reader.flags("value").to_list() == [True] * len(yes) + [False] * (len(no) + 1)
    assert "'maybe'" in reader.findings.faults[0].describe()


@pytest.mark.parametrize(
    "columns",
    [
        {"value": ["3.079", "12", "1.656", "870", "25.400", "9"], "weight": ["1.0"] * 6},
        {"value": ["1.069", "1.656", "2.300", "4.0", *["7"] * 20]},
        {"value": ["1,656", *["7"] * 20], "other": ["2511,2562"] * 21},
    ],
)
def test_thousands_are_not_made_decimals_on_another_cell_s_word(columns):
    reader = Reader(pl.DataFrame(columns), "sample", [], ReadSettings(), Findings())
    reader.settle_decimal(["value", "weight"], ["other"] if "other" in columns else [])
    assert "--decimal" in reader.findings.faults[0].remedy
