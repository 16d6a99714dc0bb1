"""Looking ids up, and numbering a column's values."""

import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from industrial_sae.reading.values.keys import matched_rows
from industrial_sae.reading.values.spelling import BLANK, factorize

IDS = st.integers(1, 300).map("e{}".format)


@pytest.mark.slow
@settings(max_examples=100)
@given(st.lists(IDS, unique=True, max_size=100), st.lists(IDS | st.none(), max_size=100))
def test_ids_are_found_as_in_a_dictionary(keys, wanted):
    row, respelt = matched_rows(*(pl.Series(own, dtype=pl.String) for own in (keys, wanted)), False)
    assert row.to_list() == list(map({key: at for at, key in enumerate(keys)}.get, wanted))
    assert respelt.is_empty()


@settings(max_examples=50)
@given(st.lists(st.sampled_from(["b", "a", "", "é", "10", None])))
def test_text_and_categories_are_numbered_alike(values):
    names = sorted(set(filter(None, values)))
    for dtype in (pl.String, pl.Categorical, pl.Enum(["unused", "é", "b", "", "a", "10"])):
        labels = factorize(pl.Series(values, dtype=dtype))
        assert labels.names == names
        assert labels.index.tolist() == [names.index(each) if each else BLANK for each in values]
