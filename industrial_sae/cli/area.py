"""The commands of the companion estimators."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import industrial_sae as sae
from industrial_sae.cli import options
from industrial_sae.cli.terminal import tell, tell_notes
from industrial_sae.companions.settings import (
    AreaSettings,
    ClassSettings,
    CompositeSettings,
    DirectSettings,
)

if TYPE_CHECKING:
    from industrial_sae.companions.columns import Estimates

OutFile = Annotated[Path | None, options.file_option("Write the estimates, as .csv or .parquet.")]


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
    """Fit Fay-Herriot and Rao-Yu models of direct estimates, with time effects."""
    from industrial_sae.support.writing import require_unused

    require_unused(out)
    result = sae.area_model(panel if len(panel) > 1 else panel[0], auxiliary, controls, **flags)
    result.save(out)
    result.page().show()
    tell_notes(result.notes)
    tell(f"Wrote {out / 'estimates.csv'}. Look at {out / 'diagnostics.html'}.")


@options.with_settings(DirectSettings, leave_out=["digits"])
def direct(
    sample: Annotated[
        Path, typer.Argument(metavar="SAMPLE", help="Units with their area, weight and values.")
    ],
    *,
    out: OutFile = None,
    flags: dict[str, Any],
) -> None:
    """Estimate weighted totals by area and period, with their design variances."""
    _deliver(lambda: sae.direct(sample, **flags), out, sample)


@options.with_settings(CompositeSettings, leave_out=["digits"])
def composite(
    rates: Annotated[
        Path, typer.Argument(metavar="RATES", help="Direct growth rates by area and period.")
    ],
    *,
    shares: Annotated[Path | None, options.file_option("Each area's shares by branch.")] = None,
    national: Annotated[Path | None, options.file_option("Each branch's national rates.")] = None,
    out: OutFile = None,
    flags: dict[str, Any],
) -> None:
    """Estimate growth rates that blend each area's own with that of its mix of branches."""
    _deliver(lambda: sae.composite(rates, shares, national, **flags), out, rates, shares, national)


@options.with_settings(ClassSettings, leave_out=["digits"])
def classes(
    cells: Annotated[
        Path, typer.Argument(metavar="CELLS", help="N, n and the sample mean by class and area.")
    ],
    *,
    out: OutFile = None,
    flags: dict[str, Any],
) -> None:
    """Predict areas' totals and rates by Royall's predictor, from a table of classes by areas."""
    _deliver(lambda: sae.class_predictor(cells, **flags), out, cells)


def _deliver(estimate: Callable[[], "Estimates"], out: Path | None, *inputs: Path | None) -> None:
    """Estimate, show the result and its notes, and write the table if a file is named."""
    from industrial_sae.support.writing import require_table_name, save_table

    if out:
        require_table_name(out, *inputs)
    result = estimate()
    result.page().show()
    tell_notes(result.notes)
    if out:
        save_table(result.estimates, out)
        tell(f"Wrote {out}.")


app = typer.Typer(
    cls=options.PlainGroup,
    no_args_is_help=True,
    help="Estimators for areas without a unit-level directory.",
)
for command in (direct, fit, composite, classes):
    app.command(cls=options.PlainCommand)(command)
