"""Every line of docs/measurements/speed.md, each beside its baseline."""

import argparse
import os
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from statistics import median
from subprocess import PIPE
from typing import TYPE_CHECKING

from measure import faster, in_r, process, row, seconds, shown
from national import SAE, growth, national, run_and_recompute

if TYPE_CHECKING:
    from industrial_sae import Run


def nlme_seconds(run: "Run", path: Path, repeats: int) -> tuple[int, float | None]:
    """How many groups of small units the run fitted, and nlme's time for the same ones."""
    import polars as pl

    from industrial_sae.review.residuals import observed_units, pool_of

    groups = []
    for variable in run.variables:
        units = observed_units(run, variable)
        for code in run.fits.filter(variable=variable, stratum="small")["fitted_on"].unique():
            members = pool_of(units, "small", code)
            groups.append(members.select("district", "x", "y", group=len(groups)))
    pl.concat(groups).write_csv(path)
    times = in_r("mixed.R", "nlme", path, repeats)
    return len(groups), times and median(times)


def estonia(scratch: Path, repeats: int, data: Path | None) -> None:
    import polars as pl

    import industrial_sae as sae

    label = "`estimate(...).estimates`, 20% of Estonia, 3 variables"
    if data is None:
        return row(label, "skipped: no data folder", "", "")
    units = pl.read_csv(data / "estonia_industry.csv", schema_overrides={"nace": pl.String})
    large = pl.col("employment") >= 20
    stratum = ("province", "nace", large)
    taken = (pl.len().over(stratum) / 5).round().clip(1)
    sample = units.filter(large | (pl.int_range(pl.len()).shuffle(1).over(stratum) < taken))
    tables = units[:, :5], sample.drop(units.columns[1:5])
    ours = seconds(lambda: sae.estimate(*tables).estimates, 7 * repeats)
    groups, theirs = nlme_seconds(sae.estimate(*tables), scratch / "groups.csv", repeats)
    row(label, shown(ours), f"nlme, {groups} fits alone: {shown(theirs)}", faster(ours, theirs))


PACE = """
import sys, tempfile, time
import industrial_sae as sae, polars as pl

units = pl.read_csv(sys.argv[1], schema_overrides={"id": pl.String, "nace": pl.String})
sample = units.filter((pl.col("employment") >= 20) | (pl.int_range(pl.len()) % 5 == 0))
tables = units[:, :5], sample.drop(units.columns[1:5])
for asked in sys.stdin:
    start = time.process_time()
    with tempfile.TemporaryDirectory() as folder:
        run = sae.estimate(*tables)
        run.save(f"{folder}/run") if "saved" in asked else run.estimates
    print(time.process_time() - start, flush=True)
"""


def pace(repeats: int, data: Path | None, release: Path | None) -> None:
    """Processor time on one thread, beside a checkout of commit 209b63c, the two taking turns."""
    if data is None or release is None:
        return row("Estonia, beside release 209b63c", "skipped: no data or checkout", "", "")
    threads = dict.fromkeys(
        ("NUMBA_NUM_THREADS", "POLARS_MAX_THREADS", "OPENBLAS_NUM_THREADS"), "1"
    )

    def started(checkout: Path) -> subprocess.Popen[str]:
        command = [sys.executable, "-P", "-c", PACE, str(data / "estonia_industry.csv")]
        environment = os.environ | threads | {"PYTHONPATH": str(checkout.resolve())}
        return subprocess.Popen(command, stdin=PIPE, stdout=PIPE, text=True, env=environment)

    def turn(child: subprocess.Popen[str], work: str) -> float:
        print(work, file=child.stdin, flush=True)
        return float(child.stdout.readline())

    with started(Path(__file__).parents[1]) as now, started(release) as then:
        for work in ("the estimates", "a saved run"):
            turns = [(turn(now, work), turn(then, work)) for _ in range(7 * repeats + 1)]
            ours, theirs = map(median, zip(*turns[1:], strict=True))
            baseline = f"release 209b63c: {shown(theirs)}"
            row(f"Estonia, {work}", shown(ours), baseline, f"{ours / theirs:.2f} of its time")


def bootstrap(scratch: Path, repeats: int) -> None:
    import industrial_sae as sae

    survey = sae.synthetic_survey()
    tables = survey.directory, survey.sample, survey.controls, survey.sectors
    ours = seconds(lambda: sae.estimate(*tables, mse="bootstrap", replicates=500), repeats)
    groups, once = nlme_seconds(sae.estimate(*tables), scratch / "groups.csv", repeats)
    theirs = once and 500 * once
    baseline = f"nlme, 500 times {groups:,} fits, scaled up: {shown(theirs)}"
    row("the demo with 500 bootstrap replicates", shown(ours), baseline, faster(ours, theirs))


def one_group(scratch: Path, repeats: int) -> None:
    import numpy as np
    import polars as pl

    import industrial_sae as sae

    rng, size = np.random.default_rng(1), 20_000
    district, x = rng.integers(0, 200, 2 * size), rng.integers(1, 20, 2 * size)
    y = 50 * x + rng.normal(0, 30, 200)[district] + rng.normal(0, 15, 2 * size) * np.sqrt(x)
    units = pl.DataFrame({"district": district, "employment": x, "y": y}).with_row_index("id")
    units = units.with_columns(nace=pl.lit("2511"), province=1)
    tables = units.drop("y"), units.head(size).select("id", "y")
    ours, theirs = seconds(lambda: sae.estimate(*tables, variance="reml"), repeats), None
    with warnings.catch_warnings(action="ignore"):
        try:
            from samplics.sae import EblupUnitModel
        except ImportError:
            pass
        else:
            arguments = y[:size], x[:size, None] * 1.0, district[:size]
            theirs = seconds(
                lambda: EblupUnitModel().fit(*arguments, scales=np.sqrt(x[:size])), repeats
            )
    label = "a whole run on one group of 20,000 units in 200 districts, REML"
    row(label, shown(ours), f"samplics, the fit alone: {shown(theirs)}", faster(ours, theirs))


def demo(scratch: Path, repeats: int) -> None:
    process([*SAE, "demo", scratch / "demo"])
    command = [*SAE, "run", scratch / "demo" / "survey.toml", "--out"]
    first, *warm = (
        process([*command, scratch / str(turn)], NUMBA_CACHE_DIR=str(scratch / "cache"))[0]
        for turn in range(3 * repeats + 1)
    )
    row("the demo's `run`, the first time", shown(first), "", "")
    row("the demo's `run`, warm", shown(median(warm)), "", "")


def rao_yu(scratch: Path, repeats: int) -> None:
    import industrial_sae as sae

    def fit(areas: int, **settings: object) -> float:
        panel, model = sae.synthetic_panel(areas, 18), {"time_effects": "ar1", "area_effect": True}
        return seconds(lambda: sae.area_model(panel, covariates="x", **model, **settings), repeats)

    sae.synthetic_panel(86, 18).write_csv(scratch / "panel.csv")
    theirs = (in_r("rao_yu.R", "metafor", scratch / "panel.csv") or [None])[0]
    baseline = f"metafor, one fit, once: {shown(theirs)}"
    for label, ours in (
        ("Rao-Yu AR(1), 86 areas by 18 periods", fit(86)),
        ("the same with 500 bootstrap replicates", fit(86, mse="bootstrap")),
    ):
        row(label, shown(ours), baseline, faster(ours, theirs))
    row("the same fit, 860 and 8,600 areas", f"{shown(fit(860))} and {shown(fit(8600))}", "", "")


# The processes come first, while this one is still small.
PARTS: dict[str, Callable[[Path, argparse.Namespace], None]] = {
    "run": lambda scratch, asked: run_and_recompute(scratch, asked.repeats),
    "national": lambda scratch, asked: national(scratch, asked.repeats),
    "growth": lambda scratch, _: growth(scratch),
    "demo": lambda scratch, asked: demo(scratch, asked.repeats),
    "pace": lambda _, asked: pace(asked.repeats, asked.data, asked.last_release),
    "estonia": lambda scratch, asked: estonia(scratch, asked.repeats, asked.data),
    "bootstrap": lambda scratch, asked: bootstrap(scratch, asked.repeats),
    "one_group": lambda scratch, asked: one_group(scratch, asked.repeats),
    "rao_yu": lambda scratch, asked: rao_yu(scratch, asked.repeats),
}
TARGETS = ["run", "pace", "estonia"]

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, nargs="?", help="the folder of estonia_industry.csv")
    whole = [name for name in PARTS if name != "run"]  # which is a part of "national"
    parser.add_argument("--only", choices=PARTS, nargs="+", default=whole)
    parser.add_argument(
        "--targets", dest="only", action="store_const", const=TARGETS, help="only those lines"
    )
    parser.add_argument("--last-release", type=Path, help="a checkout of commit 209b63c")
    parser.add_argument("--repeats", type=int, default=3)
    asked = parser.parse_args()
    row("work", "industrial-sae", "baseline", "ratio")
    row(*["---"] * 4)
    for name in asked.only:
        with tempfile.TemporaryDirectory() as folder:
            PARTS[name](Path(folder), asked)
