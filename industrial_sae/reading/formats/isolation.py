"""Run a native parser in a child process, with bounds on its memory and time."""

import atexit
import os
import pickle
import subprocess
import sys
import threading
from contextlib import suppress
from pathlib import Path
from typing import Any

from industrial_sae.reading.formats.limits import GIB

LARGE = 2**24  # after a file of this size the child is ended, to give its memory back
_children: dict[int, subprocess.Popen[bytes]] = {}  # by parent: a fork must not share one
_lock = threading.Lock()


class ParserError(Exception):
    """The parser refused the file, or died of it."""


def isolated(job: str, *arguments: Any, size: int) -> Any:
    """Run a job of worker.py in the child process, for a file that unpacks to ``size`` bytes."""
    with _lock:
        child = _child()
        assert child.stdin and child.stdout
        worked = False
        try:
            pickle.dump((job, arguments, 2 * GIB + 40 * size, 60 + size / 1e5), child.stdin)
            child.stdin.flush()
            succeeded, answer = pickle.load(child.stdout)
            worked = True
        except (OSError, EOFError, pickle.UnpicklingError):
            raise ParserError("it is damaged, or spans too many cells") from None
        finally:
            if not worked or size > LARGE:
                _end_child()
    if not succeeded:
        raise ParserError(answer)
    return answer


def _child() -> subprocess.Popen[bytes]:
    child = _children.get(os.getpid())
    if child is None or child.poll() is not None:
        _end_child()
        paths = os.pathsep.join(filter(None, map(str, sys.path)))
        child = _children[os.getpid()] = subprocess.Popen(
            [sys.executable, "-P", str(Path(__file__).with_name("worker.py"))],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env={**os.environ, "PYTHONPATH": paths, "OPENBLAS_NUM_THREADS": "1"},
        )
    return child


@atexit.register
def _end_child() -> None:
    if child := _children.pop(os.getpid(), None):
        child.kill()
        with suppress(OSError), child:  # closes the pipes and waits
            pass
