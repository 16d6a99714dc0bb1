import pandas as pd
import pyreadstat
import pytest

from industrial_sae.errors import InputError
from industrial_sae.reading.formats.files import open_table
from industrial_sae.reading.table import ReadHints

REQUEST = ReadHints("sample", (frozenset({"id"}), frozenset({"district"})))

FRAME = pd.DataFrame({"id": ["007", "Álava"], "district": [1.0, 2.0], "x": [1.5, None]})


@pytest.mark.parametrize("writer", ["write_sav", "write_dta", "write_xport"])
def test_round_trip_and_truncation(tmp_path, writer):
    path = tmp_path / "table"
    getattr(pyreadstat, writer)(FRAME, path)
    table = open_table(path, REQUEST)
    assert table.frame.rows() == [("007", 1, 1.5), ("Álava", 2, None)] and not table.notes
    getattr(pyreadstat, writer)(pd.concat([FRAME] * 50), path)
    path.write_bytes(path.read_bytes()[:-240])
    with pytest.raises(InputError):
        open_table(path, REQUEST)


def test_labels_and_user_missing(tmp_path):
    pyreadstat.write_sav(
        FRAME.assign(x=[5, 99], y=[1, 7]),
        tmp_path / "table",
        variable_value_labels={"district": {1: "North", 2: "South"}, "y": {1: "one"}},
        missing_ranges={"x": [99]},
    )
    table = open_table(tmp_path / "table", REQUEST)
    assert table.frame.drop("id").rows() == [("North", 5, 1), ("South", None, 7)]
    assert table.stored["district"].to_list() == [1, 2]


def test_transport_file_in_windows_1252(tmp_path):
    path = tmp_path / "table"
    pyreadstat.write_xport(FRAME, path)
    path.write_bytes(path.read_bytes().replace("Álava".encode(), "Álava ".encode("cp1252")))
    table = open_table(path, REQUEST)
    assert table.frame["id"][1] == "Álava" and table.notes[0].kind == "encoding"


def test_single_precision_in_old_stata(tmp_path):
    pd.DataFrame({"id": [25.11]}, dtype="float32").to_stata(tmp_path / "table", write_index=False)
    assert open_table(tmp_path / "table", REQUEST).frame.item() == 25.11
