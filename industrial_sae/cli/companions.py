"""The commands of the direct, composite and class-by-area estimators."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import industrial_sae as sae
from industrial_sae.area.settings import ClassSettings, CompositeSettings, DirectSettings
from industrial_sae.cli import options
from industrial_sae.cli.terminal import tell, tell_notes

if TYPE_CHECKING:
    from industrial_sae.area.estimates import Estimates

OutFile = Annotated[Path | None, options.file_option("Write the estimates, as .csv or .parquet.")]


@options.with_settings(DirectSettings, leave_out=["digits"])
def direct(
    sample: Annotated[
        Path, typer.Argument(metavar="SAMPLE", help="Units with their area, weight and values.")
    ],
    *,
    out: OutFile = None,
    flags: dict[str, Any],
) -> None:
    """Weighted totals by area and period, with their design variances."""
    _check_out(out, sample)
    _deliver(sae.direct(sample, **flags), out)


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
    """Growth rates that blend each area's own with that of its mix of branches."""
    _check_out(out, rates, shares, national)
    _deliver(sae.composite(rates, shares, national, **flags), out)


@options.with_settings(ClassSettings, leave_out=["digits"])
def classes(
    cells: Annotated[
        Path, typer.Argument(metavar="CELLS", help="N, n and the sample mean by class and area.")
    ],
    *,
    out: OutFile = None,
    flags: dict[str, Any],
) -> None:
    """Royall's predictor of areas' totals and rates, from a table of classes by areas."""
    _check_out(out, cells)
    _deliver(sae.class_predictor(cells, **flags), out)


def _check_out(out: Path | None, *inputs: Path | None) -> None:
    from industrial_sae.support.writing import require_table_name

    if out:
        require_table_name(out, *inputs)


def _deliver(result: "Estimates", out: Path | None) -> None:
    from industrial_sae.support.writing import save_table

    result.page().show()
    tell_notes(result.notes)
    if out:
        save_table(result.estimates, out)
        tell(f"Wrote {out}.")
