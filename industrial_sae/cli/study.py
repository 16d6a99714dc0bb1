"""The command that tries the estimators on a known population."""

from pathlib import Path
from typing import Annotated, Any

import typer

import industrial_sae as sae
from industrial_sae.cli import options
from industrial_sae.cli.terminal import tell, tell_notes
from industrial_sae.settings import EvaluateSettings


@options.with_settings(EvaluateSettings, leave_out=("override", "estimator", "title", "period"))
def evaluate(
    population: Annotated[
        Path, typer.Argument(metavar="POPULATION", help="A directory with every unit's values.")
    ],
    *,
    sectors: options.SectorsFile = None,
    out: Annotated[Path, options.file_option("The table. Default: evaluation.csv.")] = Path(
        "evaluation.csv"
    ),
    flags: dict[str, Any],
) -> None:
    """Draw many samples from a known population, and score each estimator and its errors."""
    from industrial_sae.support.writing import require_table_name, save_table

    require_table_name(out, population, sectors)
    study = sae.evaluate(population, sectors, **flags)
    study.page().show()
    save_table(study.table, out)
    tell_notes(study.notes)
    tell(f"Wrote {out}.")
