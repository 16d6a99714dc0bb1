"""The public note on method. It has no fact about a single cell, nor the rules that hide one."""

import polars as pl

from industrial_sae.inputs.wording.language import Language
from industrial_sae.runs.record import RunRecord
from industrial_sae.settings.publishing import PublishSettings


def method_note(
    run: RunRecord, selected: pl.DataFrame, settings: PublishSettings, say: Language
) -> dict[str, str]:
    """Its paragraphs, by the keys of their headings. ``selected`` are the units that were asked."""
    directory, take_all_from = run.inputs.directory, run.settings.take_all_from
    listed, staff = float(directory["employment"].sum()), float(selected["employment"].sum())
    large, closed, answered = selected["large", "closed", "answered"].sum().row(0)
    steps = [
        run.settings.prediction,
        run.settings.estimator,
        *["covariates"] * bool(run.size_measures["covariate"].count()),
        *["previous"] * (run.inputs.previous is not None),
        *["counts"] * bool(run.settings.counts),
    ]
    sources = set(run.calibration["source"])
    sample = say("method.sample", sampled=len(selected), percent=round(100 * staff / (listed or 1)))
    silent = len(selected) - answered - closed
    response = say("method.response", answered=answered, closed=closed, silent=silent)
    design = say(
        "method.design",
        size=take_all_from,
        large=large,
        drawn=len(selected) - large,
        small=len(directory) - large,
    )
    return {
        "coverage": say(
            "method.coverage",
            units=len(directory),
            districts=directory["district"].n_unique(),
            provinces=directory["province"].n_unique(),
            sectors=run.inputs.sectors[run.calibrate_by].n_unique(),
        ),
        "design": f"{design} {say('method.weights' if len(run.weighted) else 'method.no_weights')}",
        "sample": f"{sample} {response}",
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
