from decimal import Decimal

import pandas as pd
import polars as pl
import pytest

from industrial_sae.errors import InputError
from industrial_sae.reading.formats.files import open_table
from industrial_sae.reading.table import ReadHints

REQUEST = ReadHints("sample", (frozenset({"id"}), frozenset({"district"})))


def test_pandas_columns():
    frame = pd.DataFrame(
        {
            "id": pd.array([2**60 + 1, 2, None], dtype=object),
            " mixed ": [1.0, "1.234", pd.NA],
            "decimal": [Decimal("1.5"), 2, float("nan")],
            "category": pd.Categorical(["a", None, "b"]),
            "coded": pd.Categorical([5, 6, None]),
            2024: pd.array([1, None, 3], dtype="Int64"),
        }
    ).set_axis(pd.Index(["x", "y", "z"], name="district"))
    table = open_table(frame, REQUEST)
    assert table.frame.to_dict(as_series=False) == {
        "district": ["x", "y", "z"],
        "id": [2**60 + 1, 2, None],
        "mixed": ["1", "1.234", None],
        "decimal": [1.5, 2.0, None],
        "category": ["a", None, "b"],
        "coded": [5, 6, None],
        "2024": [1, None, 3],
    }
    assert table.stored["mixed"].to_list() == [1.0, None, None]


def test_polars_columns_and_empty_rows():
    frame = pl.LazyFrame({"id": [1, None, 3], "b": [b"a", None, b"c"], "l": [[1], None, [2]]})
    table = open_table(frame, REQUEST)
    assert table.frame.rows() == [(1, "a", "[1]"), (3, "c", "[2]")]
    assert (table.name, table.row_number(1)) == ("sample", 3)


def test_other_objects_are_refused():
    with pytest.raises(InputError, match="type dict"):
        open_table({"id": [1]}, REQUEST)
