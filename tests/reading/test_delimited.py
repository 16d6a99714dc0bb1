from dataclasses import replace

import pytest

from industrial_sae.errors import InputError
from industrial_sae.reading.formats.files import open_table
from industrial_sae.reading.table import ReadHints

REQUEST = ReadHints("sample", (frozenset({"id"}), frozenset({"district"})))

TEXT = "id,district,sales\n007,Álava,1.5\n008,Bizkaia,2\n"
ROWS = [("007", "Álava", "1.5"), ("008", "Bizkaia", "2")]


@pytest.fixture
def read(tmp_path):
    def read(content, **settings):
        path = tmp_path / "table.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return open_table(path, replace(REQUEST, **settings))

    return read


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]
)
def test_every_encoding_separator_and_line_end(read, encoding):
    for separator in ",;\t|":
        for end in ("\n", "\r\n", "\r"):
            for first, last in (("", ""), (f"sep={separator}\n", "\x1a")):
                text = (first + TEXT.replace(",", separator) + last).replace("\n", end)
                table = read(text.encode(encoding))
                assert table.frame.rows() == ROWS
                assert table.row_number(1) == 3 + bool(first)
                assert bool(table.notes) == (encoding == "cp1252")


def test_asked_encoding_yields_to_valid_utf8(read):
    assert read(TEXT.encode("cp850"), encoding="cp850").frame.rows() == ROWS
    assert read(TEXT, encoding="cp850").frame.rows() == ROWS
    with pytest.raises(InputError, match="not a known encoding"):
        read(TEXT.encode("cp850"), encoding="klingon")


def test_mixed_encodings(read):
    table = read(TEXT.encode() + "9,Logroño,3\n".encode("cp1252"))
    assert table.frame["district"].to_list() == ["Álava", "Bizkaia", "Logroño"]


def test_line_numbers_count_breaks_within_cells(read):
    table = read('id,district,x\n1,"two\nlines",3\n\n2,5" pipe,4\n')
    assert table.frame["district"].to_list() == ["two\nlines", '5" pipe']
    assert table.row_number(1) == 5


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("1,a,2\n2,b,3,5\n", "line 3"),
        ("1,a,2,5\n2,b,3,5\n", "decimal commas"),
        ('"1","a",2,5\n"2","b",3,5\n', "decimal commas"),
        ('1,"a,2\n2,b,3\n', "quotation mark in line 2"),
        ('1,"a,2\n2,b",3\n3,c,4\n', "quotation mark in line 2"),
    ],
)
def test_shifted_cells_are_refused(read, body, message):
    with pytest.raises(InputError, match=message):
        read("id,district,sales\n" + body)


@pytest.mark.parametrize("line", ["9,a\n", '9,"a,b"\n', "9,1,5,\n"])
def test_uneven_lines_get_a_warning(read, line):
    [note] = read(TEXT + line).notes
    assert note.severity == "warning" and "(4)" in note.message


def test_a_separator_after_every_row(read):
    table = read("id,district\n1,a,\n2,b,\n")
    assert table.frame.rows() == [("1", "a"), ("2", "b")] and not table.notes


@pytest.mark.parametrize(
    "text", ['"id","district"\n"1",7,"a"\n"2",8,"b"\n', "id\tdistrict\n1\t7\ta\n2\t8\tb\n"]
)
def test_row_names_from_r(read, text):
    assert read(text).frame.rows() == [("7", "a"), ("8", "b")]


@pytest.mark.parametrize("end", ["", "\n"])
def test_a_long_file_with_an_irregular_end(read, end):
    body = "".join(f"{number},a,1\n" for number in range(1000))
    table = read(f"Title\nid,district,x\n{body}1000,b\n\nSource: a, b, c, d{end}")
    assert table.frame["id"].to_list() == [str(number) for number in range(1001)]
    assert table.row_number(1000) == 1003 and "(1003)" in table.notes[-1].message
