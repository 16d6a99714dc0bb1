"""The national run, from files to folder, beside a plain polars script on the same files."""

import shutil
import sys
from pathlib import Path
from statistics import median

from measure import PEERS, process, row, shown

SAE = [sys.executable, "-m", "industrial_sae"]
ONE_CORE = dict.fromkeys(("POLARS_MAX_THREADS", "NUMBA_NUM_THREADS", "OMP_NUM_THREADS"), "1")
WRITE = """
import sys, industrial_sae as sae
folder, share = sys.argv[1], float(sys.argv[2])
survey = sae.synthetic_survey(
    int(5e6 * share), subclasses=700, districts=400, sampled=int(2e5 * share), variables=10
)
for name in ("directory", "sample"):
    getattr(survey, name).write_parquet(f"{folder}/{name}.parquet")
    getattr(survey, name).write_csv(f"{folder}/{name}.csv")
"""


def write_inputs(folder: Path, share: float) -> None:
    """In a process of its own: a child's peak memory would start from its parent's."""
    folder.mkdir(exist_ok=True)
    process([sys.executable, "-c", WRITE, folder, share])


def compare(label: str, folder: Path, kind: str, repeats: int, **environment: str) -> None:
    directory, sample = folder / f"directory.{kind}", folder / f"sample.{kind}"
    run = [*SAE, "run", "--directory", directory, "--sample", sample, "--out", folder / "run"]
    ours, theirs = [], []
    for _ in range(repeats):
        shutil.rmtree(folder / "run", ignore_errors=True)
        ours.append(process(run, **environment))
        theirs.append(
            process([sys.executable, PEERS / "join.py", directory, sample], **environment)
        )
    (time, memory), (floor, least) = (
        map(median, zip(*runs, strict=True)) for runs in (ours, theirs)
    )
    baseline = f"polars: {shown(floor)}, {least:.1f} GiB"
    row(label, f"{shown(time)}, {memory:.1f} GiB", baseline, f"{time / floor:.1f} times its time")


def national(scratch: Path, repeats: int) -> None:
    import polars as pl

    tenth, whole = scratch / "tenth", scratch / "whole"
    write_inputs(tenth, 0.1)
    write_inputs(whole, 1)
    compare("a tenth of national, Parquet", tenth, "parquet", repeats)
    compare("national, CSV", whole, "csv", repeats)
    compare("national, Parquet, one core", whole, "parquet", repeats, **ONE_CORE)
    compare("national, Parquet", whole, "parquet", repeats)
    code = pl.read_parquet(whole / "run" / "fits.parquet")["subclass"][0]
    for name, *rest in (
        ["recompute", "--subclass", code, "--model", "ratio", "--out", whole / "new"],
        ["audit"],
        ["report"],
        ["publish", "--out", whole / "tables"],
    ):
        time, memory = process([*SAE, name, whole / "run", *rest])
        row(f"national `{name}`, once", f"{shown(time)}, {memory:.1f} GiB", "", "")
