"""The commands of the companion estimators."""

from pathlib import Path
from typing import Annotated, Any

import typer

import industrial_sae as sae
from industrial_sae.area.models.settings import AreaSettings
from industrial_sae.cli import companions, options
from industrial_sae.cli.terminal import tell, tell_notes


@options.with_settings(AreaSettings, leave_out=["digits"])
def fit(
    panel: Annotated[
        list[Path],
        typer.Argument(metavar="PANEL | RUN...", help="Direct estimates, or yearly runs' folders."),
    ],
    *,
    auxiliary: Annotated[Path | None, options.file_option("Covariates by area and period.")] = None,
    controls: Annotated[Path | None, options.file_option("Totals to calibrate to.")] = None,
    out: Annotated[Path, typer.Option(metavar="DIR", help="A new folder for the results.")],
    flags: dict[str, Any],
) -> None:
    """Fay-Herriot and Rao-Yu models of direct estimates, with time effects."""
    from industrial_sae.support.writing import require_unused

    require_unused(out)
    result = sae.area_model(panel if len(panel) > 1 else panel[0], auxiliary, controls, **flags)
    result.save(out)
    result.page().show()
    tell_notes(result.notes)
    tell(f"Wrote {out / 'estimates.csv'}. Look at {out / 'diagnostics.html'}.")


app = typer.Typer(no_args_is_help=True, help="Estimators for areas without a unit-level directory.")
for command in (companions.direct, fit, companions.composite, companions.classes):
    app.command()(command)
