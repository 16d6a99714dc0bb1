import gzip
import hashlib
import zipfile

import polars as pl
import pytest

from industrial_sae.errors import InputError
from industrial_sae.reading.formats.files import open_table
from industrial_sae.reading.table import ReadHints

REQUEST = ReadHints("sample", (frozenset({"id"}), frozenset({"district"})))


def test_content_decides_and_paths_are_plain(tmp_path):
    path = tmp_path / "~[a].xlsx"
    path.write_bytes(gzip.compress(b"id,district\n01,a\n"))
    table = open_table(path, REQUEST)
    assert table.frame.rows() == [("01", "a")]
    assert table.sha256 == hashlib.sha256(path.read_bytes()).hexdigest()
    pl.DataFrame({"id": [1], "__index_level_0__": [4]}).write_parquet(tmp_path / "p.csv")
    assert open_table(tmp_path / "p.csv", REQUEST).frame.schema == {"id": pl.Int64}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (b"<html><table>", "web page"),
        (b'[{"id": 1}]', "JSON"),
        (b"%PDF-1.4", "PDF"),
        (gzip.compress(b"id\n1\n", mtime=0)[:-3], "cut short"),
    ],
)
def test_other_content_is_named(tmp_path, content, message):
    (tmp_path / "t.xls").write_bytes(content)
    with pytest.raises(InputError, match=message):
        open_table(tmp_path / "t.xls", REQUEST)


def test_what_is_no_table_file(tmp_path):
    with zipfile.ZipFile(tmp_path / "z", "w") as archive:
        archive.writestr("a.csv", "id")
    for name, message in (("", "folder"), ("none", "Check the path"), ("z", "zip archive")):
        with pytest.raises(InputError, match=message):
            open_table(tmp_path / name, REQUEST)
