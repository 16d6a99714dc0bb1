"""A simulated change to NACE Rev. 2.1 on the Estonian panel: the backcast, and both tables.

The panel has few closures, so some firms are also taken out of the later directory.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import polars as pl
from measure import row
from sampling import drawn, read_register

import industrial_sae as sae
from industrial_sae.simulation.reclassifying import new_codes

DRAWS, CLOSED = 20, 0.1
OLD = {"classification": "nace2", "variables": "turnover", "preset": "recommended"}
NEW = OLD | {"classification": "nace2.1", "second_classification": "nace2"}


def two_years(panel: pl.DataFrame, path: Path, seed: int) -> tuple[list[sae.Run], pl.DataFrame]:
    """Return a run on the old codes and the next on both, with the truth of the first."""
    table = pl.read_csv(path, infer_schema=False, new_columns=["old", "new"])
    table = table.with_columns(pl.all().str.replace(".", "", literal=True))
    firms = panel.filter(pl.col("period").is_in(["2017Q1", "2018Q1"])).sort("id", "period")
    first = firms.unique("id", keep="first", maintain_order=True)
    firms = firms.join(first.select("id", new=new_codes(first, table, "turnover", seed)), on="id")
    # The counties were redrawn between the two, which is another matter.
    firms = firms.with_columns(pl.last("district", "province").over("id"))
    then, now = (firms.filter(period=period).drop("period") for period in ("2017Q1", "2018Q1"))
    rng = np.random.default_rng(seed)
    now = now.filter(
        rng.random(len(now)) > CLOSED,
        pl.col("new").str.head(2).is_between(pl.lit("05"), pl.lit("39")),
    )
    now = now.rename({"nace": "second_nace", "new": "nace"})
    samples = [
        units.filter(drawn(units, rng.random(len(units))))["id", "turnover"]
        for units in (then, now)
    ]
    columns = ["id", "nace", "province", "district", "employment"]
    runs = [
        sae.estimate(then[columns], samples[0], period=2017, **OLD),
        sae.estimate(
            now[[*columns, "second_nace"]], samples[1], period=2018, correspondence=path, **NEW
        ),
    ]
    return runs, then.with_columns(has_closed=~pl.col("id").is_in(now["id"].implode()))


def backcast(panel: pl.DataFrame, path: Path) -> None:
    """How often its intervals hold the truth, in all cells and in those that have a closed firm."""
    held = {by: [] for by in ("division", "subclass")}
    for seed in range(DRAWS):
        runs, truth = two_years(panel, path, seed)
        for by, digits in zip(held, (2, 4), strict=True):
            rows = sae.compare(*runs, by=by, variables="turnover").sectors.drop_nulls("total_2017")
            true = pl.concat(
                truth.group_by(activity=pl.col("new").str.head(digits), area=area).agg(
                    pl.sum("turnover"), pl.any("has_closed")
                )
                for area in ("district", pl.lit("all"))
            )
            rows = rows.filter(pl.col("area_level") != "province")
            rows = rows.join(true, on=["activity", "area"], how="left").fill_null(0)
            slack = 1e-9 * pl.col("turnover").abs()
            holds = pl.col("turnover").is_between(
                pl.col("lower_2017") - slack, pl.col("upper_2017") + slack
            )
            held[by].append(rows.select("area_level", "has_closed", holds=holds))
    for by, tables in held.items():
        for (level,), rows in pl.concat(tables).group_by("area_level", maintain_order=True):
            shares = rows["holds"].mean(), rows.filter("has_closed")["holds"].mean()
            row(f"{by} by {level}", *(f"{share:.1%}" for share in shares))


def both_tables(panel: pl.DataFrame, path: Path, scratch: Path) -> None:
    """The second table's hidden cells alone and beside the first, and its largest hidden one."""
    for seed in range(5):
        (then, now), _ = two_years(panel, path, seed)
        out = scratch / str(seed)
        sae.publish(now, out / "new")
        sae.publish(then, out / "old")
        by = {"by": ["second_division", "district"]}
        firms = now.inputs.directory.group_by(
            second_division=pl.col("second_nace").str.head(2)
        ).len()
        results = [
            sae.publish(now, out / f"second {n}", released=[out / "new"] * n, **by) for n in (0, 1)
        ]
        hidden = [result.table.filter(flag="confidential") for result in results]
        largest = hidden[1].filter(district="all").join(firms, on="second_division")["len"].max()
        row(
            "second table",
            *(str(len(each)) for each in hidden),
            str(largest),
            str(len(results[1].given_away)),
        )

        asked = {"todays_codes": True}
        results = [
            sae.publish(now, out / f"backcast {n}", then, released=[out / "old"] * n, **asked)
            for n in (0, 1)
        ]
        hidden = [result.table.filter(earlier_flag="confidential") for result in results]
        firms = now.inputs.directory.group_by(activity=pl.col("nace").cast(str).str.head(2)).len()
        largest = hidden[1].filter(area="all").join(firms, on="activity")["len"].max()
        row(
            "backcast",
            *(str(len(each)) for each in hidden),
            str(largest),
            str(len(results[1].given_away)),
        )


def main(folder: Path) -> None:
    panel, path = read_register(folder, "estonia_industry_panel"), folder / "nace2_to_nace21.csv"
    row("backcast", "intervals that hold", "with a closed firm")
    backcast(panel, path)
    row(
        "table",
        "hidden alone",
        "beside the first",
        "firms in the largest hidden division",
        "listed",
    )
    with tempfile.TemporaryDirectory() as scratch:
        both_tables(panel, path, Path(scratch))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
