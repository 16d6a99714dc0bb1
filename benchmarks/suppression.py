"""How much publish hides beyond the sensitive cells, with the Estonian register as a census."""

import sys
import tempfile
from pathlib import Path

import polars as pl

import industrial_sae as sae

CELL = ["variable", "activity_level", "activity", "area_level", "area"]


def main(folder: Path) -> None:
    units = pl.read_csv(folder / "estonia_industry.csv", schema_overrides={"nace": pl.String})
    groups = units.select("nace").unique().with_columns(group=pl.col("nace").str.head(3))
    for name, sectors in {"division": None, "three digits": groups}.items():
        run = sae.estimate(units, units, sectors=sectors, variables="turnover")
        with tempfile.TemporaryDirectory() as out:
            result = sae.publish(run, Path(out) / "tables")
        hidden = result.hidden.join(run.estimates, on=CELL)
        further = hidden.filter(reason="protects another")
        value = further["total"].sum() / units["turnover"].sum()
        counts = f"{len(result.table):,}, {len(hidden) - len(further):,}"
        print(f"| by {name} ({counts}) | {len(further)}, {value:.1%} |")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
