"""The area-level models: the published simulation of their MSEs, and samples of registers."""

import argparse
from itertools import product
from pathlib import Path

import numpy as np
import polars as pl
from measure import row

import industrial_sae as sae
from industrial_sae.companions.models.design import lay_out
from industrial_sae.companions.models.fit import bootstrap
from industrial_sae.companions.models.panel import read_panel
from industrial_sae.companions.models.prediction import g1, g2, g3, predict
from industrial_sae.companions.models.reml import fit_reml
from industrial_sae.companions.settings import AreaSettings
from industrial_sae.reading.table import Findings

KINDS = ("analytic", "bootstrap", "bootstrap-terms", "bootstrap-corrected")
MODELS = {
    "Fay-Herriot": {},
    "AR(1)": {"time_effects": "ar1"},
    "Rao-Yu": {"area_effect": True},
    "Rao-Yu AR(1)": {"time_effects": "ar1", "area_effect": True},
    "taken as independent": {
        "time_effects": "ar1",
        "area_effect": True,
        "sampling_errors": "independent",
        "known_variances": True,
    },
}
DESIGNS = ("same", "rotating", "new", "same, 30 an area")


def relative_bias(truth: dict[str, float], draws: int, replicates: int) -> dict[str, float]:
    """Each MSE estimator's mean over the true one. One draw in ten is bootstrapped."""
    time_effects = "ar1" if truth["rho"] else "independent"
    settings = AreaSettings(covariates=("x",), area_effect=True, time_effects=time_effects)
    squares, stated = [], {kind: [] for kind in KINDS}
    for draw in range(draws):
        panel = sae.synthetic_panel(**truth, seed=draw)
        design = lay_out(read_panel(panel, None, settings, Findings()), settings)
        point, unit = fit_reml(design.panel).point, design.scale**2
        squares.append((predict(point).ravel() * design.scale - panel["truth"].to_numpy()) ** 2)
        found = {"analytic": g1(point) + g2(point) + 2 * g3(point)}
        if draw % 10 == 0:
            found |= bootstrap(point, replicates, draw).mse
        for kind, mse in found.items():
            stated[kind].append(mse.ravel() * unit)
    return {kind: np.mean(stated[kind]) / np.mean(squares) - 1 for kind in KINDS}


def simulation(draws: int, replicates: int) -> None:
    row("time effects", "errors", *KINDS)
    row(*["---"] * 6)
    for rho, skewed in product((0, 0.4), (False, True)):
        found = [
            relative_bias(
                {"areas": d, "periods": t, "sigma2_u": sd**2, "rho": rho, "skewed": skewed},
                draws,
                replicates,
            )
            for d, t, sd in product((50, 100, 150), (4, 8, 12), (0.8, 1))
        ]
        ranges = [[each[kind] for each in found] for kind in KINDS]
        spans = [f"{np.mean(r):+.3f} ({min(r):+.2f} to {max(r):+.2f})" for r in ranges]
        row("AR(1)" if rho else "independent", "exponential" if skewed else "normal", *spans)


def drawn(units: pl.DataFrame, seed: int, design: str) -> pl.DataFrame:
    """All large firms, and a fifth of each region's small ones, or 30 of each area's."""
    equal = design == DESIGNS[-1]
    large = pl.col("employment") >= (100 if equal else 20)
    stratum = pl.concat_str("area" if equal else "province", large)
    rng = np.random.default_rng(seed)
    luck = (
        rng.random(len(units))
        if design == "new"
        else rng.random(units["id"].max() + 1)[units["id"]]
    )
    if design == "rotating":  # a quarter of the sample leaves each period
        luck = (luck - (units["period"].rank("dense").to_numpy() - 1) / 20) % 1
    units = units.with_columns(stratum=stratum, luck=luck, large=large)
    within, size = ["period", "stratum"], pl.len().over("period", "stratum")
    taken = pl.when("large").then(size).otherwise(size.clip(0, 30) if equal else (size / 5).round())
    units = units.with_columns(weight=size / taken, stratum_size=size)
    return units.filter(pl.col("luck").rank("ordinal").over(within) <= taken)


def with_later_periods(firms: pl.DataFrame) -> pl.DataFrame:
    """Four synthetic periods more, in which the firms' and the areas' logarithms drift."""
    rng, area = np.random.default_rng(0), firms["area"].rank("dense").to_numpy() - 1
    drift, periods = np.zeros(len(firms)), [firms.with_columns(period=2020)]
    for period in range(2021, 2025):
        drift += rng.normal(0, 0.15, len(firms)) + rng.normal(0, 0.02, area.max() + 1)[area]
        change = np.exp(drift + rng.normal(0, 0.2, len(firms)))
        periods.append(firms.with_columns(pl.col("y") * change / change.mean(), period=period))
    return pl.concat(periods, how="vertical_relaxed").cast({"period": pl.String})


def skewed_firms(count: int = 8000, areas: int = 30) -> pl.DataFrame:
    """A synthetic register: areas of very unequal size, and lognormal output per person."""
    rng = np.random.default_rng(0)
    shares = rng.lognormal(0, 0.9, areas)
    area = rng.choice(areas, count, p=shares / shares.sum())
    employment = np.ceil(rng.lognormal(1.5, 1.2, count))
    y = employment * rng.lognormal(rng.normal(0, 0.15, areas)[area], 1.1)
    firms = pl.DataFrame({"area": area, "province": area % 4, "employment": employment, "y": y})
    return firms.cast({"area": pl.String}).with_row_index("id")


def registers(folder: Path) -> dict[str, pl.DataFrame]:
    estonia, loans = (
        pl.read_csv(folder / name, schema_overrides={"nace": pl.String}).rename(
            {"district": "area"}
        )
        for name in ("estonia_industry_panel.csv", "us_ppp_new_england.csv")
    )
    return {
        "turnover": estonia.rename({"turnover": "y"}).drop_nulls("y"),
        "labour taxes": estonia.rename({"labour_taxes": "y"}).drop_nulls("y"),
        "loans": with_later_periods(loans.rename({"loan_amount": "y"}).drop_nulls("y")),
        "synthetic": with_later_periods(skewed_firms()),
    }


def estimates_of(sample: pl.DataFrame, truth: pl.DataFrame, log: bool) -> pl.DataFrame:
    columns = ("id", "area", "period", "weight", "stratum", "stratum_size", "y")
    direct = sae.direct(sample.select(columns)).estimates
    margin = 1.96 * pl.col("mse").sqrt()
    found = {
        "direct": direct.rename({"estimate": "eblup", "variance": "mse"}).with_columns(
            lower=pl.col("eblup") - margin, upper=pl.col("eblup") + margin
        )
    }
    scale = {"log": True, "log_covariates": "employment"} if log else {"covariates": "employment"}
    for name, model in MODELS.items():
        found[name] = sae.area_model(direct, truth, **scale, **model).estimates
    return pl.concat(
        rows.select("area", "period", "eblup", "mse", "lower", "upper", model=pl.lit(name))
        for name, rows in found.items()
    )


def sampled_panels(folder: Path, draws: int, log: bool) -> None:
    """Relative RMSE; coverage of 1.96 root mse, and of lower to upper; half their distance."""
    names = ["direct", *MODELS]
    row("variable", "sample", *names)
    row(*["---"] * (2 + len(names)))
    for (variable, units), design in product(registers(folder).items(), DESIGNS):
        if variable in ("loans", "synthetic") and not design.startswith("same"):
            continue  # they check the hardest case
        truth = units.group_by("area", "period").agg(pl.sum("employment"), truth=pl.sum("y"))
        results = (estimates_of(drawn(units, seed, design), truth, log) for seed in range(draws))
        error = pl.col("eblup") - pl.col("truth")
        cells = (
            pl.concat(results)
            .join(truth, on=["area", "period"])
            .group_by("model", "area", "period")
            .agg(
                rmse=((error / pl.col("truth")) ** 2).mean().sqrt(),
                by_mse=(error.abs() <= 1.96 * pl.col("mse").sqrt()).mean(),
                covered=pl.col("truth").is_between("lower", "upper").mean(),
                margin=((pl.col("upper") - pl.col("lower")) / pl.col("truth")).mean() / 2,
            )
        )
        means = [100 * cells.filter(model=name)[:, 3:].to_numpy().mean(axis=0) for name in names]
        row(variable, design, *("{:.1f} ({:.1f}, {:.1f}; ±{:.0f})".format(*each) for each in means))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, nargs="?", help="the registers' folder; else simulate")
    parser.add_argument("--draws", type=int, default=200)
    parser.add_argument("--replicates", type=int, default=50)
    parser.add_argument("--levels", action="store_true", help="fit without logarithms")
    asked = parser.parse_args()
    if asked.data:
        sampled_panels(asked.data, asked.draws, not asked.levels)
    else:
        simulation(asked.draws, asked.replicates)
