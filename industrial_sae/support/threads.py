"""Share work among the cores. Kernels, numpy and polars release the interpreter's lock."""

import ctypes
import os
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from threading import Lock
from typing import Generic, TypeVar

A = TypeVar("A")
B = TypeVar("B")
MANY_ROWS = 100_000  # of a table, from which threads pay and room counts
M_TRIM_THRESHOLD, M_MMAP_MAX, M_ARENA_MAX = -1, -4, -8  # of glibc's malloc.h


def thread_count() -> int:
    """Return how many threads to use: NUMBA_NUM_THREADS, or else one for each usable core."""
    asked = os.environ.get("NUMBA_NUM_THREADS", "")
    if asked.isdecimal() and int(asked):
        return int(asked)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_parallel(work: Callable[[A], B], tasks: Iterable[A], worth_it: bool = True) -> Iterator[B]:
    """Do the tasks on several threads, and yield the results in the tasks' order.

    Their sum is then the same on any number of threads.
    """
    if not worth_it:
        yield from map(work, tasks)
        return
    pool = ThreadPoolExecutor(thread_count())
    try:
        yield from pool.map(work, tasks)
    finally:
        pool.shutdown(cancel_futures=True)


@contextmanager
def meanwhile(work: Callable[[], B], worth_it: bool) -> Iterator[Callable[[], B]]:
    """Do the work beside a block, and give the way to its result.

    On short arrays two threads only queue for the interpreter, so there it waits until asked for.
    """
    if not worth_it:
        yield work
        return
    with ThreadPoolExecutor(1) as pool:
        yield pool.submit(work).result


def one_ahead(work: Callable[[A], B], tasks: Sequence[A]) -> Iterator[B]:
    """Yield each result in order, while another thread works on the next."""
    with ThreadPoolExecutor(1) as pool:
        waiting = [pool.submit(work, task) for task in tasks[:1]]
        for at in range(1, len(tasks) + 1):
            waiting += [pool.submit(work, task) for task in tasks[at : at + 1]]
            yield waiting.pop(0).result()


def reuse_memory() -> None:
    """Have glibc reuse freed memory, in one heap for all threads. Call it before numpy is loaded.

    Else each thread keeps what it has freed, half a GiB on a national run; and every array of some
    megabytes is handed back to the system, which must clear its pages again for the next.
    Huge pages then gain little, and a virtual machine is slow to provide them.
    """
    os.environ.setdefault("NUMPY_MADVISE_HUGEPAGE", "0")
    options = {M_ARENA_MAX: 1, M_MMAP_MAX: 0, M_TRIM_THRESHOLD: 256 << 20}
    if sys.platform == "linux":
        with suppress(AttributeError):  # another C library
            for option, value in options.items():
                ctypes.CDLL(None).mallopt(option, value)


class Deferred(Generic[B]):
    """Deferred work is done once, when its result is first asked for, and then let go."""

    _result: B

    def __init__(self, work: Callable[[], B]) -> None:
        self._work: Callable[[], B] | None = work
        self._lock = Lock()

    def __call__(self) -> B:
        with self._lock:
            if self._work:
                self._result, self._work = self._work(), None
        return self._result
