"""The area-level models: the published simulation of their MSEs, and samples of a real panel."""

import argparse
from itertools import product
from pathlib import Path

import numpy as np
import polars as pl
from measure import row

import industrial_sae as sae
from industrial_sae.area.models.bootstrap import bootstrap
from industrial_sae.area.models.design import lay_out
from industrial_sae.area.models.panel import read_panel
from industrial_sae.area.models.prediction import g1, g2, g3, predict
from industrial_sae.area.models.reml import fit_reml
from industrial_sae.area.settings import AreaSettings
from industrial_sae.tables.findings import Findings

KINDS = ("analytic", "bootstrap", "bootstrap-terms", "bootstrap-corrected")
MODELS = {
    "Fay-Herriot": {},
    "AR(1)": {"time_effects": "ar1"},
    "Rao-Yu": {"area_effect": True},
    "Rao-Yu AR(1)": {"time_effects": "ar1", "area_effect": True},
}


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


def drawn(units: pl.DataFrame, seed: int, same_firms: bool) -> pl.DataFrame:
    """All large firms, and a fifth of each region's small ones in each quarter."""
    stratum = pl.concat_str("province", pl.col("employment") >= 20)
    rng = np.random.default_rng(seed)
    luck = rng.random(units["id"].max() + 1)[units["id"]] if same_firms else rng.random(len(units))
    units = units.with_columns(stratum=stratum, luck=luck, large=pl.col("employment") >= 20)
    within, size = ["period", "stratum"], pl.len().over("period", "stratum")
    taken = pl.when("large").then(size).otherwise((size / 5).round())
    units = units.with_columns(weight=size / taken, stratum_size=size)
    return units.filter(pl.col("luck").rank("ordinal").over(within) <= taken)


def real_panel(path: Path, draws: int) -> None:
    units = pl.read_csv(path, schema_overrides={"nace": pl.String}).rename({"district": "area"})
    row("variable", "sample", "direct", *MODELS)
    row(*["---"] * 7)
    for variable, same_firms in product(("turnover", "labour_taxes"), (False, True)):
        known = units.drop_nulls(variable)
        truth = known.group_by("area", "period").agg(pl.sum("employment"), truth=pl.sum(variable))
        results = []
        for seed in range(draws):
            sample = drawn(known, seed, same_firms)
            columns = ("area", "period", "weight", "stratum", "stratum_size", variable)
            direct = sae.direct(sample.select(columns), variables=variable).estimates
            figures = direct.select(
                "area", "period", model=pl.lit("direct"), eblup="estimate", mse="variance"
            )
            results.append(figures)
            for name, model in MODELS.items():
                fit = sae.area_model(direct, truth, log=True, log_covariates="employment", **model)
                results.append(
                    fit.estimates.with_columns(model=pl.lit(name)).select(figures.columns)
                )
        error = pl.col("eblup") - pl.col("truth")
        cells = (
            pl.concat(results)
            .join(truth, on=["area", "period"])
            .group_by("model", "area", "period")
            .agg(
                rmse=((error / pl.col("truth")) ** 2).mean().sqrt(),
                covered=(error.abs() <= 1.96 * pl.col("mse").sqrt()).mean(),
            )
        )
        means = [
            cells.filter(model=name)["rmse", "covered"].mean().row(0)
            for name in ("direct", *MODELS)
        ]
        design = "same firms" if same_firms else "new each quarter"
        row(variable, design, *(f"{rmse:.1%} ({covered:.0%})" for rmse, covered in means))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, nargs="?", help="the registers' folder; else simulate")
    parser.add_argument("--draws", type=int, default=200)
    parser.add_argument("--replicates", type=int, default=50)
    asked = parser.parse_args()
    if asked.data:
        real_panel(asked.data / "estonia_industry_panel.csv", asked.draws)
    else:
        simulation(asked.draws, asked.replicates)
