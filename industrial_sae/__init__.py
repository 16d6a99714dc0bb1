"""District totals with honest errors, from an industrial survey and its directory."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from industrial_sae.errors import InputError

if TYPE_CHECKING:
    from industrial_sae.archives.status import status
    from industrial_sae.archiving import archive
    from industrial_sae.companions.classes import class_predictor
    from industrial_sae.companions.composite import composite
    from industrial_sae.companions.direct import direct
    from industrial_sae.companions.models.fit import area_model
    from industrial_sae.establishments import values
    from industrial_sae.planning.plan import plan
    from industrial_sae.publishing.publish import publish
    from industrial_sae.review.audit.steps import audit
    from industrial_sae.review.calls import screen
    from industrial_sae.review.report.document import report
    from industrial_sae.run import Run, estimate, load
    from industrial_sae.runs.check import check
    from industrial_sae.simulation.evaluate import evaluate
    from industrial_sae.simulation.synthetic import synthetic_panel, synthetic_survey
    from industrial_sae.tabulating import tabulate
    from industrial_sae.years.compare import compare
    from industrial_sae.years.series import series

__all__ = [
    "InputError", "Run", "archive", "area_model", "audit", "check", "class_predictor", "compare",
    "composite", "direct", "estimate", "evaluate", "load", "plan", "publish", "report", "screen",
    "series", "status", "synthetic_panel", "synthetic_survey", "tabulate", "values",
]  # fmt: skip

# Names load on first use, so that a command pays only for what it needs.
_HOMES = {
    "archive": "archiving",
    "area_model": "companions.models.fit",
    "audit": "review.audit.steps",
    "check": "runs.check",
    "class_predictor": "companions.classes",
    "compare": "years.compare",
    "composite": "companions.composite",
    "direct": "companions.direct",
    "evaluate": "simulation.evaluate",
    "plan": "planning.plan",
    "publish": "publishing.publish",
    "report": "review.report.document",
    "screen": "review.calls",
    "series": "years.series",
    "status": "archives.status",
    "synthetic_panel": "simulation.synthetic",
    "synthetic_survey": "simulation.synthetic",
    "tabulate": "tabulating",
    "values": "establishments",
} | dict.fromkeys(("Run", "estimate", "load"), "run")


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("industrial-sae")
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
