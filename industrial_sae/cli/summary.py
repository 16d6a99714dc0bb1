"""The terminal shows this summary after a run."""

from pathlib import Path

import numpy as np
import polars as pl

from industrial_sae.archives.entries import Archive, Entry
from industrial_sae.archives.runs import last_final
from industrial_sae.cli.terminal import tell, tell_warnings
from industrial_sae.display.text import Page, figure, percent, quoted
from industrial_sae.errors import counted
from industrial_sae.inputs.survey.status import unit_status
from industrial_sae.review.audit.cost import NAMED, calibration_cost
from industrial_sae.review.residuals import fitted_digits
from industrial_sae.runs.record import BY_SECTOR, RunRecord, assigned_values
from industrial_sae.runs.store.folder import opened
from industrial_sae.runs.views import all_activities, area_table, cv_of
from industrial_sae.settings.base import PREVIOUS
from industrial_sae.survey.names import ALL, area_label

MOST_AREAS = 60


def show_summary(run: RunRecord, folder: Path, archive: Archive | None) -> None:
    """Show a run's units, models, totals and warnings, and the commands that come next."""
    page = Page()
    if title := " ".join(filter(None, (run.settings.title, run.settings.period))):
        page.heading(title)
    _units(page, run)
    _models(page, run)
    _totals(page, run)
    _weighted(page, run)
    if archive and (before := last_final(archive, run.settings.period)):
        _beside(page, run, before)
    calibration_cost(run).show_on(page, NAMED)
    page.show()
    _warnings(run.notes, folder / "notes.csv")

    page = Page("")
    page.say(
        f"The totals are in {folder / 'estimates.csv'}. It is confidential: no cell is hidden."
    )
    page.say("Next:")
    page.say(f"  industrial-sae audit {quoted(folder)}")
    page.say(
        f"  industrial-sae explain {quoted(folder)} --subclass {run.inputs.sectors['nace'][0]}"
    )
    if archive:
        page.say(f"  industrial-sae publish {quoted(folder)}")
    else:  # no command is safe that does not name what is public
        page.say("Then publish it, and name every folder that is public already with --released.")
    page.show()


def _beside(page: Page, run: RunRecord, before: Entry) -> None:
    """Set the region's totals beside those of last period's final run."""
    then, now = (
        each.estimates.filter(activity_level=ALL, area_level="region")["variable", "total"]
        for each in (opened(before.path, ("estimates", BY_SECTOR)), run)
    )
    page.heading(f"The region beside {before}, from the archive; compare tests the changes")
    rows = then.join(now, on="variable", maintain_order="right").rows()
    page.table(
        ["variable", str(before.period), str(run.settings.period), "change"],
        (
            [name, figure(old), figure(new), f"{new / old - 1:+.1%}" if old > 0 <= new else ""]
            for name, old, new in rows
        ),
    )


def _units(page: Page, run: RunRecord) -> None:
    directory, sample = run.inputs.directory, run.inputs.sample
    listed, sampled = (
        int((table["employment"] >= run.settings.take_all_from).sum())
        for table in (directory, sample)
    )
    status = unit_status(sample, run.settings)
    silent = int(np.isnan(status.values).all(axis=0).sum())
    atypical = int((status.atypical & ~status.closed).any(axis=0).sum())
    page.say(
        f"Directory  {counted(len(directory), 'establishment')} ({listed:,} large) in"
        f" {counted(len(run.inputs.sectors), 'subclass', 'subclasses')},"
        f" {counted(directory['district'].n_unique(), 'district')},"
        f" {counted(directory['province'].n_unique(), 'province')}"
    )
    page.say(
        f"Sample     {counted(len(sample), 'unit')} ({sampled:,} large):"
        f" {silent:,} silent, {int(status.closed.sum()):,} closed, {atypical:,} atypical"
    )
    if len(assigned := assigned_values(run)):
        shared, imputed = (assigned.filter(source=source) for source in ("shared", "imputed"))
        page.say(
            f"Assigned   {counted(shared['id'].n_unique(), 'unit')} with shares of the answers of"
            f" {counted(shared['enterprise'].n_unique(), 'enterprise')};"
            f" {imputed['id'].n_unique():,} with imputed values"
        )
    how = "not calibrated" if run.calibration.is_empty() else f"calibrated by {run.calibrate_by}"
    if used := run.size_measures["covariate"].drop_nulls().unique(maintain_order=True).to_list():
        giants = run.notes.filter(kind="giant")["id"].n_unique()
        unasked = (
            f"; {counted(giants, 'giant')} outside the sample: see the notes" if giants else ""
        )
        page.say(f"Covariates {', '.join(used)}{unasked}")
    if source := run.inputs.sources.get(PREVIOUS):
        pairs = max(run.links.group_by("variable").agg(pl.sum("pairs"))["pairs"], default=0)
        page.say(f"Previous   {source['name']}; {counted(pairs, 'unit')} answered twice")
    page.say(
        f"Estimated  {counted(len(run.estimates), 'total')} of"
        f" {counted(len(run.variables), 'variable')}, {how}"
    )


def _models(page: Page, run: RunRecord) -> None:
    fits = run.fits.filter(stratum="small").with_columns(level=fitted_digits())
    if fits.is_empty() or run.settings.traits.limits_outliers:  # no level to list
        return
    levels = fits["level"].unique().sort(descending=True).to_list()
    models = fits["model"].unique().sort().to_list()
    page.heading("Subclasses by model, and by the level that their small units were fitted on")
    rows = []
    for variable in run.variables:
        of_variable = fits.filter(variable=variable)
        counts = [(of_variable["model"] == model).sum() for model in models]
        counts += [(of_variable["level"] == level).sum() for level in levels]
        rows.append([variable, *(f"{count:,}" for count in counts)])
    page.table(["variable", *models, *(f"{n} digits" if n else ALL for n in levels)], rows)


def _totals(page: Page, run: RunRecord) -> None:
    areas = all_activities(run.estimates, run.variables[0])
    page.heading(f"{run.variables[0]}, all activities")
    shown = areas.head(MOST_AREAS).with_columns(robust_cv=cv_of("total", pl.col("robust_rmse")))

    cvs = (
        {"CV": "cv", "robust CV": "robust_cv"}
        if run.settings.traits.is_frozen
        else {"CV": "robust_cv"}
    )

    def line(row: dict) -> list[str]:
        counts = [f"{row['units']:,}", f"{row['sampled']:,}"]
        total = round(row["total"]) if run.variables[0] in run.settings.counts else row["total"]
        return [*counts, figure(total), *(percent(row[name]) for name in cvs.values())]

    area_table(page, ["units", "sampled", "total", *cvs], shown, line)
    page.more(len(shown), len(areas))


def _weighted(page: Page, run: RunRecord) -> None:
    """Set the totals beside the weighted sums of the sample.

    The region is shown for every variable, and the provinces for the first.
    """
    rows = run.weighted.filter(
        (pl.col("area_level") == "region") | (pl.col("variable") == run.variables[0])
    )
    if len(rows):
        page.heading("Beside the weighted sums of the sample")
        shown = rows.sort(pl.col("area_level") != "region", maintain_order=True).head(MOST_AREAS)
        figures = "total", "weighted_sum", "weighted_rmse"
        page.table(
            ["variable", "area", "total", "weighted sum", "its error"],
            (
                [
                    row["variable"],
                    area_label(row["area_level"], row["area"]),
                    *(figure(row[name]) for name in figures),
                ]
                for row in shown.to_dicts()
            ),
            text=(0, 1),
        )
        page.more(len(shown), len(rows))


def _warnings(notes: pl.DataFrame, path: Path) -> None:
    count = len(notes.filter(severity="warning"))
    warnings = counted(count, "warning") + (", the gravest first," if count > 1 else "")
    others = counted(notes["rank"].null_count(), "other note")
    tell(f"\n{warnings} and {others}; all are in {path}")
    tell_warnings(notes)
