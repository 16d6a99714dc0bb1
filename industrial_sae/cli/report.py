"""The command that writes the report."""

from pathlib import Path
from typing import Annotated

import typer

from industrial_sae.cli.options import RunFolder, file_option
from industrial_sae.cli.review import AUDIT_FAILED
from industrial_sae.cli.terminal import tell


def report(
    run: RunFolder,
    boundaries: Annotated[Path | None, file_option("The districts as GeoJSON, for maps.")] = None,
    boundary_name: Annotated[
        str | None,
        typer.Option(
            metavar="PROPERTY", help="The property with their names. Default: the best match."
        ),
    ] = None,
    out: Annotated[Path | None, file_option("The page. Default: RUN/report.html.")] = None,
) -> None:
    """Write one HTML page for reviewing a run. Exit status 1 if its audit fails."""
    from industrial_sae.review.report.document import write_report

    out = out or run / "report.html"
    verdict = write_report(run, out, boundaries, boundary_name)
    tell(f"Wrote the report to {out}; open it in a browser. It is confidential.")
    if not verdict.passed:
        tell(verdict.headline)
        raise typer.Exit(AUDIT_FAILED)
