"""The public note on method. It has no fact about a single cell, nor the rules that hide one."""

from industrial_sae.inputs.wording.language import Language
from industrial_sae.runs.record import RunRecord
from industrial_sae.settings.publishing import PublishSettings


def method_note(run: RunRecord, settings: PublishSettings, say: Language) -> list[tuple[str, str]]:
    """Its headings and paragraphs."""
    inputs = run.inputs
    directory, sample = inputs.directory, inputs.sample
    listed, sampled = (float(table["employment"].sum()) for table in (directory, sample))
    steps = [
        run.settings.prediction,
        run.settings.estimator,
        *["covariates"] * bool(run.size_measures["covariate"].count()),
        *["previous"] * (inputs.previous is not None),
        *["counts"] * bool(run.settings.counts),
    ]
    sources = set(run.calibration["source"])
    paragraphs = {
        "coverage": say(
            "method.coverage",
            units=len(directory),
            districts=directory["district"].n_unique(),
            provinces=directory["province"].n_unique(),
            sectors=inputs.sectors[run.calibrate_by].n_unique(),
        ),
        "sample": say(
            "method.sample", sampled=len(sample), percent=round(100 * sampled / (listed or 1))
        ),
        "estimation": " ".join(say(f"method.{step}") for step in steps),
        "calibration": say(
            f"method.{'both' if len(sources) > 1 else min(sources, default='none')}"
        ),
        "errors": say(
            "method.errors", caution=100 * settings.caution, unreliable=100 * settings.unreliable
        ),
        "rounding": say("method.rounding"),
        "confidentiality": say(
            "method.noise" if settings.protection == "noise" else "method.confidentiality"
        ),
    }
    return [(say(f"method.{key}_term"), text) for key, text in paragraphs.items()]
