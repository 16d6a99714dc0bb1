import gzip
import random

import pandas as pd
import pyreadstat
import pytest
import xlwt

from industrial_sae.errors import InputError
from industrial_sae.reading.formats.files import open_table
from industrial_sae.reading.table import ReadHints

REQUEST = ReadHints("sample", (frozenset({"id"}), frozenset({"district"})))

FRAME = pd.DataFrame({"id": range(20), "district": ["Álava", 'a,"b'] * 10, "x": 1.5})
TRIALS = 30


def xls(path):
    book = xlwt.Workbook()
    sheet = book.add_sheet("data")
    for row, cells in enumerate([FRAME.columns, *FRAME.itertuples(index=False)]):
        for column, cell in enumerate(cells):
            sheet.write(row, column, cell)
    book.save(path)


WRITERS = {
    "csv": FRAME.to_csv,
    "txt": lambda path: FRAME.to_csv(path, encoding="utf-16"),
    "gz": lambda path: path.write_bytes(gzip.compress(FRAME.to_csv().encode(), mtime=0)),
    "parquet": FRAME.to_parquet,
    "xlsx": FRAME.to_excel,
    "ods": FRAME.to_excel,
    "xls": xls,
    "sav": lambda path: pyreadstat.write_sav(FRAME, path),
    "zsav": lambda path: pyreadstat.write_sav(FRAME, path, compress=True),
    "dta": lambda path: pyreadstat.write_dta(FRAME, path),
    "xpt": lambda path: pyreadstat.write_xport(FRAME, path),
}


@pytest.mark.parametrize("suffix", WRITERS)
def test_damage_gives_a_table_or_an_input_error(tmp_path, suffix):
    path = tmp_path / f"table.{suffix}"
    WRITERS[suffix](path)
    whole, rng = path.read_bytes(), random.Random(suffix)
    for trial in range(TRIALS):
        data = bytearray(whole[: rng.randrange(len(whole))] if trial % 4 == 0 else whole)
        for _ in range(rng.choice([1, 2, 8]) if data else 0):
            data[rng.randrange(len(data))] = rng.choice([0, 34, 127, 255, rng.randrange(256)])
        path.write_bytes(data)
        try:
            assert open_table(path, REQUEST).sha256
        except InputError as error:
            assert error.faults[0].source == str(path)
    path.write_bytes(whole)
    assert open_table(path, REQUEST).frame.shape == FRAME.shape
