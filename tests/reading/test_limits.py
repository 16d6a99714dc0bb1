import gzip

import openpyxl
import polars as pl
import pyreadstat
import pytest

from industrial_sae.errors import InputError
from industrial_sae.reading.formats import limits
from industrial_sae.reading.formats.files import open_table
from industrial_sae.reading.table import ReadHints

REQUEST = ReadHints("sample", (frozenset({"id"}), frozenset({"district"})))

FRAME = pl.DataFrame({"id": [1.0, 2.0, 3.0]})


@pytest.mark.parametrize(
    "write", [FRAME.write_csv, FRAME.write_parquet, lambda path: pyreadstat.write_sav(FRAME, path)]
)
def test_rows(tmp_path, monkeypatch, write):
    write(tmp_path / "table")
    monkeypatch.setattr(limits, "MAX_ROWS", 3)
    assert open_table(tmp_path / "table", REQUEST).frame.height == 3
    monkeypatch.setattr(limits, "MAX_ROWS", 2)
    with pytest.raises(InputError, match="limit of 2 rows"):
        open_table(tmp_path / "table", REQUEST)


@pytest.mark.parametrize("limit", ["MAX_FILE_BYTES", "MAX_UNPACKED_BYTES"])
def test_bytes(tmp_path, monkeypatch, limit):
    (tmp_path / "gzip").write_bytes(gzip.compress(b"id\n" * 100))
    openpyxl.Workbook().save(tmp_path / "book")
    monkeypatch.setattr(limits, limit, 10)
    for name in ("gzip", "book"):
        with pytest.raises(InputError, match="than the limit"):
            open_table(tmp_path / name, REQUEST)


@pytest.mark.slow
@pytest.mark.parametrize("far", ["XFD1048576", "K1000000"])
def test_one_far_cell(tmp_path, far):
    book = openpyxl.Workbook()
    book.active["A1"] = book.active[far] = "id"
    book.save(tmp_path / "book")
    with pytest.raises(InputError, match="too many cells"):
        open_table(tmp_path / "book", REQUEST)


def test_a_full_sheet_has_lost_rows(tmp_path):
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["A1048576"] = "id"
    book.save(tmp_path / "book")
    with pytest.raises(InputError, match="probably been lost"):
        open_table(tmp_path / "book", REQUEST)
