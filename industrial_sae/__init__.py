"""District totals with honest errors, from an industrial survey and its directory."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from industrial_sae.errors import InputError

if TYPE_CHECKING:
    from industrial_sae.publishing.publish import publish
    from industrial_sae.reporting.report import report
    from industrial_sae.runs.audit import audit
    from industrial_sae.runs.check import check
    from industrial_sae.runs.compare import compare
    from industrial_sae.runs.run import Run, estimate, load
    from industrial_sae.simulation.evaluate import evaluate
    from industrial_sae.simulation.synthetic import synthetic_survey

__all__ = [
    "InputError",
    "Run",
    "audit",
    "check",
    "compare",
    "estimate",
    "evaluate",
    "load",
    "publish",
    "report",
    "synthetic_survey",
]

# Names load on first use, so that a command pays only for what it needs.
_HOMES = {
    "reporting.report": ("report",),
    "publishing.publish": ("publish",),
    "runs.audit": ("audit",),
    "runs.check": ("check",),
    "runs.compare": ("compare",),
    "runs.run": ("Run", "estimate", "load"),
    "simulation.evaluate": ("evaluate",),
    "simulation.synthetic": ("synthetic_survey",),
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("industrial-sae")
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
