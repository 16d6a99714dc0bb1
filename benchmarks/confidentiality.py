"""What each protection costs, with the Estonian registers as a census of turnover."""

import sys
import tempfile
import time
import tomllib
from itertools import product
from pathlib import Path

import numpy as np
import polars as pl
from measure import row
from sampling import drawn, read_register

import industrial_sae as sae

CELL = ["variable", "activity_level", "activity", "area_level", "area"]
KEYS = 30  # the noise is secret, so no seed repeats it: this many keys are averaged
DRAWS = 5
ACCOUNTS = Path(__file__).parents[1] / "fixtures" / "full-accounts"


def hidden_cells(units: pl.DataFrame, scratch: Path) -> None:
    """Beyond the sensitive ones, and their value over the grand total."""
    groups = units.select("nace").unique().with_columns(group=pl.col("nace").str.head(3))
    for name, sectors in {"division": None, "three digits": groups}.items():
        run = sae.estimate(units, units, sectors=sectors, variables="turnover")
        result = sae.publish(run, scratch / name)
        hidden = result.hidden.join(run.estimates, on=CELL)
        further = hidden.filter(reason="protects another")
        value = further["total"].sum() / units["turnover"].sum()
        counts = f"{len(result.table):,}, {len(hidden) - len(further):,}"
        row(f"by {name} ({counts})", f"{len(further)}, {value:.1%}")


def distortion(panel: pl.DataFrame, scratch: Path) -> None:
    """The median, in the year that the key is made and a year later."""
    for period in ("2017Q1", "2018Q1"):
        units = panel.filter(period=period).drop("period")
        run = sae.estimate(units, units, variables="turnover", period=period)
        exact = sae.publish(run, scratch / period)
        sensitive = exact.hidden.filter(pl.col("reason") != "protects another")
        figures = []
        for at in range(KEYS):
            out, key = scratch / f"{period} {at}", scratch / f"{at}.key"
            table = sae.publish(run, out, protection="noise", key=key).table
            table = table.join(run.estimates, on=CELL).with_columns(
                moved=(pl.col("total") / pl.col("total_right") - 1).abs()
            )
            cells = table.filter(pl.col("activity") != "all", area_level="district")
            figures.append(
                [
                    *(
                        table.filter(activity="all", area_level=level)["moved"].median()
                        for level in ("region", "district")
                    ),
                    cells.join(sensitive, on=CELL, how="anti")["moved"].median(),
                    cells["total"].is_null().mean(),
                    cells["flag"].eq_missing("noisy").mean(),
                    cells.join(exact.hidden, on=CELL, how="semi").height / len(cells),
                ]
            )
        row(period, *(f"{each:.1%}" for each in np.mean(figures, axis=0)))


def revisions(units: pl.DataFrame, scratch: Path) -> None:
    """How far the blur takes the districts from the final run, over both presets and some draws."""
    for share in (0.02, 0.05, 0.15):
        distances, hidden, given_away = [], [], []
        for draw, preset in product(range(DRAWS), ("published", "recommended")):
            rng, out = np.random.default_rng(draw), scratch / f"{share} {draw} {preset}"
            sample = units.filter(drawn(units, rng.random(len(units)))).select("id", "turnover")
            is_late = rng.random(len(sample)) < share
            run = sae.estimate(units.drop("turnover"), sample.filter(~is_late), preset=preset)
            first = sae.publish(run, out / "first")
            new = run.recompute(sample=sample.filter(is_late))
            final = sae.publish(new, out / "final", released=out / "first")
            shown = final.table.filter(activity="all", area_level="district").drop_nulls("total")
            shown = shown.join(new.estimates, on=CELL)
            distances += (shown["total"] / shown["total_right"] - 1).abs().to_list()
            hidden.append(len(final.hidden) / len(first.hidden))
            given_away.append(len(final.given_away))
        figures = (np.mean(distances), max(distances), np.mean(hidden) - 1)
        row(f"{share:.0%}", *(f"{each:.1%}" for each in figures), f"{np.mean(given_away):.1f}")


def with_accounts(units: pl.DataFrame) -> pl.DataFrame:
    """Each unit gets the lines of a synthetic account, drawn at random and scaled to its size."""
    accounts = pl.read_csv(ACCOUNTS / "sample.csv").drop("id")
    lines = accounts.sample(len(units), with_replacement=True, seed=0)
    scale = units["turnover"].abs() / lines["turnover"]
    return units.drop("turnover").hstack(lines.select(pl.all() * scale))


def accounts(units: pl.DataFrame, scratch: Path) -> None:
    """Processor time as an account grows by its identities, and what those cost in cells."""
    identities = tomllib.loads((ACCOUNTS / "survey.toml").read_text())["identities"]
    sample = with_accounts(units).filter(drawn(units, np.random.default_rng(0).random(len(units))))
    directory, alone = units.drop("turnover"), 0.0
    for count in (0, 1, 5, len(identities)):
        named = " ".join(identities[:count]).split() or ["turnover"]
        variables = [name for name in sample.columns if name in named]
        run = sae.estimate(
            directory,
            sample,
            variables=variables,
            identities=identities[:count],
            preset="recommended",
        )
        times = []
        for at in range(3):
            start = time.process_time()
            result = sae.publish(run, scratch / f"account {count} {at}")
            times.append(time.process_time() - start)
        alone = alone or min(times)
        hidden = result.hidden.filter(pl.col("variable").is_in(variables))
        row(
            f"{len(variables)}, {count}",
            f"{min(times):.2g} s, {min(times) / alone:.0f} times",
            f"{len(hidden):,}",
            f"{result.identity_cost['further'].sum():,}",
        )


def main(folder: Path) -> None:
    units = read_register(folder, "estonia_industry")
    with tempfile.TemporaryDirectory() as scratch:
        row("table (cells, sensitive)", "further cells, and their value")
        hidden_cells(units, Path(scratch))
        row("period", "region", "district", "cell", "hidden", "flagged", "hidden by suppression")
        distortion(read_register(folder, "estonia_industry_panel"), Path(scratch))
        row("late answers", "mean distance", "worst", "more cells hidden", "cells given away")
        revisions(units, Path(scratch))
        row("variables, identities", "time", "cells hidden", "of those, for the identities")
        accounts(units, Path(scratch))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
