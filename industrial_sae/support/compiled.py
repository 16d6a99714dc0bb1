"""How numba kernels are compiled and cached.

Numba's cache does not notice a change in another file, so kernels that call each other share one.
"""

import logging
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys

F = TypeVar("F", bound=Callable[..., Any])


class _ForgivingCache(FunctionCache):
    """A cache that is damaged or cannot be written only costs the time to compile."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """Numba's own would first import all that it needs to compile, which is slow."""
        try:
            rtsys.initialize(target_context)
            return self._load_overload(sig, target_context)
        except Exception:  # unpickling raises all manner of things
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(Exception):
            super().save_overload(sig, data)


def kernel(function: F, **options: Any) -> F:
    """Compiled on first use, and cached. It releases the interpreter's lock."""
    compiled: Any = numba.njit(nogil=True, error_model="numpy", **options)(function)
    with suppress(RuntimeError):  # neither the install folder nor the home folder is writable
        compiled._cache = _ForgivingCache(function)
    return cast(F, compiled)


def summing_kernel(function: F) -> F:
    """One whose sums may be regrouped for speed, though alike on any number of threads."""
    return kernel(function, fastmath={"reassoc"})


def inlined(function: F) -> F:
    """For a helper of an inner loop, where a call would cost more than its work."""
    return cast(F, numba.njit(inline="always", error_model="numpy")(function))


class _CompileNotice(event.Listener):
    """Explains the wait, once, when a kernel of ours is not in the cache."""

    said = False

    def on_start(self, started: event.Event) -> None:
        module = started.data["dispatcher"].py_func.__module__ or ""
        if not self.said and module.startswith("industrial_sae"):
            self.said = True
            logging.getLogger("industrial_sae").info(
                "Compiling the numerical routines that this command needs, which is done only once."
            )

    def on_end(self, ended: event.Event) -> None:
        """Numba requires both hooks."""


event.register("numba:compile", _CompileNotice())
