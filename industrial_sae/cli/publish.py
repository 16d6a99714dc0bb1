"""The command that writes the tables for the public."""

from pathlib import Path
from typing import Annotated, Any

import typer

import industrial_sae as sae
from industrial_sae.cli import options
from industrial_sae.cli.terminal import tell
from industrial_sae.settings import PublishSettings


@options.with_settings(PublishSettings)
def publish(
    run: options.RunFolder,
    *,
    out: Annotated[Path, typer.Option(metavar="DIR", help="A new folder for the tables.")],
    earlier: Annotated[
        Path | None, typer.Option(metavar="RUN", help="An earlier run, to show beside this one.")
    ] = None,
    flags: dict[str, Any],
) -> None:
    """Write tables.xlsx and tables.csv, with quality flags and confidential cells hidden."""
    sae.publish(run, out, earlier, **flags).page().show()
    tell(f"Wrote {out / 'tables.xlsx'} and {out / 'tables.csv'}.")
