"""The composite and the class predictor against the truth, on samples of Estonian companies.

python benchmarks/companions.py DATA_FOLDER [DRAWS]
"""

import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import polars as pl

import industrial_sae as sae

FRACTIONS = (0.05, 0.2)
LARGE = 20
Errors = Iterator[pl.DataFrame]


def draw(frame: pl.DataFrame, fraction: float, rng: np.random.Generator) -> pl.DataFrame:
    """A simple random sample in each stratum, and all of the large companies."""
    share = pl.when(pl.col("stratum") == 3).then(1).otherwise(fraction)
    place = pl.col("lot").rank("ordinal").over("stratum")
    frame = frame.with_columns(lot=rng.random(len(frame)), N=pl.len().over("stratum"))
    return frame.filter(place <= (share * pl.col("N")).ceil()).select("id", "N")


def growth(column: str, by: str) -> pl.Expr:
    before = pl.col(column).shift().over(by)
    return pl.when(before > 0).then(100 * (pl.col(column) / before - 1))


def rates_of(sample: pl.DataFrame, area: str) -> pl.DataFrame:
    totals = sae.direct(sample.select("period", "stratum", "N", "y", area=area)).estimates
    rates = totals.with_columns(rate=growth("estimate", "area"))
    rates = rates.with_columns(rate=pl.when(pl.col("cv").is_not_null()).then("rate"))
    return rates.filter(pl.col("period") > pl.col("period").min()).select(
        "area", "period", "rate", cv_pct=100 * pl.col("cv")
    )


def composite_errors(panel: pl.DataFrame, fraction: float, rng: np.random.Generator) -> Errors:
    periods = panel.sort("period", "id").partition_by("period")
    frame = panel.unique("id", keep="first", maintain_order=True)
    shares = periods[0].group_by("branch", area="district").agg(share=pl.col("y").sum())
    truth = panel.group_by("period", area="district").agg(pl.col("y").sum()).sort("period")
    truth = truth.select("area", "period", truth=growth("y", "area"))
    samples = {
        "new": pl.concat(rows.join(draw(frame, fraction, rng), on="id") for rows in periods),
        "same": panel.join(draw(frame, fraction, rng), on="id"),
    }
    for design, sample in samples.items():
        rates, national = rates_of(sample, "district"), rates_of(sample, "branch")
        national = national.select("period", "rate", branch="area")
        overlap = successive_correlation(sample) if design == "same" else 0
        ways = {
            "area bias": {"overlap": overlap},
            "common bias": {"overlap": overlap, "bias": "common"},
            "overlap 0": {},
        }
        for name, settings in ways.items():
            found = sae.composite(rates, shares, national, **settings).estimates
            found = found.rename({"composite": name}).drop_nulls("direct")
            names = ["direct", "synthetic", name] if name == "area bias" else [name]
            yield (
                found.join(truth, on=["area", "period"])
                .unpivot(names, index=["area", "truth"], variable_name="estimator")
                .select(
                    "area",
                    "estimator",
                    case=pl.lit(design),
                    error=pl.col("value") - pl.col("truth"),
                )
            )


def successive_correlation(sample: pl.DataFrame) -> float:
    small = sample.filter(pl.col("stratum") < 3).sort("period")
    pairs = small.select("y", before=pl.col("y").shift().over("id")).drop_nulls()
    return pairs.select(pl.corr("y", "before")).item()


def class_errors(units: pl.DataFrame, fraction: float, rng: np.random.Generator) -> Errors:
    """Small companies alone; the direct estimate is the weighted total, or a ratio of two."""
    sample = units.join(draw(units, fraction, rng), on="id")
    sample = sample.with_columns(w=pl.col("N") / pl.len().over("stratum"))
    cases = {
        "labour taxes, by size": ("stratum", ["labour_taxes"]),
        "turnover, by size": ("stratum", ["turnover"]),
        "labour taxes, by branch": ("branch", ["labour_taxes"]),
        "rate of growers, by size": ("stratum", ["grew", "shrank"]),
    }
    for case, (by, names) in cases.items():
        rate, keys, y = len(names) == 2, [by, "district"], pl.col(names)
        means = sample.group_by(keys).agg(y.mean(), y.var().name.prefix("variance_"), n=pl.len())
        cells = units.group_by(keys).agg(N=pl.len()).join(means, on=keys, how="left")
        cells = cells.with_columns(pl.col("n").fill_null(0)).rename(
            {by: "class", "district": "area"}
        )
        found = sae.class_predictor(cells, variables=names, rate=rate).estimates
        found = found.filter(variable="rate" if rate else names[0]).drop("direct", strict=False)
        found = found.join(weighted(units, pl.lit(1), names, "truth"), on="area")
        found = found.join(weighted(sample, pl.col("w"), names, "direct"), on="area", how="left")
        found = (
            found.drop_nulls("direct")
            if rate
            else found.with_columns(pl.col("direct").fill_null(0))
        )
        gap = pl.col("value") - pl.col("truth")
        yield found.unpivot(
            ["direct", "synthetic", "estimate"],
            index=["area", "truth", "mse"],
            variable_name="estimator",
        ).select(
            "area",
            "estimator",
            case=pl.lit(case),
            error=100 * (gap if rate else gap / pl.col("truth")),
            covered=pl.when(estimator="estimate").then(gap.abs() < 1.96 * pl.col("mse").sqrt()),
        )


def weighted(rows: pl.DataFrame, weight: pl.Expr, names: list[str], alias: str) -> pl.DataFrame:
    a, *b = ((weight * pl.col(name)).sum() for name in names)
    value = (a / (a + b[0])).fill_nan(None) if b else a
    return rows.group_by(area="district").agg(value.cast(pl.Float64).alias(alias))


def scores(errors: list[pl.DataFrame]) -> pl.DataFrame:
    """Each district's root mean squared error, averaged over the districts."""
    rows = pl.concat(errors, how="diagonal")
    table = (
        rows.group_by("case", "estimator", "area", maintain_order=True)
        .agg((pl.col("error") ** 2).mean().sqrt())
        .pivot("estimator", index="case", values="error", aggregate_function="mean")
    )
    if "covered" in rows:
        table = table.join(rows.group_by("case").agg(pl.col("covered").mean() * 100), on="case")
    return table.sort("case")


def main(folder: Path, draws: int) -> None:
    panel = pl.read_csv(folder / "estonia_industry_panel.csv", schema_overrides={"nace": pl.String})
    employment, division = pl.col("employment"), pl.col("nace").str.head(2).cast(pl.Int64)
    complete = pl.len().over("id") == pl.col("period").n_unique()
    panel = panel.drop_nulls().filter(complete).sort("period", "id")
    first = employment.first().over("id")
    panel = panel.with_columns(
        pl.col("district").first().over("id"),
        stratum=sum((first >= least).cast(pl.Int64) for least in (3, 8, LARGE)),
        branch=sum((division >= start).cast(pl.Int64) for start in (13, 16, 19, 24, 26, 31)),
        grew=(employment > first).cast(pl.Float64),
        shrank=(employment < first).cast(pl.Float64),
    )
    small = panel.filter(pl.col("stratum") < 3, period=pl.col("period").max())
    print(f"{panel['id'].n_unique():,} companies, {len(small):,} small; {draws} draws")
    pl.Config(tbl_formatting="MARKDOWN", tbl_hide_column_data_types=True, float_precision=1)
    rng = np.random.default_rng(1)
    for fraction in FRACTIONS:
        for name in ("employment", "turnover"):
            rows = panel.with_columns(y=name)
            errors = [e for _ in range(draws) for e in composite_errors(rows, fraction, rng)]
            print(f"Composite, {name}, {fraction:.0%}", scores(errors))
        errors = [e for _ in range(draws) for e in class_errors(small, fraction, rng)]
        print(f"Classes, {fraction:.0%}", scores(errors), flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]) if len(sys.argv) > 2 else 100)
