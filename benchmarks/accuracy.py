"""Accuracy and coverage on real registers, as the tables of docs/errors.md."""

import argparse
from collections.abc import Iterator
from pathlib import Path

import polars as pl

import industrial_sae as sae

Case = tuple[str, pl.DataFrame, str, dict[str, float]]
HEADERS = "RMSE | pooled over standard | official | robust | pooled | pooled, uncalibrated"


def cases(folder: Path) -> Iterator[Case]:
    def read(name: str) -> pl.DataFrame:
        return pl.read_csv(folder / f"{name}.csv", schema_overrides={"nace": pl.String})

    estonia, panel = read("estonia_industry"), read("estonia_industry_panel")
    yield "Estonia turnover", estonia, "turnover", {}
    yield "Estonia labour taxes", estonia, "labour_taxes", {}
    yield "New England loans", read("us_ppp_new_england"), "loan_amount", {"fraction": 0.1}
    yield "Estonia state taxes", estonia, "state_taxes", {}
    for period, large in (("2017Q1", 20), ("2017Q3", 20), ("2018Q1", 20), ("2017Q2", 50)):
        quarter = panel.filter(period=period).drop_nulls("turnover")
        yield (
            f"Turnover {period}, large from {large}",
            quarter,
            "turnover",
            {"take_all_from": large},
        )
    synthetic = sae.synthetic_survey().population
    yield "Synthetic profits", synthetic, "pre_tax_result", {}
    yield "Synthetic investment", synthetic, "investment", {}


def line(name: str, table: pl.DataFrame, level: str) -> str:
    def row(estimator: str, calibrated: bool) -> dict[str, float]:
        return table.filter(level=level, estimator=estimator, calibrated=calibrated).row(
            0, named=True
        )

    def holds(found: dict[str, float], prefix: str = "robust_") -> str:
        return f"{found[prefix + 'coverage']:.1%} ({found[prefix + 'stated_over_true']:.2f})"

    # Some sectors' totals in a district are near zero, and would swamp a mean.
    error = "median_relative_rmse" if level == "sector by district" else "relative_rmse"
    standard, pooled = row("standard", False)[error], row("pooled", False)[error]
    cells = [name, f"{standard:.2%}", f"{pooled / standard:.2f}", holds(row("standard", True), "")]
    cells += [holds(row("standard", True)), holds(row("pooled", True)), holds(row("pooled", False))]
    return f"| {' | '.join(cells)} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of the registers")
    parser.add_argument("--draws", type=int, default=200)
    asked = parser.parse_args()
    tables = {
        name: sae.evaluate(units, variables=variable, draws=asked.draws, **settings).table
        for name, units, variable, settings in cases(asked.data)
    }
    for level in ("district", "province", "sector by district"):
        print(f"\n| {level} | {HEADERS} |\n{'|---' * 7}|")
        print(*(line(name, table, level) for name, table in tables.items()), sep="\n")


if __name__ == "__main__":
    main()
