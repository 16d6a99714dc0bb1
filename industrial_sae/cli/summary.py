"""What the terminal shows after a run."""

from pathlib import Path

import polars as pl

from industrial_sae.cli.terminal import figure, heading, percent, say, show_table, tell
from industrial_sae.errors import counted
from industrial_sae.inputs.status import unit_status
from industrial_sae.runs.record import RunRecord
from industrial_sae.runs.views import all_activities, area_label
from industrial_sae.survey import ALL

MOST_AREAS = 60


def show_summary(run: RunRecord, folder: Path) -> None:
    if title := " ".join(filter(None, (run.settings.title, run.settings.period))):
        say(title, "bold")
    _units(run)
    _models(run)
    _totals(run)
    show_warnings(run.notes, f"; all are in {folder / 'notes.csv'}")
    heading("Next")
    say(f"  The figures to publish are the column 'total' of {folder / 'estimates.csv'}.")


def _units(run: RunRecord) -> None:
    directory, sample = run.inputs.directory, run.inputs.sample
    listed, sampled = (
        int((table["employment"] >= run.settings.take_all_from).sum())
        for table in (directory, sample)
    )
    status = unit_status(sample, run.settings)
    atypical = int((status.atypical & ~status.closed).any(axis=0).sum())
    say(
        f"Directory  {counted(len(directory), 'establishment')} ({listed:,} large) in"
        f" {counted(len(run.inputs.sectors), 'subclass', 'subclasses')},"
        f" {counted(directory['district'].n_unique(), 'district')},"
        f" {counted(directory['province'].n_unique(), 'province')}"
    )
    say(
        f"Sample     {counted(len(sample), 'unit')} ({sampled:,} large); out of the fits:"
        f" {atypical:,} atypical, {int(status.closed.sum()):,} closed"
    )
    how = "not calibrated" if run.calibration.is_empty() else f"calibrated by {run.calibrate_by}"
    say(
        f"Estimated  {counted(len(run.estimates), 'total')} of"
        f" {counted(len(run.variables), 'variable')}, {how}"
    )


def _models(run: RunRecord) -> None:
    fits = run.fits.filter(stratum="small").with_columns(
        level=pl.when(fitted_on=ALL).then(0).otherwise(pl.col("fitted_on").str.len_chars())
    )
    if fits.is_empty():
        return
    levels = fits["level"].unique().sort(descending=True).to_list()
    models = fits["model"].unique().sort().to_list()
    heading("Subclasses by model, and by the level that their small units were fitted on")
    rows = []
    for variable in run.variables:
        own = fits.filter(variable=variable)
        counts = [(own["model"] == model).sum() for model in models]
        counts += [(own["level"] == level).sum() for level in levels]
        rows.append([variable, *(f"{count:,}" for count in counts)])
    show_table(["variable", *models, *(f"{n} digits" if n else ALL for n in levels)], rows)


def _totals(run: RunRecord) -> None:
    areas = all_activities(run.estimates, run.variables[0])
    heading(f"{run.variables[0]}, all activities")
    shown = areas.head(MOST_AREAS)
    show_table(
        ["area", "units", "sampled", "total", "CV"],
        (
            [
                indented(row["area_level"], row["area"]),
                f"{row['units']:,}",
                f"{row['sampled']:,}",
                figure(row["total"]),
                percent(row["cv"]),
            ]
            for row in shown.iter_rows(named=True)
        ),
        bold=(shown["area_level"] != "district").arg_true().to_list(),
    )
    if len(shown) < len(areas):
        say(f"... and {len(areas) - len(shown):,} more areas")


def indented(area_level: str, area: str) -> str:
    return ("  " if area_level == "district" else "") + area_label(area_level, area)


def show_warnings(notes: pl.DataFrame, where: str = "") -> None:
    warnings = notes.filter(severity="warning")
    others = counted(len(notes) - len(warnings), "other note")
    tell(f"\n{counted(len(warnings), 'warning')}, {others}{where}")
    kinds = warnings.group_by("kind").agg(pl.len(), pl.first("message", "variable", "id"))
    for kind, count, message, *about in kinds.sort("len", "kind", descending=[True, False]).rows():
        example = ", ".join(filter(None, about))
        tell(f"  {count:>5,} {kind}: {message}{f' ({example})' if example else ''}")
