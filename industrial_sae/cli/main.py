"""The industrial-sae command. Each command imports its work when it runs, to start quickly."""

import errno
import gc
import glob
import io
import os
import signal
import sys
from contextlib import suppress
from typing import Annotated, Any

import typer

import industrial_sae
from industrial_sae.cli import archive, area, production, review
from industrial_sae.cli.options import PlainCommand, PlainGroup
from industrial_sae.cli.terminal import prepare_streams, tell
from industrial_sae.errors import InputError
from industrial_sae.support.csv_style import CsvStyle
from industrial_sae.support.threads import reuse_memory

BAD_INPUT = 2

app = typer.Typer(
    cls=PlainGroup, add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False
)
STAGES: dict[str, list[Any]] = {
    "To try it out": [production.demo],
    "1. Plan the sample": [production.plan],
    "2. Check the files, and screen the answers": [production.check, production.screen],
    "3. Run": [production.run],
    "4. Review": [
        review.audit,
        review.explain,
        review.report,
        review.compare,
        review.series,
        review.tabulate,
        review.values,
    ],
    "5. Publish": [production.publish],
    "6. Correct and revise": [review.recompute],
    "At any time": [archive.status, archive.archive],
    "Studies, and areas without a directory": [production.evaluate],
}
for panel, commands in STAGES.items():
    for subcommand in commands:
        app.command(cls=PlainCommand, rich_help_panel=panel)(subcommand)
app.add_typer(area.app, name="area", rich_help_panel=panel)


def _show_version(asked: bool) -> None:
    if asked:
        typer.echo(f"industrial-sae {industrial_sae.__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
    excel_csv: Annotated[
        bool,
        typer.Option(
            "--excel-csv",
            envvar="INDUSTRIAL_SAE_EXCEL_CSV",
            help="Mark every CSV file as UTF-8, so that Excel shows its accents.",
        ),
    ] = False,
) -> None:
    """District totals with honest errors, from an industrial survey and its directory."""
    CsvStyle.for_excel = excel_csv


def expanded(arguments: list[str]) -> list[str]:
    """Expand ``~``, environment variables and wildcards, which Windows leaves to the program.

    Brackets are no wildcards there, since file names have them.
    """
    return [
        argument
        for text in map(os.path.expandvars, map(os.path.expanduser, arguments))
        for argument in _matching(text) or [text]
    ]


def _matching(text: str) -> list[str]:
    pattern = text.replace("[", "[[]")
    return sorted(glob.glob(pattern)) if set("*?") & set(text) else []  # noqa: PTH207


def command() -> None:
    """Start the program, sparing it the garbage collection that would slow imports and exit."""
    gc.set_threshold(200_000)
    reuse_memory()
    try:
        main()
    finally:
        gc.freeze()


def main(arguments: list[str] | None = None) -> None:
    """Run a command. Bad input ends it with one line for each fault, and no traceback."""
    prepare_streams()
    # Leave through the clean-up blocks, so that no draft folder stays behind.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        if arguments is None and sys.platform == "win32":
            arguments = expanded(sys.argv[1:])
        try:
            app(arguments, prog_name="industrial-sae")
        finally:
            sys.stdout.flush()
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EIO, errno.EFBIG):
            raise
        sys.stdout = io.StringIO()  # or Python would try again as it exits
        with suppress(OSError):
            tell(f"error: the output cannot be written: {error.strerror}\n  Free some space.")
        sys.exit(BAD_INPUT)
    except InputError as error:
        for fault in error.faults:
            tell(f"error: {fault.describe()}")
        sys.exit(BAD_INPUT)
