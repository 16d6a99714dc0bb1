"""Timing, shared by the speed benchmarks."""

import os
import shutil
import subprocess
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from statistics import median

PEERS = Path(__file__).with_name("peers")


def seconds(work: Callable[[], object], repeats: int) -> float:
    """The median, after one run to warm up."""
    work()
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return median(times)


def process(
    command: Sequence[object], cores: int | None = None, **environment: str
) -> tuple[float, float]:
    """A whole process, on all ``cores`` or on so many: its seconds, and its peak memory in GiB."""
    start = time.perf_counter()
    child = subprocess.Popen(
        [str(part) for part in command],
        env=os.environ | environment,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        preexec_fn=cores and (lambda: os.sched_setaffinity(0, [*os.sched_getaffinity(0)][:cores])),
    )
    errors = child.stderr.read().decode()
    _, status, usage = os.wait4(child.pid, 0)
    if status:
        raise SystemExit(f"{command} failed:\n{errors}")
    return time.perf_counter() - start, usage.ru_maxrss / 2**20


def in_r(script: str, package: str, *arguments: object) -> list[float] | None:
    """The numbers that a peer's script prints; None if R or the package is missing."""
    if not shutil.which("Rscript"):
        return None
    if subprocess.run(["Rscript", "-e", f"library({package})"], capture_output=True).returncode:
        return None
    command = ["Rscript", PEERS / script, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    return [float(word) for word in done.stdout.split()]


def shown(time: float | None) -> str:
    if time is None:
        return "skipped"
    return (
        f"{1000 * time:.3g} ms"
        if time < 1
        else f"{time:,.3g} s"
        if time < 1000
        else f"{time:,.0f} s"
    )


def faster(ours: float, theirs: float | None) -> str:
    return "" if theirs is None else f"{theirs / ours:,.0f} times faster"


def row(*cells: str) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)
