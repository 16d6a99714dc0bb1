"""Compile numba kernels, and cache them.

Numba freezes constants, other kernels and the fields of named tuples into a kernel, but its cache
watches only the kernel's own file. So each kernel is cached under a name that holds a digest of
its file and of every file of the package that this imports, directly or not.
"""

import hashlib
import logging
import re
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np

from industrial_sae.support import FIRST_IMPORTED

F = TypeVar("F", bound=Callable[..., Any])
IMPORT = re.compile(r"^ *(?:from ([\w.]+) )?import (\([^)]*\)|.*)", re.MULTILINE)
MARK = "__"  # between a kernel's name and its digest


def kernel(function: F, **options: Any) -> F:
    """Compile the function on first use, and cache it. It releases the interpreter's lock."""
    options |= {"nogil": True, "error_model": "numpy"}
    # Without readable sources or a writable folder, it is compiled anew in each process.
    with suppress(OSError, RuntimeError):
        if digest := _digest(Path(function.__code__.co_filename), function.__module__):
            function.__qualname__ += MARK + digest
            compiled: Any = numba.njit(cache=True, **options)(function)
            # Numba does not promise to keep what this rests on. Its public cache serves too.
            with suppress(ImportError, AttributeError, TypeError):
                compiled._cache = _forgiving_cache()(function)
            return cast(F, compiled)
    return cast(F, numba.njit(**options)(function))


def summing_kernel(function: F) -> F:
    """Compile a kernel whose sums may be regrouped for speed, alike on any number of threads."""
    return kernel(function, fastmath={"reassoc"})


def inlined(function: F) -> F:
    """Compile a helper of an inner loop, where a call would cost more than its work."""
    return cast(F, numba.njit(inline="always", error_model="numpy")(function))


@cache
def _digest(path: Path, module: str) -> str | None:
    """Return the digest of all that a module's kernels rest on, or None if that just changed."""
    package = module.partition(".")[0]
    root = path.parents[module.count(".")]
    sources, waiting = {}, [path]
    while waiting:
        if (file := waiting.pop()) not in sources:
            sources[file], imports = _read_source(file, root, package)
            waiting += imports
    if None in sources.values():
        return None
    parts = (numba.__version__, np.__version__, [sources[file] for file in sorted(sources)])
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:12]


@cache
def _read_source(path: Path, root: Path, package: str) -> tuple[str | None, list[Path]]:
    """Return a file's hash, unless it changed under this process, and the files that it imports."""
    source = path.read_bytes()
    modules = set()
    for parent, names in IMPORT.findall(source.decode()):
        if package in (parent or names):
            imported = re.findall(r"[\w.]+", names)
            modules |= (
                {parent, *(f"{parent}.{name}" for name in imported)} if parent else {*imported}
            )
    files = _modules(root, package)
    is_running = path.stat().st_mtime <= FIRST_IMPORTED
    digest = hashlib.sha256(source).hexdigest() if is_running else None
    return digest, [files[module] for module in modules & files.keys()]


@cache
def _modules(root: Path, package: str) -> dict[str, Path]:
    """Return the file of each of a package's modules, by its dotted name."""
    return {
        ".".join(file.parts[len(root.parts) :])[:-3].removesuffix(".__init__"): file
        for file in [root / f"{package}.py", *(root / package).rglob("*.py")]
        if file.is_file()
    }


@cache
def _forgiving_cache() -> Any:
    """Return a cache that loads faster than numba's own, and that no damage can stop."""
    from numba.core.caching import FunctionCache
    from numba.core.runtime import rtsys

    load, start_runtime = FunctionCache._load_overload, rtsys.initialize

    class ForgivingCache(FunctionCache):
        def __init__(self, function: Callable[..., Any]) -> None:
            super().__init__(function)
            module = Path(function.__code__.co_filename).stem
            self.file_stem = f"{module}.{function.__qualname__}"

        def load_overload(self, sig: Any, target_context: Any) -> Any:
            """Load a kernel without first importing all that numba needs to compile one."""
            try:
                start_runtime(target_context)
                loaded = load(self, sig, target_context)
            except Exception:  # unpickling raises all manner of things
                with suppress(OSError):
                    self.flush()
                return None
            # After a write that failed, the index can point at the file of other arguments.
            return loaded if loaded and loaded.signature.args == tuple(sig) else None

        def save_overload(self, sig: Any, data: Any) -> None:
            """Store a kernel if that is possible, and remove those of earlier sources."""
            with suppress(Exception):
                name = self.file_stem.rpartition(MARK)[0]
                for file in Path(self.cache_path).glob(f"{name}{MARK}*.nb[ic]"):
                    if not file.name.startswith(self.file_stem):
                        file.unlink()
            with suppress(Exception):
                super().save_overload(sig, data)

    return ForgivingCache


def _announce_compiling() -> None:
    """Have the wait explained, once, when a kernel of ours is not in the cache."""
    from numba.core import event

    class Notice(event.Listener):
        said = False

        def on_start(self, started: event.Event) -> None:
            with suppress(AttributeError, KeyError):
                module = started.data["dispatcher"].py_func.__module__ or ""
                if not self.said and module.startswith("industrial_sae"):
                    self.said = True
                    logging.getLogger("industrial_sae").info(
                        "Compiling the numerical routines that this command needs, which is done"
                        " only once."
                    )

        def on_end(self, ended: event.Event) -> None:
            """Do nothing, though numba requires both hooks."""

    event.register("numba:compile", Notice())


with suppress(ImportError, AttributeError):
    _announce_compiling()
