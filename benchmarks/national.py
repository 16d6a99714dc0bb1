"""The national run, from files to folder, beside a plain polars script on the same files."""

import json
import shutil
import sys
from pathlib import Path
from statistics import median

from measure import PEERS, process, row, shown

SAE = [sys.executable, "-m", "industrial_sae"]
WRITE = """
import json, sys, industrial_sae as sae
folder, size, years = sys.argv[1], json.loads(sys.argv[2]), int(sys.argv[3])
survey = sae.synthetic_survey(**size)
for name in ("directory", "sample"):
    getattr(survey, name).write_csv(f"{folder}/{name}.csv")
survey.sample.drop_nulls().select("id", net_sales=1.5).head(1).write_csv(f"{folder}/fix.csv")
with open(f"{folder}/subclass.txt", "w") as file:
    file.write(survey.directory["nace"].mode().min())
for year in range(years):
    survey = survey.next_year() if year else survey
    for name in ("directory", "sample", "register"):
        getattr(survey, name).write_parquet(f"{folder}/{name}{year or ''}.parquet")
"""
NATIONAL = {
    "establishments": 5_000_000,
    "subclasses": 700,
    "districts": 400,
    "sampled": 200_000,
    "variables": 10,
}
BEST = ["--preset", "recommended", "--covariate", "vat_turnover", "--covariate", "wages"]


def write_inputs(folder: Path, size: dict[str, int], years: int = 1) -> None:
    """In a process of its own: a child's peak memory would start from its parent's."""
    folder.mkdir(exist_ok=True)
    process([sys.executable, "-c", WRITE, folder, json.dumps(size), years])


def run_command(folder: Path, year: int = 0, kind: str = "parquet") -> list[object]:
    directory, sample = (folder / f"{name}{year or ''}.{kind}" for name in ("directory", "sample"))
    return [*SAE, "run", "--directory", directory, "--sample", sample, "--period", 2003 + year]


def timed(
    command: list[object], out: Path | None, repeats: int, cores: int | None = None
) -> tuple[float, float]:
    """The median seconds and GiB."""
    found = []
    for _ in range(repeats):
        if out:
            shutil.rmtree(out, ignore_errors=True)
        found.append(process([*command, *(["--out", out] if out else [])], cores))
    seconds, memory = map(median, zip(*found, strict=True))
    return seconds, memory


def compare(label: str, folder: Path, kind: str, repeats: int, cores: int | None = None) -> float:
    files = folder / f"directory.{kind}", folder / f"sample.{kind}"
    time, memory = timed(run_command(folder, 0, kind), folder / "run", repeats, cores)
    floor, least = timed([sys.executable, PEERS / "join.py", *files], None, repeats, cores)
    baseline = f"polars: {shown(floor)}, {least:.1f} GiB"
    row(label, f"{shown(time)}, {memory:.1f} GiB", baseline, f"{time / floor:.1f} times its time")
    return time


def in_runs(label: str, measured: tuple[float, float], run: float) -> None:
    time, memory = measured
    cost = f"{shown(time)}, {memory:.1f} GiB"
    row(f"national {label}", cost, "the national run", f"{time / run:.2f} runs")


def run_and_recompute(whole: Path, repeats: int, years: int = 1) -> float:
    """The lines that have a target. Gives the seconds of the run."""
    write_inputs(whole, NATIONAL, years)
    default = compare("national, Parquet", whole, "parquet", repeats)
    subclass = ["--subclass", (whole / "subclass.txt").read_text(), "--model", "ratio"]
    for label, correction in (
        ("one answer", ["--sample", whole / "fix.csv"]),
        ("one subclass, one variable", [*subclass, "--variable", "net_sales"]),
        ("one subclass, all variables", subclass),
    ):
        measured = timed([*SAE, "recompute", whole / "run", *correction], whole / "new", repeats)
        in_runs(f"`recompute` of {label}", measured, default)
    return default


def national(scratch: Path, repeats: int) -> None:
    tenth, whole = scratch / "tenth", scratch / "whole"
    write_inputs(tenth, NATIONAL | {"establishments": 500_000, "sampled": 20_000})
    compare("a tenth of national, Parquet", tenth, "parquet", repeats)
    default = run_and_recompute(whole, repeats, years=2)
    compare("national, CSV", whole, "csv", repeats)
    alone = compare("national, Parquet, one core", whole, "parquet", repeats, cores=1)
    row("the second core", "", "", f"saves {1 - default / alone:.0%}")

    def beside_the_run(label: str, command: list[object], out: str | None, times: int = 1) -> None:
        in_runs(label, timed(command, whole / out if out else None, times), default)

    run, first, second = whole / "run", whole / "first", whole / "second"
    beside_the_run(
        "`tabulate` by province and size class",
        [*SAE, "tabulate", run, "--by", "province", "size_class"],
        None,
        repeats,
    )
    beside_the_run(
        "`explain` of a district", [*SAE, "explain", run, "--area", "District 001"], None
    )
    beside_the_run("`screen`", [*SAE, "screen", run], None)
    next_year = ["--directory", whole / "directory1.parquet", "--size", NATIONAL["sampled"]]
    beside_the_run("`plan`", [*SAE, "plan", "--previous", run, *next_year], "plan")
    beside_the_run("`audit`", [*SAE, "audit", run], None)
    beside_the_run("`report`", [*SAE, "report", run], None)
    row(
        "national `report`, its page",
        f"{(run / 'report.html').stat().st_size / 1e6:.1f} MB",
        "",
        "",
    )
    beside_the_run("`publish`", [*SAE, "publish", run], "tables")
    beside_the_run(
        "run, recommended, two covariates",
        [*run_command(whole), *BEST, "--register", whole / "register.parquet"],
        first.name,
    )
    linked = [
        *run_command(whole, 1),
        *BEST,
        "--register",
        whole / "register1.parquet",
        "--previous",
        first,
    ]
    beside_the_run("run, the same with `previous`", linked, second.name, repeats)
    beside_the_run("`compare` of those two", [*SAE, "compare", first, second], None)


def growth(scratch: Path) -> None:
    """Ten times the usual variables, districts or periods, beside the usual job."""
    usual = {
        "establishments": 100_000,
        "subclasses": 300,
        "districts": 20,
        "sampled": 10_000,
        "variables": 6,
    }

    def commands(name: str, size: dict[str, int]) -> dict[str, tuple[float, float]]:
        write_inputs(folder := scratch / name, usual | size)
        found = {"run": timed(run_command(folder), folder / "run", 1)}
        for command, out in (("audit", None), ("report", None), ("publish", folder / "tables")):
            found[command] = timed([*SAE, command, folder / "run"], out, 1)
        noise = [*SAE, "publish", folder / "run", "--protection", "noise", "--key", folder / "key"]
        return found | {"publish --protection noise": timed(noise, folder / "tables", 1)}

    def periods(count: int) -> dict[str, tuple[float, float]]:
        runs = [scratch / "years" / str(year) for year in range(count)]
        earlier = [part for run in runs[:-1] for part in ("--earlier", run)]
        return {
            "series": timed([*SAE, "series", *runs], scratch / "series", 1),
            "publish": timed([*SAE, "publish", runs[-1], *earlier], scratch / "tables", 1),
        }

    def show(
        label: str, base: dict[str, tuple[float, float]], grown: dict[str, tuple[float, float]]
    ) -> None:
        for name, (time, memory) in grown.items():
            before = f"{shown(base[name][0])}, {base[name][1]:.1f} GiB"
            row(
                f"`{name}`, {label}",
                f"{shown(time)}, {memory:.1f} GiB",
                before,
                f"{time / base[name][0]:.1f} times",
            )

    base = commands("usual", {})
    show("60 variables for 6", base, commands("variables", {"variables": 60}))
    show("200 districts for 20", base, commands("districts", {"districts": 200}))
    write_inputs(scratch / "years", usual | {"establishments": 15_000, "sampled": 3000}, years=20)
    for year in range(20):
        process([*run_command(scratch / "years", year), "--out", scratch / "years" / str(year)])
    show("20 periods for 2", periods(2), periods(20))
