"""How numba kernels are compiled and cached.

Numba's cache does not notice a change in another file, so kernels that call each other share one.
"""

import logging
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import event

F = TypeVar("F", bound=Callable[..., Any])


def kernel(function: F) -> F:
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy"}
    try:
        return cast(F, numba.njit(cache=True, **options)(function))
    except RuntimeError:
        # Neither the install folder nor the home folder is writable: compile on every run.
        return cast(F, numba.njit(**options)(function))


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
                "Compiling the numerical routines; later runs start faster."
            )

    def on_end(self, ended: event.Event) -> None:
        """Numba requires both hooks."""


event.register("numba:compile", _CompileNotice())
