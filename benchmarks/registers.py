"""The populations of the studies of designs, and the designs that offices draw from them."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl
from sampling import DIRECTORY, read_register

import industrial_sae as sae

LARGE = 20
DESIGNS = (
    "even",
    "by size",
    "by turnover",
    "giants taken",
    "non-response",
    "stale directory",
    "cut-off",
)
REAL = (
    "Estonia 2018, turnover",
    "Estonia 2018, labour taxes",
    "Estonia 2019, turnover",
    "Estonia 2019, labour taxes",
    "Loans",
)
SYNTHETIC = (
    "Synthetic sales",
    "Synthetic investment",
    "Synthetic profits",
    "Synthetic, zeros and giants",
)
COLUMNS = {"turnover": "turnover", "labour taxes": "labour_taxes"}


def population(folder: Path, name: str) -> pl.DataFrame:
    """A directory with the true ``y``, the ``tax`` data, and the ``earlier`` employment."""
    rng = np.random.default_rng(0)

    def noise(spread: float) -> pl.Series:
        return pl.Series(rng.lognormal(-(spread**2) / 2, spread, len(units)))

    column = COLUMNS.get(name.rpartition(", ")[2])
    if name.startswith("Estonia 2018"):
        panel = read_register(folder, "estonia_industry_panel")
        before = panel.filter(period="2017Q1").select("id", tax=column, earlier="employment")
        units = panel.filter(period="2018Q1").join(
            before, on="id", how="left", maintain_order="left"
        )
        units = units.with_columns(y=column, earlier=pl.coalesce("earlier", "employment"))
    elif name.startswith("Estonia 2019"):  # each variable serves as the other's tax data
        (other,) = set(COLUMNS.values()) - {column}
        units = read_register(folder, "estonia_industry").with_columns(y=column, tax=other)
    elif name == "Loans":  # real loans, with synthetic tax data
        units = read_register(folder, "us_ppp_new_england").gather_every(4)
        is_known = pl.Series(rng.random(len(units)) > 0.06)
        units = units.with_columns(
            y="loan_amount", tax=pl.when(is_known).then(pl.col("loan_amount") * noise(0.35))
        )
    else:
        survey = sae.synthetic_survey(6000, seed=11)
        units = survey.population.join(
            survey.register, on="enterprise", how="left", maintain_order="left"
        )
        staff = pl.col("employment").clip(1)
        y = {"investment": "investment", "profits": "pre_tax_result"}.get(
            name.split()[-1], "net_sales"
        )
        tax = pl.col("taxable_profit" if y == "pre_tax_result" else "vat_turnover")
        units = units.with_columns(y=y, tax=tax * staff / staff.sum().over("enterprise"))
    if name.endswith("giants"):  # 29% zeros, one-person giants, and tax data that half show them
        count = len(units)
        is_giant = (units["employment"].to_numpy() <= 1) & (rng.random(count) < 0.02)
        giant = np.where(is_giant, 15 * (1 + rng.pareto(1.4, count)), 1)
        idle = rng.random(count) < 0.29
        was_idle = np.where(rng.random(count) < 0.6, idle, rng.random(count) < 0.4)
        was_giant = np.where(rng.random(count) < 0.5, giant, rng.permutation(giant))
        level = pl.col("y") * noise(0.8)
        units = units.with_columns(
            y=level * noise(0.6) * pl.Series(giant * ~idle),
            tax=level * noise(0.6) * pl.Series(was_giant * ~was_idle),
        )
    if "earlier" not in units:
        units = units.with_columns(earlier=(pl.col("employment") * noise(0.15)).round())
    return units.select(
        *DIRECTORY[:4], pl.col("employment", "y", "tax", "earlier").cast(pl.Float64)
    )


class Planned(NamedTuple):
    """A design laid over a population, by its rows."""

    units: pl.DataFrame  # with the directory's employment, and y at 0 where a unit has closed
    stratum: np.ndarray
    chance: np.ndarray
    silence: np.ndarray  # the chance that it does not answer
    closed: np.ndarray
    has_weights: bool

    def sample(
        self, numbers: np.ndarray, rng: np.random.Generator, *variables: str
    ) -> pl.DataFrame:
        """In each stratum, the units with the lowest ``numbers``."""
        order, rank = np.lexsort((numbers, self.stratum)), np.empty(len(numbers))
        rank[order] = np.arange(len(order)) - np.searchsorted(
            self.stratum[order], self.stratum[order]
        )
        selected = rank + 0.5 < self.chance * np.bincount(self.stratum)[self.stratum]
        answers = pl.Series(rng.random(len(numbers)) >= self.silence)
        rows = self.units.select(
            "id", *(pl.when(answers).then(name) for name in variables or ["y"])
        )
        rows = rows.with_columns(closed=self.closed, weight=1 / np.maximum(self.chance, 1e-9))
        return rows.filter(selected).drop([] if self.has_weights else ["weight"])


def planned(units: pl.DataFrame, design: str) -> Planned:
    """All large units; and the small ones by division and band, two at least in each."""
    is_stale = design == "stale directory"
    units = units.with_columns(employment="earlier") if is_stale else units
    small, last = units["employment"].to_numpy() < LARGE, units["tax"].fill_null(0).to_numpy()
    band, fractions = np.digitize(units["employment"], [5, 10]), [0.1, 0.25, 0.5, 1]
    if design in ("by turnover", "non-response"):
        band = np.digitize(last, np.quantile(last[small], [0.5, 0.85, 0.97]), right=True)
        fractions = [0.08, 0.2, 0.5, 1]
    elif design == "giants taken":
        band[last > np.quantile(last[small], 0.98)] = 3
    elif design == "cut-off":
        fractions = [0, 0.4, 0.5, 1]
    band[~small] = 3
    fraction, least, keys = (
        np.array(fractions)[band],
        2,
        [pl.col("nace").str.head(2), pl.Series("band", band)],
    )
    if design == "even":
        fraction, least, keys = (
            np.where(small, 0.2, 1),
            1,
            ["nace", "province", pl.Series("small", small)],
        )
    stratum = units.select(pl.struct(*keys).rank("dense")).to_series().to_numpy().astype(int)
    size = np.bincount(stratum)[stratum]
    chance = (
        np.clip(np.round(fraction * size), least, None).clip(None, size) * (fraction > 0) / size
    )
    silence = np.where(band == 0, 0.35, 0.1) * (design == "non-response")
    closed = small & (np.random.default_rng(0).random(len(units)) < 0.1 * is_stale)
    units = units.with_columns(pl.col("^y.*$") * pl.Series(~closed))
    return Planned(units, stratum, chance, silence, closed, design != "even")
