"""Small synthetic surveys that are ordinary, but lie at an edge, with settings drawn to match.

Each trait is usual more often than not, so that a draw meets a few edges at once and still runs.
"""

from typing import NamedTuple

import numpy as np
import polars as pl

LIMIT = 20  # the employment from which a unit is large


class Year(NamedTuple):
    tables: dict[str, pl.DataFrame]
    population: pl.DataFrame


class Draw:
    """Two years of one survey, and its settings. ``edges`` names what was drawn."""

    def __init__(self, seed):
        self.rng, self.edges, self.settings = np.random.default_rng([seed, 2026]), {}, {}
        directory = self._directory()
        values = self._values(directory)
        self.variables = values.columns
        self._settings()
        sampled = self._selected(directory)
        self.first = self._year(directory, values, sampled)

        panel = self.pick("panel", "rotated", "fixed", "identical", "replaced")
        if panel != "identical":
            growth = self.rng.choice([0.5, 1, 1, 2], len(values))
            values = values.select(pl.all() * growth)
        if panel == "rotated":
            sampled = sampled ^ (self.rng.random(len(sampled)) < 0.15)
        elif panel == "replaced" and (~sampled).sum() > 8:
            sampled = ~sampled | (directory["employment"] >= LIMIT).to_numpy()
        if self.pick("codes", None, None, "merged districts"):
            first = directory.row(0, named=True)
            is_near = pl.col("province") == first["province"]
            merged = pl.when(is_near).then(pl.lit(first["district"])).otherwise("district")
            directory = directory.with_columns(district=merged)
        self.second = self._year(directory, values, sampled)

    def pick(self, trait, usual, *edges):
        """The trait's value, which is drawn once for both years."""
        if trait not in self.edges:
            at_edge = self.rng.random() < 0.4
            self.edges[trait] = edges[self.rng.integers(len(edges))] if at_edge else usual
        return self.edges[trait]

    def _directory(self):
        rng, size = self.rng, self.pick("units", 90, 16, 30, 250)
        employment = np.where(rng.random(size) < 0.15, rng.integers(LIMIT, 200, size), 0)
        employment = employment + (employment == 0) * rng.integers(1, LIMIT, size)
        employment = {
            "usual": employment,
            "small only": np.minimum(employment, LIMIT - 1),
            "large only": employment + LIMIT,
            "constant": np.where(employment < LIMIT, 3, employment),
            "on the limit": np.minimum(employment, LIMIT),
            "zeros": employment * (rng.random(size) < 0.5),
            "fractions": employment / 4,
        }[
            self.pick(
                "employment",
                *("usual", "small only", "large only", "constant"),
                *("on the limit", "zeros", "fractions"),
            )
        ]
        codes = ["1011", "2511", "1012", "2512", "1071", "2561", "3101", "0811"]
        district = rng.integers(self.pick("districts", 5, 1, 2, 20), size=size)
        columns = {
            "id": [f"E{unit:03d}" for unit in range(size)],
            "nace": rng.choice(codes[: self.pick("subclasses", 4, 1, 2, 8)], size),
            "province": [f"P{at}" for at in district % self.pick("provinces", 2, 1, 20)],
            "district": [f"D{at}" for at in district],
            "employment": employment,
        }
        if owners := self.pick("enterprises", 0, 4, size // 2):
            columns["enterprise"] = [f"F{at}" for at in rng.integers(owners, size=size)]
        return pl.DataFrame(columns)

    def _values(self, directory):
        rng, size = self.rng, len(directory)
        x = np.maximum(directory["employment"].to_numpy(), 1.0)
        sales = (50 * x * rng.lognormal(0, 0.6, size)).round(1)
        kinds = {
            "usual": lambda: (sales * rng.uniform(0.1, 0.9, size)).round(1),
            "zero": lambda: 0 * x,
            "constant": lambda: 0 * x + 7.3,
            "proportional": lambda: 12.5 * x,
            "the whole": lambda: sales,
            "mostly zero": lambda: sales * (rng.random(size) < 0.25),
            "one value": lambda: sales * (x == x.max()),
            "losses": lambda: (sales * rng.normal(0.05, 0.2, size)).round(1),
            "negative": lambda: -sales,
            "one giant": lambda: sales * np.where(np.arange(size) == 1, 1e4, 0.5),
        }
        values = {"sales": sales, "costs": kinds[self.pick("costs", *kinds)]()}
        values["profit"] = values["sales"] - values["costs"]
        for at in range(self.pick("further variables", 0, *[0, 1, 2] * 3, 27)):
            values[f"item{at}"] = list(kinds.values())[rng.integers(len(kinds))]()
        return pl.DataFrame(values).select(pl.all() * self.pick("unit", 1, 1e-6, 1e9))

    def _settings(self):
        self.settings["preset"] = str(self.rng.choice(["published", "recommended"]))
        drawn = {
            "estimator": ("ratio", "pooled"),
            "calibration": ("ratio", "unobserved", "given", "relative", "none"),
            "survey_estimator": ("assisted",),
            "exact_controls": (True,),
            "variance": ("reml",),
            "prediction": ("projective",),
            "min_units": (2, 50),
            "language": ("es",),
            "non_negative": (["sales"],),
            "identities": (["sales = costs + profit"],),
            "rules": (["costs <= sales"],),
            "counts": ({"losing": "profit < 0"}, {"spending": "costs > 0"}),
            "ratios": ({"margin": "profit / costs"}, {"per_head": "sales / employment"}),
        }
        for name, options in drawn.items():
            if (value := self.pick(name, None, *options)) is not None:
                self.settings[name] = value
        by_subclass = self.settings["preset"] == "published" and "estimator" not in self.settings
        if by_subclass and self.pick("bootstrap", False, True):
            self.settings |= {"mse": "bootstrap", "replicates": 2}
        if self.pick("tax", None, "close", "close", "constant", "patchy"):
            self.settings["covariates"] = ["tax"]

    def _selected(self, directory):
        size, large = len(directory), (directory["employment"] >= LIMIT).to_numpy()
        selection = self.pick("selection", 0.4, "census", "all but one", "three", "one district")
        if selection == "three":
            return large | (np.cumsum(~large) <= 3)
        if selection == "one district":
            return large | (directory["district"] == "D0").to_numpy()
        if isinstance(selection, str):
            return np.arange(size) >= (selection == "all but one")
        return large | (self.rng.random(size) < selection)

    def _year(self, directory, values, sampled):
        rng, size = self.rng, len(directory)
        if tax := self.edges["tax"]:
            close = values["sales"].to_numpy() * rng.lognormal(0, 0.1, size)
            patchy = np.where(close > close[0], close, np.nan)
            close = {"close": close, "constant": np.ones(size), "patchy": patchy}[tax]
            directory = directory.with_columns(tax=pl.Series(close, nan_to_null=True))
        population = directory.hstack(values)
        sample = population.filter(sampled)
        small = pl.col("employment") < LIMIT
        weight = max(directory.select(small.sum()).item(), 1) / max(len(sample.filter(small)), 1)
        columns = {}
        if weights := self.pick("weights", None, "design", "ones"):
            columns["weight"] = pl.when(small & (weights == "design")).then(weight).otherwise(1)
        for flag in ("closed", "atypical"):
            if share := self.pick(flag, 0, 0.1, 0.1, 0.1, 0.6):
                columns[flag] = pl.Series(rng.random(len(sample)) < share).cast(pl.Int8)
        sample = sample.with_columns(**columns)
        silent = {
            None: pl.lit(False),
            "some": pl.lit(pl.Series(rng.random(len(sample)) < 0.2)),
            "the large": ~small & small.any(),
        }[self.pick("silent", None, "some", "some", "the large")]
        silent = silent | (pl.col("closed") == 1) if "closed" in columns else silent
        sample = sample.with_columns(pl.when(~silent).then(pl.col(self.variables)).name.keep())
        tables = {"directory": directory, "sample": sample.select("id", *self.variables, *columns)}
        if controls := self.pick("controls", None, "true", "reported", "some"):
            totals = (sample if controls == "reported" else population).group_by(
                "province", sector=pl.col("nace").str.head(2), maintain_order=True
            )
            totals = totals.agg(pl.col(self.variables).sum())
            tables["controls"] = totals.head(1) if controls == "some" else totals
        return Year(tables, population)
