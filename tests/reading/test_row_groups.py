"""A Parquet file is read a group of rows at a time."""

import polars as pl
import pytest
from pyarrow import parquet

import industrial_sae as sae


@pytest.mark.parametrize("writer", ["text", "polars enum", "pandas category"])
def test_groups_with_different_names_give_one_directory(tmp_path, monkeypatch, writer):
    monkeypatch.setattr("industrial_sae.reading.formats.frames.LONG", 0)
    survey, path = sae.synthetic_survey(600, subclasses=8), tmp_path / "directory.parquet"
    directory = survey.directory.sort("district", descending=True)
    if writer == "polars enum":
        names = pl.Enum(["unused", *directory["district"].unique(maintain_order=True)])
        directory.cast({"district": names}).write_parquet(path, row_group_size=100)
    else:
        types = {"district": "category"} if writer == "pandas category" else {}
        directory.to_pandas().astype(types).to_parquet(path, row_group_size=100)
    assert parquet.ParquetFile(path).num_row_groups == 6
    read, given = (
        sae.estimate(source, survey.sample, variables="net_sales") for source in (path, directory)
    )
    assert read.inputs.directory.equals(given.inputs.directory)
    assert read.estimates.equals(given.estimates)
