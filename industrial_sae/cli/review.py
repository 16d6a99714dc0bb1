"""The commands that question, correct, check and report a stored run."""

from contextlib import nullcontext
from pathlib import Path
from typing import Annotated, Any

import typer

import industrial_sae as sae
from industrial_sae.cli.archive import (
    archive_with,
    chosen_run,
    chosen_runs,
    last_period,
    run_and_names,
)
from industrial_sae.cli.options import (
    ArchiveFolder,
    Reason,
    RunFolder,
    file_option,
    out_option,
    require_place,
    with_settings,
)
from industrial_sae.cli.terminal import starting_numba, tell, tell_notes
from industrial_sae.display.text import quoted
from industrial_sae.errors import counted, listed
from industrial_sae.settings.base import ReadSettings
from industrial_sae.settings.publishing import FACTOR_HIGH, FACTOR_LOW
from industrial_sae.settings.yearly import TabulateSettings

AUDIT_FAILED = 1
reading_flags = with_settings(ReadSettings, leave_out=["digits"])

ByGrouping = Annotated[
    str | None,
    typer.Option(
        metavar="NAME", help="One of the latest run's groupings, in place of its sectors."
    ),
]
TodaysCodes = Annotated[
    bool,
    typer.Option("--todays-codes", help="Where districts or sectors changed, compare on today's."),
]


def explain(
    run: RunFolder = None,
    subclass: Annotated[
        str | None, typer.Option(metavar="CODE", help="A subclass's activity code.")
    ] = None,
    variable: Annotated[
        str | None, typer.Option(metavar="NAME", help="The variable. Default: the first.")
    ] = None,
    sector: Annotated[
        str | None, typer.Option(metavar="NAME", help="A sector. Default: all activities.")
    ] = None,
    area: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="A district or province. Default: the region."),
    ] = None,
    public: Annotated[
        bool,
        typer.Option("--public", help="Give the area's page for the public, which names no firm."),
    ] = False,
    released: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="With --public: the published tables to take it from."),
    ] = None,
    earlier: Annotated[
        Path | None,
        typer.Option(
            metavar="RUN", help="An earlier run or period: explain the change since then."
        ),
    ] = None,
    language: Annotated[
        str | None,
        typer.Option(metavar="TEXT", help="With --public: en, es or a language's .toml file."),
    ] = None,
    out: Annotated[Path | None, file_option("With --public: write the page, as .html.")] = None,
    archive: ArchiveFolder = None,
) -> None:
    """Follow a subclass, a total or its change back to the firms, or give an area's public page."""
    from industrial_sae.run import require_one_reader
    from industrial_sae.runs.record import FOR_A_TOTAL, OWNERS, TABLES
    from industrial_sae.runs.store.folder import load_run

    require_one_reader(public, (subclass, variable, sector), (released, language, out))
    run = chosen_run(run, archive)
    earlier = earlier and chosen_run(earlier, archive)
    if public:
        from industrial_sae.publishing.area_page import area_page

        kept = None if released else archive_with(run, archive)
        page = area_page(run, area or "all", released, earlier, language, kept)
        if out:
            page.save(out)
        page.page().show()
        if not (released or kept):
            return tell(
                f"{f'Wrote {out}. ' * bool(out)}If any table of this period is public, do not"
                " release this page: make it from that folder, with --released."
            )
        return tell(f"Wrote {out}." if out else "For a page to print, add --out FILE.html.")
    is_total = sector is not None or area is not None or earlier is not None
    with starting_numba() if is_total else nullcontext():
        stored = sae.Run(
            **load_run(
                run, (*FOR_A_TOTAL, *["ratios"] * bool(earlier), OWNERS) if is_total else TABLES
            )
        )
    stored.explain(subclass, variable, sector=sector, area=area, earlier=earlier).page().show()


@reading_flags
def recompute(
    run: RunFolder = None,
    subclass: Annotated[
        str | None, typer.Option(metavar="CODE", help="Change only this subclass.")
    ] = None,
    *,
    out: Annotated[Path | None, out_option("NEW", "the new run")] = None,
    sample: Annotated[Path | None, file_option("Corrected or late rows of the sample.")] = None,
    atypical: Annotated[
        list[str] | None, typer.Option(metavar="ID", help="A unit to mark atypical; repeatable.")
    ] = None,
    model: Annotated[str | None, typer.Option(metavar="ratio", help="Force this model.")] = None,
    fit_digits: Annotated[
        int | None, typer.Option(metavar="N", help="Fit on this many digits; 0 for all activities.")
    ] = None,
    controls: Annotated[Path | None, file_option("Controls that replace the run's.")] = None,
    variable: Annotated[
        str | None, typer.Option(metavar="NAME", help="Change only this variable.")
    ] = None,
    reason: Reason = None,
    directory: Annotated[
        Path | None, file_option("Corrected, new or closed units of the directory.")
    ] = None,
    sectors: Annotated[Path | None, file_option("The sectors table, for a new subclass.")] = None,
    archive: ArchiveFolder = None,
    flags: dict[str, Any],
) -> None:
    """Make corrections and write a new run; the old one is untouched."""
    from industrial_sae.archives.runs import kept
    from industrial_sae.review.revision import method_page, news, revision_page
    from industrial_sae.run import recomputed
    from industrial_sae.runs.record import FOR_REFITTING, TABLES
    from industrial_sae.runs.store.folder import load_run

    run = chosen_run(run, archive)
    own = archive_with(run, archive)
    require_place(out, own.root if own else None)
    with starting_numba("runs.making"):
        before = sae.Run(**load_run(run, (*TABLES, FOR_REFITTING)))
    asked: dict[str, Any] = {"model": model, "fit_digits": fit_digits, "atypical": atypical or ()}
    asked |= {"variable": variable, "reason": reason}
    tables: dict[str, Any] = {
        "directory": directory,
        "sample": sample,
        "controls": controls,
        "sectors": sectors,
    }
    uncorrected, after = recomputed(before, subclass, asked, tables, flags)
    after = kept(after, own) if own else after
    if out:
        after.save(out)
    out = out or (own.entries[-1].path if own else Path())
    if uncorrected is not before:
        method_page(before, uncorrected).show()
    revision_page(uncorrected, after).show()
    if atypical:
        tell(f"Marked as atypical: {listed(atypical)}.")
    tell_notes(news(uncorrected, after))
    tell(f"Wrote {out}. Next: industrial-sae audit {quoted(out)}")


@reading_flags
def audit(
    run: RunFolder = None,
    controls: Annotated[Path | None, file_option("Other controls to check against.")] = None,
    factor_low: Annotated[
        float, typer.Option(metavar="N", help="Warn of factors below.")
    ] = FACTOR_LOW,
    factor_high: Annotated[
        float, typer.Option(metavar="N", help="Warn of factors above.")
    ] = FACTOR_HIGH,
    limit: Annotated[
        int | None,
        typer.Option(
            metavar="N", min=1, help="How many causes, and failures of each kind, to show."
        ),
    ] = None,
    json: Annotated[bool, typer.Option("--json", help="Write every finding as JSON.")] = False,
    archive: ArchiveFolder = None,
    *,
    flags: dict[str, Any],
) -> None:
    """Check a run's files, sums and calibration. Exit status 1 if it fails."""
    run = chosen_run(run, archive)
    verdict = sae.audit(run, controls, factor_low=factor_low, factor_high=factor_high, **flags)
    if json:
        typer.echo(verdict.to_json())
    else:
        verdict.page(limit).show()
    if not verdict.passed:
        raise typer.Exit(AUDIT_FAILED)


def compare(
    earlier: Annotated[
        Path | None,
        typer.Argument(
            metavar="EARLIER", help="The earlier run. Default: last period's final one."
        ),
    ] = None,
    later: Annotated[
        Path | None, typer.Argument(metavar="LATER", help="The later run. Default: the latest.")
    ] = None,
    out: Annotated[Path | None, file_option("Also write the table as CSV.")] = None,
    by_sector: Annotated[
        bool, typer.Option("--by-sector", help="Give sectors, in place of all activities.")
    ] = False,
    todays_codes: TodaysCodes = False,
    by: ByGrouping = None,
    variable: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="A variable to show; repeatable.")
    ] = None,
    archive: ArchiveFolder = None,
) -> None:
    """Set two runs side by side, with the percent change and its error."""
    from industrial_sae.support.writing import save_table

    later = chosen_run(later, archive)
    earlier = chosen_run(earlier, archive) if earlier else last_period(later)
    with starting_numba():
        comparison = sae.compare(earlier, later, todays_codes, by=by, variables=variable)
    by_sector |= bool(by)
    if out:
        save_table(comparison.sectors if by_sector else comparison.table, out)
    comparison.page(by_sector).show()


def series(
    runs: Annotated[
        list[Path] | None,
        typer.Argument(metavar="[RUN]...", help="One for each period. Default: the final ones."),
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="A new folder for the table and the charts.")
    ] = None,
    todays_codes: TodaysCodes = False,
    by: ByGrouping = None,
    archive: ArchiveFolder = None,
) -> None:
    """Give totals and changes over many periods, with their intervals."""
    from industrial_sae.support.writing import require_unused

    if out:
        require_unused(out)
    linked = sae.series(chosen_runs(runs, archive), todays_codes, by=by)
    if out:
        linked.save(out)
    linked.page().show()
    if out:
        tell(f"Wrote {out / 'series.csv'} and {out / 'series.html'}. They are confidential.")


def report(
    run: RunFolder = None,
    boundaries: Annotated[Path | None, file_option("The districts as GeoJSON, for maps.")] = None,
    boundary_name: Annotated[
        str | None,
        typer.Option(
            metavar="PROPERTY", help="The property with their names. Default: the best match."
        ),
    ] = None,
    out: Annotated[Path | None, file_option("The page. Default: RUN/report.html.")] = None,
    earlier: Annotated[
        Path | None,
        typer.Option(metavar="RUN", help="A run to show beside this one. Default: its previous."),
    ] = None,
    archive: ArchiveFolder = None,
) -> None:
    """Write one HTML page for reviewing a run. Exit status 1 if its audit fails."""
    from industrial_sae.archives.entries import RECORD
    from industrial_sae.review.report.document import write_report

    run = chosen_run(run, archive)
    # An archive's entries never change, so the page of one goes into the working folder.
    is_entry = (run.parent / RECORD).exists()
    out = out or (Path(f"report-{run.parent.name}.html") if is_entry else run / "report.html")
    verdict = write_report(run, out, boundaries, boundary_name, earlier)
    tell(f"Wrote the report to {out}; open it in a browser. It is confidential.")
    if not verdict.passed:
        tell(verdict.headline)
        raise typer.Exit(AUDIT_FAILED)


@with_settings(TabulateSettings)
def tabulate(
    run: RunFolder = None,
    more: Annotated[
        list[str] | None, typer.Argument(metavar="[NAME]...", help="Further names for --by.")
    ] = None,
    *,
    by: Annotated[
        list[str],
        typer.Option(
            metavar="NAME",
            help="An area or activity level, size_class, or a grouping; repeatable.",
        ),
    ],
    groups: Annotated[
        Path | None, file_option("Further groupings, by id, district or nace.")
    ] = None,
    out: Annotated[Path | None, file_option("Write the table, as .csv, .parquet or .xlsx.")] = None,
    archive: ArchiveFolder = None,
    flags: dict[str, Any],
) -> None:
    """Give totals and ratios by size class or any other groups, with errors. No cell is hidden."""
    from industrial_sae.runs.record import FOR_UNIT_VALUES
    from industrial_sae.runs.store.folder import opened
    from industrial_sae.support.writing import require_table_name, save_table
    from industrial_sae.tabulating import tabulation_page

    run, more = run_and_names(run, more, True, archive)
    if out:
        require_table_name(out, groups)
    with starting_numba():
        stored = opened(run, FOR_UNIT_VALUES)
    table = sae.tabulate(stored, [*by, *more], groups, **flags)
    if out:
        save_table(table, out)
    tabulation_page(table).show()
    wrote = f"Wrote {out}. " if out else ""
    tell(
        f"{wrote}The table is not protected. For one that may leave the office, use publish --by,"
        " with an archive or with every public folder as --released."
    )


def values(
    run: RunFolder = None,
    *,
    out: Annotated[Path, file_option("The file, as .parquet, .csv, .xlsx, .xpt, .sav or .dta.")],
    archive: ArchiveFolder = None,
) -> None:
    """Write each establishment's codes, groupings and values, and where each value came from."""
    count = len(sae.values(chosen_run(run, archive), out))
    tell(
        f"Wrote {counted(count, 'establishment')} to {out}. It is confidential, and a single"
        " prediction is no measurement."
    )
