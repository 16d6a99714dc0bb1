"""The floor for a national run: read both files, check the ids, join, and sum by cell."""

import sys

import polars as pl


def read(path: str) -> pl.DataFrame:
    if path.endswith(".parquet"):
        return pl.read_parquet(path)
    return pl.read_csv(path, schema_overrides={"nace": pl.String}, infer_schema_length=10_000)


directory, sample = map(read, sys.argv[1:])
if any(table["id"].n_unique() < len(table) for table in (directory, sample)):
    sys.exit("repeated ids")
for units in (directory, sample.join(directory, on="id")):
    print(units.group_by("nace", "district").agg(pl.selectors.numeric().sum()).shape)
