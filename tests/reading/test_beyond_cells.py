"""What a file says beside its cells: labels, formats, encodings and formulas."""

from datetime import UTC, date, datetime, timedelta, timezone

import pandas as pd
import polars as pl
import pyreadstat
import pytest
import xlsxwriter

import industrial_sae as sae
from industrial_sae.reading.formats.files import open_table
from industrial_sae.reading.formats.statistical import shown_as
from industrial_sae.reading.table import ReadHints

WRITERS = {"dta": pyreadstat.write_dta, "sav": pyreadstat.write_sav}
DIRECTORY = pd.DataFrame(
    {
        "id": range(1, 13),
        "nace": [25110, 10710] * 6,
        "province": "P",
        "district": ["A", "B", "C"] * 4,
        "employment": [4, 7, 12] * 4,
    }
)
SAMPLE = pd.DataFrame({"id": range(1, 11), "sales": [0.0, *range(41, 122, 10)]})


def estimates(directory=DIRECTORY, sample=SAMPLE, **settings):
    return sae.estimate(directory, sample, **settings).estimates


def table(path, **request):
    return open_table(path, ReadHints("sample", **request)).frame


@pytest.mark.parametrize("suffix", WRITERS)
@pytest.mark.parametrize("name", ["nace", "employment"])
def test_serial_numbers_give_way_to_their_numeric_labels(tmp_path, suffix, name):
    codes, values = pd.factorize(DIRECTORY[name])
    labels, path = {name: dict(enumerate(map(str, values), 1))}, tmp_path / f"d.{suffix}"
    WRITERS[suffix](DIRECTORY.assign(**{name: codes + 1}), path, variable_value_labels=labels)
    assert estimates(path).equals(estimates())


@pytest.mark.parametrize("suffix", WRITERS)
@pytest.mark.parametrize("label", ["no contesta", "999. Don't know"])
def test_a_labelled_code_among_amounts_is_missing_but_a_labelled_zero_is_not(
    tmp_path, suffix, label
):
    path, labels = tmp_path / f"s.{suffix}", {"sales": {999: label, 0: "none"}}
    WRITERS[suffix](SAMPLE.replace({51: 999}), path, variable_value_labels=labels)
    run = sae.estimate(DIRECTORY, path)
    assert run.estimates.equals(estimates(sample=SAMPLE.replace({51: float("nan")})))
    assert f"999 ({label})" in run.notes.filter(kind="missing_mark")["message"].item()


def test_ids_too_long_for_single_precision_are_refused(tmp_path):
    ids = (SAMPLE.id + 2 * 10**7).astype("float32")
    SAMPLE.assign(id=ids).to_stata(tmp_path / "s.dta", write_index=False)
    with pytest.raises(sae.InputError, match="is not exact"):
        estimates(DIRECTORY.assign(id=DIRECTORY.id + 2 * 10**7), tmp_path / "s.dta")


SAS_DAYS = (date(2024, 5, 1) - date(1960, 1, 1)).days
SPSS_SECONDS = (date(2024, 5, 1) - date(1582, 10, 14)).total_seconds()


@pytest.mark.parametrize(
    ("writer", "stated", "number", "expected"),
    [
        (pyreadstat.write_dta, "%tq", 257, "2024Q2"),
        (pyreadstat.write_dta, "%tm", 772, "2024-05"),
        (pyreadstat.write_dta, "%td", SAS_DAYS, "2024-05-01"),
        (pyreadstat.write_sav, "QYR8", SPSS_SECONDS, "2024Q2"),
        (pyreadstat.write_sav, "MOYR8", SPSS_SECONDS, "2024-05"),
        (pyreadstat.write_sav, "DATE11", 1e14, "an impossible date"),
        (pyreadstat.write_xport, "YYQ6.", SAS_DAYS, "2024Q2"),
        (pyreadstat.write_xport, "MONYY7.", SAS_DAYS, "2024-05"),
        (pyreadstat.write_xport, "YEAR4.", SAS_DAYS, "2024"),
    ],
)
def test_a_format_of_time_is_read_as_shown(tmp_path, writer, stated, number, expected):
    frame = pd.DataFrame({"period": [float(number), None], "x": 1.0})
    writer(frame, tmp_path / "file", variable_format={"period": stated})
    assert table(tmp_path / "file")["period"].to_list() == [expected, None]


@pytest.mark.parametrize("stated", ["BEST12.", "COMMA9.2", "F8.2", "DOLLAR8", "%9.0g", "%ty", None])
def test_other_formats_are_of_numbers(stated):
    assert not any(shown_as(kind, stated) for kind in ("SAS", "SPSS", "Stata"))


def test_a_named_encoding_holds_unless_the_file_is_unicode(tmp_path):
    for version, written in ((114, "Łąka".encode("cp1250").decode("latin-1")), (118, "Łąka")):
        frame = pd.DataFrame({"district": [written]})
        frame.to_stata(tmp_path / "d.dta", version=version, write_index=False)
        assert table(tmp_path / "d.dta", encoding="cp1250").item() == "Łąka"


def test_an_spss_portable_file_is_read(tmp_path):
    pyreadstat.write_por(SAMPLE, tmp_path / "s.por")
    assert estimates(sample=tmp_path / "s.por")["total"].equals(estimates()["total"])


def test_parquet_periods_and_offsets_are_read_as_written(tmp_path):
    moments = [datetime(2024, 1, 1, tzinfo=zone) for zone in (timezone(timedelta(hours=1)), UTC)]
    frame = pd.DataFrame({"period": pd.period_range("2024Q1", periods=1, freq="Q")})
    frame.assign(local=moments[:1], utc=moments[1:]).to_parquet(tmp_path / "p.parquet")
    assert table(tmp_path / "p.parquet").row(0) == ("2024Q1", *[datetime(2024, 1, 1)] * 2)


def test_a_dummy_result_is_blank_and_a_far_cell_elsewhere_does_no_harm(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "s.xlsx") as book:
        sheet, other = book.add_worksheet(), book.add_worksheet()
        for at, row in enumerate([SAMPLE.columns, *SAMPLE.to_numpy()]):
            sheet.write_row(at, 0, row)
        sheet.write_formula(2, 1, "=40+1", None, 41)
        sheet.write_formula(3, 1, "=50+1")
        other.write_row(0, 0, ["note"])
        other.write(2**20 - 1, 2**14 - 1, 1)
        other.hide()
    run = sae.estimate(DIRECTORY, tmp_path / "s.xlsx")
    assert run.estimates.equals(estimates(sample=SAMPLE.replace({51: float("nan")})))
    assert len(run.notes.filter(kind="formulas")) == 1


def test_a_row_of_units_is_skipped_but_a_bad_answer_is_not(tmp_path):
    header, rest = pl.from_pandas(SAMPLE).write_csv().split("\n", 1)
    (tmp_path / "s.csv").write_text(f"{header}\n,1000 EUR a year\n{rest}")
    assert estimates(sample=tmp_path / "s.csv").equals(estimates())
    (tmp_path / "s.csv").write_text(f"{header}\n11,refused\n{rest}")
    with pytest.raises(sae.InputError, match="is not a number"):
        estimates(sample=tmp_path / "s.csv")


def test_size_classes_are_no_employment_and_labels_say_who_is_closed(tmp_path):
    def written(frame, labels):
        pyreadstat.write_sav(frame, tmp_path / "file.sav", variable_value_labels=labels)
        return tmp_path / "file.sav"

    classes = DIRECTORY.assign(employment=[1, 2, 3] * 4)
    tens = estimates(written(classes, {"employment": {1: "10", 2: "20", 3: "30"}}))
    assert tens.equals(estimates(classes.assign(employment=10 * classes.employment)))
    with pytest.raises(sae.InputError, match="holds categories"):
        estimates(written(classes, {"employment": {1: "micro", 2: "small", 3: "medium"}}))
    path = written(SAMPLE.assign(closed=[0, *[1] * 9]), {"closed": {0: "closed", 1: "active"}})
    assert estimates(sample=path).equals(estimates(sample=SAMPLE.assign(closed=SAMPLE.id == 1)))


def test_long_parquet_files_and_their_index_are_read_whole(tmp_path):
    frame = pd.DataFrame({"district": ["A", None, "Á"] * 40_000}).rename_axis("id")
    frame.to_parquet(tmp_path / "long.parquet")
    found = table(tmp_path / "long.parquet")
    assert found.shape == (120_000, 2) and found.tail(2).rows() == [(119_998, None), (119_999, "Á")]
