"""The small case, written in random combinations of the accepted forms, gives the same run."""

import csv
import gzip
import io

import openpyxl
import pandas as pd
import polars as pl
import pyreadstat
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import industrial_sae as sae
from tests.surveys import SMALL_CASE, assert_same_run, small_case

NUMBER_COLUMNS = ("employment", "value_added", "profit", "total")
CODE_FORMS = [
    lambda code: code,
    lambda code: f"{code[:2]}.{code[2:]}",
    lambda code: f"C{code[:2]}.{code[2:4]}.{code[4:]}",
    lambda code: f"{code[:2]}.{code[2:]} Fabricación; otros",
    lambda code: str(int(code)),
    lambda code: str(float(code)),
    lambda code: str(float(f"{code[:2]}.{code[2:]}")),
]


@pytest.fixture(scope="module")
def clean():
    directory, sample = (frame.with_columns(pl.col("id").str.slice(1)) for frame in small_case())
    sample = sample.with_columns(pl.col("value_added", "profit").round(2))
    sectors = directory.select("nace").unique(maintain_order=True)
    sectors = sectors.with_columns(branch=pl.col("nace").str.slice(0, 3))
    first = sae.estimate(directory, sample, None, sectors).calibration
    controls = first.select(
        "sector", "province", "variable", total=(pl.col("control") * 1.1).round(2)
    )
    tables = {"directory": directory, "sample": sample, "controls": controls, "sectors": sectors}
    return tables, sae.estimate(**tables)


def number_writer(rng):
    thousands, mark = rng.choice([("", "."), (",", "."), (".", ","), (" ", ","), ("", ",")])
    minus = rng.choice(["-{}", "({})", "{}-", "−{}"])
    currency, missing = rng.choice(["{}", "{} €", "${}"]), rng.choice(["", "NA", ".", "..", "n/d"])

    def write(value):
        if value is None:
            return missing
        text = f"{abs(value):,.2f}".translate({ord(","): thousands, ord("."): mark})
        return (minus if value < 0 else "{}").format(currency.format(text))

    return write


def as_rows(frame, role, rng, typed):
    number = (lambda value: value) if typed else number_writer(rng)
    words = rng.choice([("0", "1"), ("false", "TRUE"), ("no", "sí"), ("ez", "bai"), ("", "x")])
    writers = dict.fromkeys(NUMBER_COLUMNS, number)
    writers["atypical"] = lambda value: words[value or 0]
    # In a sectors table, 25.11 may be a prefix as well as 25.110.
    writers["nace"] = rng.choice(CODE_FORMS if role == "directory" else CODE_FORMS[:-1])
    writers["id"] = rng.choice([str, lambda id: str(int(id)), lambda id: f"{float(id)}"])
    if role == "controls":
        writers["province"] = rng.choice([str, str.upper, lambda name: f" {name.lower()} "])
        writers["sector"] = rng.choice([str, lambda code: str(int(code))])
    spell = rng.choice([str, str.upper, lambda name: f" {name.title().replace('_', ' ')} "])
    header = [name if name == "branch" else spell(name) for name in frame.columns]
    rows = [[writers.get(k, str)(v) for k, v in row.items()] for row in frame.to_dicts()]
    rng.shuffle(rows)
    return [header, *rows]


def dressed(rows, rng):
    width = len(rows[0])
    blank = [None] * width
    if rng.random() < 0.4:
        rows = [["Encuesta industrial, año 2003", *blank[1:]], blank, *rows]
    if rng.random() < 0.4:
        rows = [*rows[:5], blank, *rows[5:], blank, ["Fuente: datos sintéticos", *blank[1:]]]
    return [[None, *row, None] for row in rows] if rng.random() < 0.3 else rows


def as_text(rows, path, rng):
    separator, end = rng.choice(",;\t|"), rng.choice(["\n", "\r\n", "\r"])
    text = io.StringIO()
    if rng.random() < 0.2:
        text.write(f"sep={separator}{end}")
    quoting = rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
    writer = csv.writer(text, delimiter=separator, lineterminator=end, quoting=quoting)
    writer.writerows(dressed(rows, rng))
    encoding = rng.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"])
    data = text.getvalue().replace("−", "–" if encoding == "cp1252" else "−").encode(encoding)
    path.write_bytes(gzip.compress(data) if rng.random() < 0.2 else data)
    return path


def written(frame, role, folder, rng):
    form = rng.choice(["text", "text", "text", "xlsx", "parquet", "pandas", "dta", "sav"])
    rows = as_rows(frame, role, rng, typed=form != "text" and rng.random() < 0.5)
    path = folder / f"{role}.{form}"
    if form == "text":
        return as_text(rows, path, rng)
    if form == "xlsx":
        book = openpyxl.Workbook()
        for row in dressed(rows, rng):
            book.active.append(row)
        book.save(path)
        return path
    table = pd.DataFrame(rows[1:], columns=rows[0] if form == "pandas" else frame.columns)
    if form == "pandas":
        return table.astype(rng.choice([object, "category"]))
    if form == "parquet":
        table.to_parquet(path)
    else:
        getattr(pyreadstat, f"write_{form}")(table, str(path))
    return path


@pytest.mark.slow
@settings(max_examples=40)
@given(rng=st.randoms(use_true_random=True))
def test_any_form_gives_the_same_run(clean, tmp_path_factory, rng):
    tables, expected = clean
    tmp_path = tmp_path_factory.mktemp("forms")
    sources = {role: written(frame, role, tmp_path, rng) for role, frame in tables.items()}
    assert_same_run(sae.estimate(**sources, variables=expected.variables), expected)


def test_a_sas_data_set_gives_the_same_run():
    directory, sample = small_case()
    run = sae.estimate(directory, SMALL_CASE.with_name("sas") / "sample.sas7bdat")
    assert_same_run(run, sae.estimate(directory, sample))
