"""District totals with honest errors, from an industrial survey and its directory."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from industrial_sae.errors import InputError

if TYPE_CHECKING:
    from industrial_sae.area.classes import class_predictor
    from industrial_sae.area.composite import composite
    from industrial_sae.area.direct import direct
    from industrial_sae.area.model import area_model
    from industrial_sae.publishing.publish import publish
    from industrial_sae.reporting.report import report
    from industrial_sae.runs.audit import audit
    from industrial_sae.runs.check import check
    from industrial_sae.runs.compare import compare
    from industrial_sae.runs.run import Run, estimate, load
    from industrial_sae.simulation.evaluate import evaluate
    from industrial_sae.simulation.panel import synthetic_panel
    from industrial_sae.simulation.synthetic import synthetic_survey

__all__ = [
    "InputError", "Run", "area_model", "audit", "check", "class_predictor", "compare", "composite",
    "direct", "estimate", "evaluate", "load", "publish", "report", "synthetic_panel",
    "synthetic_survey",
]  # fmt: skip

# Names load on first use, so that a command pays only for what it needs.
_HOMES = {
    "area.classes": ("class_predictor",),
    "area.composite": ("composite",),
    "area.direct": ("direct",),
    "area.model": ("area_model",),
    "publishing.publish": ("publish",),
    "reporting.report": ("report",),
    "runs.audit": ("audit",),
    "runs.check": ("check",),
    "runs.compare": ("compare",),
    "runs.run": ("Run", "estimate", "load"),
    "simulation.evaluate": ("evaluate",),
    "simulation.panel": ("synthetic_panel",),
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
