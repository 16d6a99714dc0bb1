import pytest

from industrial_sae.reading.formats.files import open_table
from industrial_sae.reading.table import ReadHints

REQUEST = ReadHints("sample", (frozenset({"id"}), frozenset({"district"})))

TEXT = "id;district;firm;sales\nE1;a;x;1.000,5\nE2;b;y;2\n"


@pytest.fixture
def read(tmp_path):
    def read(text):
        (tmp_path / "table.csv").write_text(text, encoding="utf-8")
        return open_table(tmp_path / "table.csv", REQUEST)

    return read


@pytest.mark.parametrize(
    "footer",
    [
        "Fuente: INE; DIRCE; a; b; c; d",
        "2 rows selected.",
        "Datos provisionales\nsujetos a revisión",
        "TOTAL;;;1.002,5\n\nSource: survey",
        ";Guztira;;7",
        ";;;1.002,5",
        "Total Euskadi;;;1002,5",
    ],
)
def test_footers_are_skipped_with_a_note(read, footer):
    table = read(TEXT + footer)
    assert table.frame["id"].to_list() == ["E1", "E2"]
    assert {note.severity for note in table.notes} == {"info"}
    assert "below the data" in table.notes[-1].message


@pytest.mark.parametrize(
    "row", ["E0007;;;", "E3;a;Total;5", "E3;;Total;", ";;;17", "E3;Fuente Álamo;;", "EMP 7;;;"]
)
def test_data_is_no_footer(read, row):
    assert read(TEXT + row).frame.height == 3


def test_a_name_alone_is_data_where_keys_are_names(read):
    assert read("id;district\nAceros Sur;a\nTalleres Ruiz;\n").frame.height == 2


def test_titles_rules_and_repeated_headers(read):
    table = read("Survey, 2024\n\n ID |District\n----|---\n1|a\n\n ID |District\n----|---\n2|b\n")
    assert table.frame.to_dict(as_series=False) == {"ID": ["1", "2"], "District": ["a", "b"]}
    assert [table.row_number(0), table.row_number(1)] == [5, 9]
    assert table.understood["header row"] == "3"


def test_unnamed_and_repeated_columns(read):
    table = read(",id,,district,ID,District,\n0,1,,a,1,b,stray\n")
    assert table.frame.columns == ["id", "district"]
    assert table.repeated == {"district"}
    assert sorted(note.severity for note in table.notes) == ["info", "info", "warning"]
