"""How much of the harm of wrong answers the calls remove, beside two scores that offices use.

    python benchmarks/screening.py DATA [--draws N] [--peers PYTHON]

PYTHON is an interpreter that has the ONS's sml-small and Statistics Canada's banff.
"""

import argparse
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import polars as pl
from measure import PEERS, seconds
from registers import REAL, planned, population
from sampling import DIRECTORY, on_all_cores, show

import industrial_sae as sae
from industrial_sae.diagnostics import influence as ranking

WRONG, CALLED = 0.03, 0.02
BEST = {"preset": "recommended"}
SEVERAL = "Estonia 2018, both"
REGISTERS = ("tax data", "none", "untidy")


def with_slips(values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A thousandth, ten times, zero, or two neighbouring digits swapped."""
    values = values.copy()
    for at in np.flatnonzero(rng.random(len(values)) < WRONG):
        digits = list(f"{abs(values[at]):.0f}")
        place = rng.integers(max(min(len(digits) - 1, 2), 1))
        digits[place : place + 2] = digits[place : place + 2][::-1]
        swapped = np.sign(values[at]) * float("".join(digits))
        values[at] = rng.choice([values[at] / 1000, values[at] * 10, 0, swapped])
    return values


def untidy(values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A tenth blank, a twentieth zero, and a fiftieth out by 1,000 either way."""
    return values * rng.choice(
        [np.nan, 0, 1e3, 1e-3, 1], len(values), p=[0.1, 0.05, 0.01, 0.01, 0.83]
    )


def units_of(folder: Path, name: str) -> tuple[pl.DataFrame, dict[str, str]]:
    """With each variable's tax data."""
    if name != SEVERAL:
        return population(folder, name), {"y": "tax"}
    first, second = (population(folder, each) for each in REAL[:2])
    return first.with_columns(y2=second["y"], tax2=second["tax"]), {"y": "tax", "y2": "tax2"}


def by_peers(python: str, rows: pl.DataFrame) -> dict[str, list[str]]:
    with tempfile.TemporaryDirectory() as folder:
        rows.write_csv(path := Path(folder) / "rows.csv")
        subprocess.run([python, PEERS / "editing.py", path], check=True, capture_output=True)
        scores = pl.read_csv(path, schema_overrides={"id": pl.String})
    return {name: scores.sort(name, descending=True)["id"].to_list() for name in ("ONS", "Banff")}


def trial(job: tuple[Path, str, str, int, str | None]) -> pl.DataFrame:
    folder, name, kind, draw, python = job
    ranking.MOST_WORK = 0  # the influential answers play no part here
    (units, taxes), rng = units_of(folder, name), np.random.default_rng(draw)
    clean = planned(units, "by size").sample(rng.random(len(units)), rng, *taxes).drop("closed")
    wrong = clean.with_columns(pl.Series(y, with_slips(clean[y].to_numpy(), rng)) for y in taxes)
    register = units.select("id", *taxes.values())
    if kind == "untidy":
        register = register.with_columns(
            pl.Series(tax, untidy(units[tax].to_numpy(), rng), nan_to_null=True)
            for tax in taxes.values()
        )
    directory, asked = (
        units.select(DIRECTORY),
        BEST | ({} if kind == "none" else {"register": register}),
    )

    def districts(sample: pl.DataFrame) -> np.ndarray:
        rows = sae.estimate(directory, sample, **asked).estimates
        return rows.filter(activity="all", area_level="district")["total"].to_numpy()

    def left_after(ids: list[str]) -> float:
        mended = wrong.update(clean.filter(pl.col("id").is_in(ids)), on="id")
        return float(np.abs(districts(mended) / right - 1).mean())

    right, count = districts(clean), round(CALLED * len(clean))
    table = sae.screen(directory, wrong, **asked).table
    advised = table.filter("call")["id"].unique().to_list()
    figures = {
        "no calls": left_after([]),
        "top 2%": left_after(table["id"].unique(maintain_order=True).head(count).to_list()),
        "advised": left_after(advised),
        "calls": len(advised) / len(clean),
        "calls if clean": sae.screen(directory, clean, **asked)
        .table.filter("call")["id"]
        .n_unique()
        / len(clean),
    }
    if python:
        rows = wrong.join(directory, on="id").join(register, on="id")
        if kind == "none":
            rows = rows.with_columns(pl.lit(None, pl.Float64).alias(tax) for tax in taxes.values())
        figures |= {peer: left_after(ids[:count]) for peer, ids in by_peers(python, rows).items()}
    return pl.DataFrame(
        {"population": name, "register": kind} | {k: 100 * v for k, v in figures.items()}
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--draws", type=int, default=10)
    parser.add_argument("--peers")
    asked = parser.parse_args()
    jobs = [
        (asked.folder, name, kind, draw, asked.peers)
        for name in (*REAL, SEVERAL)
        for kind in REGISTERS
        for draw in range(asked.draws)
    ]
    rows = on_all_cores(trial, jobs).group_by("register", "population").mean()
    rows = rows.with_columns(removed=100 - 100 * pl.col("top 2%") / pl.col("no calls"))
    show(
        "The districts' mean distance from the clean run, and the calls, in percent",
        rows.sort("register", "population"),
    )
    survey = sae.synthetic_survey(100_000)
    tables = survey.directory, survey.sample
    run, screen = (
        seconds(lambda own=own: own(*tables, **BEST), 3) for own in (sae.estimate, sae.screen)
    )
    print(f"\nscreen takes {screen / run:.2f} runs")


if __name__ == "__main__":
    main()
