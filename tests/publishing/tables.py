"""Small tables whose right pattern is plain to see."""

import polars as pl

import industrial_sae as sae


def even_table(counts=None, values=None):
    """Three sectors by four districts of five equal firms, except where told otherwise."""
    cells = [(s, d) for s in (1011, 2011, 3011) for d in "ABCD"]
    even = {(s, d): [10.0 * (s // 1000)] * (counts or {}).get((s, d), 5) for s, d in cells}
    rows = [(*cell, float(value)) for cell, own in (even | (values or {})).items() for value in own]
    units = pl.DataFrame(rows, ["nace", "district", "sales"], orient="row").with_row_index("id")
    return units.with_columns(province=pl.lit("P"), employment=5)


def published(units, folder, run=None, **settings):
    return sae.publish(sae.estimate(units, units, **run or {}), folder, **settings)


def hidden_of(units, folder, run=None, **settings):
    hidden = published(units, folder, run, **settings).hidden
    return set(hidden.filter(variable="sales")["activity", "area"].rows())
