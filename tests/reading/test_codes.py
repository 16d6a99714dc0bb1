import pytest

from industrial_sae.reading.values.codes import full_codes, parts_of, prefixes


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        ('25110;25.110;25.11.0;25110.0;C25.11.0;="25110";25 110', "25110;" * 7),
        ("C25.11;DA15.11;25.11 Manufacture of tanks, 2 kinds;25.11 - Tanks", "2511;1511;2511;2511"),
        ("8110;25110;10711", "08110;25110;10711"),
        ("8110.0;25110.0", "08110;25110"),
        ("6.1;25.11;10.2;12", "0610;2511;1020;1200"),
        ("6,1;25,11", "0610;2511"),
        ("8.11;25.11;10.711", "08110;25110;10711"),
        ("8.110;25.110", "08110;25110"),
        ("2.511;1.071;811", "2511;1071;0811"),
        ("10.2;25.11", "1020;2511"),
        ("10.20;25.6;25.61", "1020;256;2561"),
        ("08110;2511;25110", "08110;2511;25110"),
        ("2562;25621;10711", "2562;25621;10711"),
        ("311111;212.321", "311111;212321"),
        ("8;10;25", "08;10;25"),
    ],
)
def test_codes_that_show_what_they_are(cells, expected):
    codes = full_codes(cells.split(";"), None, False)
    assert codes.digits == expected.strip(";").split(";")
    assert not codes.unsure


@pytest.mark.parametrize(
    ("cells", "digits", "expected"),
    [("111;2511;3511", 4, "0111"), ("25.6;25.61", 4, "2560"), ("1110;25110", 5, "01110")],
)
def test_codes_that_do_not_are_settled_by_digits(cells, digits, expected):
    cells = cells.split(";")
    assert full_codes(cells, None, False).unsure == [0]
    assert full_codes(cells, digits, False).digits[0] == expected
    assert full_codes(cells, 0, False).digits[0] == cells[0].replace(".", "")


def test_digits_that_cannot_be():
    assert full_codes(["25110", "251", "251100"], 5, False).misfit == [1, 2]


@pytest.mark.parametrize("text", ["10-12", "10 to 12", "10, 11", "25.11ZZ", "C", "-25"])
def test_what_is_no_code(text):
    assert parts_of(text) is None


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        ("8;10;25;251", "08;10;25;251"),
        ("8.0;10.0;251.0", "08;10;251"),
        ("8110;10;25", "08110;10;25"),
        ("8;81;10;25", "08;081;10;25"),
        ("8;10;25;81;84", "08;10;25;81;84"),
        ("08;25.1;25.11.1", "08;251;25111"),
    ],
)
def test_prefixes_are_read_against_the_directory(cells, expected):
    codes = prefixes(cells.split(";"), ["08110", "10711", "25110", "25111"], None, False)
    assert (codes.digits, codes.unsure) == (expected.split(";"), [])


def test_a_prefix_that_could_cover_either_is_asked_about():
    subclasses = ["0111", "1101", "2511"]
    assert prefixes(["11", "251"], subclasses, None, False).unsure == [0]
    assert prefixes(["11", "251"], subclasses, 3, False).digits == ["011", "251"]
    cells, subclasses = ["8.11", "25.11", "25.111"], ["08110", "25110", "25111"]
    assert prefixes(cells, subclasses, 5, True).digits[1] == "25110"
