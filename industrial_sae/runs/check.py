"""Validate the inputs without estimating, and say how they were understood."""

from dataclasses import dataclass, replace
from typing import Unpack

import numpy as np
import polars as pl

from industrial_sae.diagnostics.design import design_notes
from industrial_sae.diagnostics.estimation import link_notes, note_previous
from industrial_sae.diagnostics.ranking import ranked
from industrial_sae.diagnostics.screening.answers import note_implausible_changes
from industrial_sae.diagnostics.screening.suspects import all_rules, suspects
from industrial_sae.diagnostics.survey import note_undeclared
from industrial_sae.diagnostics.take_all import note_sampled_large
from industrial_sae.display.text import Page, Printable, figure, percent
from industrial_sae.errors import Fault, counted, listed
from industrial_sae.inputs.auxiliary.covariates import DOUBTED
from industrial_sae.inputs.auxiliary.previous import Previous
from industrial_sae.inputs.cleaned import Inputs
from industrial_sae.inputs.covariate_balance import (
    CovariateBalance,
    covariate_balances,
    with_trusted,
)
from industrial_sae.inputs.encode import Encoded, encode, encode_covariates
from industrial_sae.inputs.read import Reading, read_tables
from industrial_sae.models.choosing import choose_estimator
from industrial_sae.notes import Notes
from industrial_sae.pipeline import fit_eustat
from industrial_sae.reading.table import Match, Source
from industrial_sae.runs.previous import with_previous
from industrial_sae.runs.record import RunSource
from industrial_sae.settings.base import CORRESPONDENCE, INPUT_TABLES, LABELS, PREVIOUS, validated
from industrial_sae.settings.keywords import RunKeywords
from industrial_sae.settings.signatures import lists_settings
from industrial_sae.settings.yearly import Settings
from industrial_sae.support.frames import named
from industrial_sae.survey.arrays import Survey
from industrial_sae.survey.names import SMALL

SHARES = ("coverage", "zero", "negative")
SCHEMA = {
    **dict.fromkeys(("variable", "covariate"), pl.String),
    **dict.fromkeys(SHARES, pl.Float64),
    "doubted": pl.Int64,
    **dict.fromkeys(("correlation", "employment_correlation"), pl.Float64),
    "used": pl.Boolean,
    **dict.fromkeys(("filled_in_sample", "filled_outside", "scale_outside"), pl.Float64),
}


def covariate_table(
    inputs: Inputs,
    encoded: Encoded,
    settings: Settings,
    trusted: Settings,
    alike: list[CovariateBalance],
) -> pl.DataFrame:
    """Tabulate each covariate's coverage, and how well it tracks each variable.

    Correlations are of ranks, among the valid small units that have the covariate.
    """
    if inputs.covariates is None:
        return pl.DataFrame(schema=SCHEMA)
    covariates, survey = encode_covariates(inputs, encoded, settings), encoded.survey
    sample, rows, usable = survey.sample, [], encode_covariates(inputs, encoded, trusted)
    beside = {
        name: (fitted.filled, predicted.filled, np.exp(predicted.level - fitted.level))
        for name, fitted, predicted, _ in alike
    }
    for at, variable in enumerate(survey.variables):
        used = {term.covariate for term in usable.measure(survey, at).terms}
        for name, value, *_ in covariates.of_variable[at]:
            shares = (column.mean() for column in (~np.isnan(value), value == 0, value < 0))
            of_sampled = value[covariates.sampled]
            units = pl.DataFrame({"y": sample.values[at], "own": of_sampled, "x": sample.x})
            units = units.filter(sample.valid[at] & ~sample.large & ~np.isnan(of_sampled))
            ranks = units.select(pl.corr(column, "y", method="spearman") for column in ("own", "x"))
            doubted = inputs.covariates[name + DOUBTED].sum()
            compared = beside.get(name, (None, None, None))
            rows.append((variable, name, *shares, doubted, *ranks.row(0), name in used, *compared))
    return pl.DataFrame(rows, SCHEMA, orient="row").fill_nan(None)


def tell_covariates(page: Page, table: pl.DataFrame) -> None:
    """Put the table from ``covariate_table`` on a page."""
    page.heading("Covariates, as shares of the directory")
    rows = table.unique("covariate", maintain_order=True).select("covariate", *SHARES, "doubted")
    page.table(
        ["covariate", "with a value", "zero", "negative", "doubted values"],
        ([name, *map(percent, shares), f"{doubted:,}"] for name, *shares, doubted in rows.rows()),
    )
    page.heading("Are they the same thing in the sample and outside it?")
    rows = table.unique("covariate", maintain_order=True)
    page.table(
        ["covariate", "not blank or zero: sample", "others", "others' size over the sample's"],
        (
            [name, percent(inside), percent(outside), figure(scale, 3)]
            for name, inside, outside, scale in rows.select("covariate", *list(SCHEMA)[-3:]).rows()
        ),
    )
    page.heading("How well they track each variable: rank correlations among the small units")
    rows = table.select("variable", "covariate", "correlation", "employment_correlation", "used")
    page.table(
        ["variable", "covariate", "its own", "employment's", "used"],
        (
            [
                variable,
                name,
                *("" if r is None else f"{r:.2f}" for r in ranks),
                "yes" if used else "no",
            ]
            for variable, name, *ranks, used in rows.rows()
        ),
        text=(0, 1, 4),
    )


@dataclass(frozen=True, repr=False)
class Check(Printable):
    """What a check of the inputs found: ``faults`` would stop a run and ``notes`` would not.

    ``fallbacks`` lists each variable and subclass whose small units would be fitted on a
    shorter code, and ``covariates`` how well each one serves. Both are None while there are faults.
    """

    faults: tuple[Fault, ...]
    notes: pl.DataFrame
    fallbacks: pl.DataFrame | None
    covariates: pl.DataFrame | None
    _reading: Reading
    _survey: Survey | None

    @property
    def passed(self) -> bool:
        """Whether a run could be made."""
        return not self.faults

    def page(self) -> Page:
        """Show how the tables were read, and what they hold."""
        page = Page()
        _tables(page, self._reading)
        if self._survey is not None:
            _fit_together(page, self._reading, self._survey)
            _units(page, self._survey)
        if self.covariates is not None and len(self.covariates):
            tell_covariates(page, self.covariates)
        if self.fallbacks is not None and not self._reading.settings.traits.across_activities:
            _fallbacks(page, self.fallbacks, self._reading.settings.min_units)
        page.heading(f"Found {counted(len(self.faults), 'fault')}.")
        return page

    def __repr__(self) -> str:
        return "\n".join([str(self.page()), *(fault.describe() for fault in self.faults)])


@lists_settings(Settings)
def check(
    directory: Source,
    sample: Source,
    controls: "Source | None" = None,
    sectors: "Source | None" = None,
    register: "Source | None" = None,
    *,
    previous: RunSource | None = None,
    labels: "Source | None" = None,
    correspondence: "Source | None" = None,
    **settings: Unpack[RunKeywords],
) -> Check:
    """Read the tables as ``estimate`` would, and return their faults instead of raising them.

    ``directory`` lists the establishments, and ``sample`` has their answers. ``controls`` has
    province totals, ``sectors`` groups the activities, ``register`` has covariates, and ``labels``
    has names and units. ``correspondence`` pairs old and new activity codes.
    ``previous`` is last period's run, or its folder. ``estimate`` gives the
    columns of each table.

    >>> import industrial_sae as sae
    >>> survey = sae.synthetic_survey(600)
    >>> sae.check(survey.directory.tail(500), survey.sample).faults[0].column
    'id'
    """
    sources = dict(zip(INPUT_TABLES, (directory, sample, controls, sectors, register), strict=True))
    sources |= {LABELS: labels, CORRESPONDENCE: correspondence}
    return check_sources(sources, validated(Settings, settings), previous)


def check_sources(
    sources: dict[str, "Source | None"], settings: Settings, previous: RunSource | None
) -> Check:
    """Do what ``check`` does, for tables by role and settings that are validated already."""
    reading = read_tables(sources, settings)
    findings, survey, fallbacks, covariates = reading.findings, None, None, None
    if not findings.faults:
        encoded = encode(reading.inputs(), reading.settings)
        survey = encoded.survey
        inputs, asked = reading.inputs(), reading.settings
        alike = covariate_balances(inputs, encoded)
        reading.settings = with_trusted(asked, alike, findings.notes)
        covariates = covariate_table(inputs, encoded, asked, reading.settings, alike)
        findings.notes = Notes(
            findings.notes.table(), design_notes(inputs, reading.settings, encoded)
        )
        note_sampled_large(findings.notes, inputs, reading.settings)
        _note_missing_controls(reading, survey)
        note_undeclared(findings.notes, reading.inputs().sample, reading.settings)
        with findings.collecting():
            if previous is not None:
                _check_previous(reading, encoded, previous)
        with findings.collecting():
            fallbacks = _fallback_table(survey, reading.settings)
    notes = ranked(findings.notes.table())
    return Check(tuple(findings.faults), notes, fallbacks, covariates, reading, survey)


def _check_previous(reading: Reading, encoded: Encoded, previous: RunSource) -> None:
    given, settings = reading.inputs(), reading.settings
    inputs = with_previous(replace(given, notes=given.notes.clear()), settings, previous)
    survey, rows = encoded.survey, encode_covariates(inputs, encoded, settings)
    of_links = [
        link_notes(inputs, choose_estimator(fit_eustat(rows.sized(survey, at), settings)))
        for at in range(len(survey.variables))
    ]
    reading.findings.notes = Notes(given.notes, inputs.notes, *of_links)
    link, count = Previous(inputs, settings), len(inputs.directory)
    note_previous(reading.findings.notes, inputs, link)
    screened = suspects(inputs, encoded, settings, all_rules(settings, survey.variables), link)
    note_implausible_changes(reading.findings.notes, inputs, screened)
    match = Match(PREVIOUS, len(link.row_now), link.continuing, link.continuing / count)
    reading.findings.matches.append(match)


def _note_missing_controls(reading: Reading, survey: Survey) -> None:
    layout, sectors = survey.layout, survey.sectors
    lacking = np.zeros(survey.controls.shape, np.bool_)
    sector = sectors.of_subclass[layout.cell_subclass]
    lacking[:, sector, layout.cell_province] = reading.controls is not None
    is_count = np.isin(survey.variables, list(reading.settings.counts))
    lacking[is_count & np.isnan(survey.controls).all(axis=(1, 2))] = False
    for name, missing in zip(survey.variables, lacking & np.isnan(survey.controls), strict=True):
        if pairs := [
            f"{sectors.labels[s]} in {layout.provinces[p]}" for s, p in np.argwhere(missing)
        ]:
            reading.findings.notes.add("control_missing.sectors", variable=name, sectors=pairs)


def _fallback_table(survey: Survey, settings: Settings) -> pl.DataFrame:
    fits = fit_eustat(survey, settings)
    tree, levels = survey.layout.activity_tree, fits.levels
    subclass_node = tree.chain[levels.subclass, 0]
    return pl.DataFrame(
        {
            "variable": named(survey.variables, levels.variable),
            "subclass": named(survey.layout.subclasses, levels.subclass),
            "units": levels.counts[levels.variable, SMALL, subclass_node],
            "fitted_on": named(tree.codes, levels.node),
        }
    ).filter(
        (levels.stratum == SMALL) & (levels.node != subclass_node),
        ~pl.col("variable").is_in(list(settings.counts)),
    )


def _tables(page: Page, reading: Reading) -> None:
    for role, reader in reading.readers.items():
        table = reader.table
        page.heading(role if table.name == role else f"{role}: {table.name}")
        form = [f"{key}: {listed(value.splitlines())}" for key, value in reader.understood.items()]
        page.say("  " + "; ".join([counted(len(table.frame), "row"), *form]))
        used = [n if n == header else f"{n} = {header}" for n, header in reader.used.items()]
        if used:
            page.say(f"  columns read: {listed(used, 40)}")
        if unused := [name for name in table.frame.columns if name not in reader.used.values()]:
            page.say(f"  columns not read: {listed(unused, 40)}")
        if reader.ignored:
            page.say(f"  columns ignored: {listed(reader.ignored, 40)}")


def _fit_together(page: Page, reading: Reading, survey: Survey) -> None:
    layout, sampled = survey.layout, survey.sample.values.shape[1]
    units = survey.directory.units.sum(axis=0)
    matches = [Match("sample", sampled, sampled, sampled / units.sum()), *reading.findings.matches]
    if reading.controls is not None:
        place = survey.sectors.of_subclass[layout.cell_subclass], layout.cell_province
        is_given = ~np.isnan(survey.controls[:, *place]).all(axis=0)
        count = len(reading.controls)
        matches.append(Match("controls", count, count, units[is_given].sum() / units.sum()))
    page.heading("How the inputs fit the directory")
    page.table(
        ["table", "rows", "matched", "establishments covered"],
        (
            [table, f"{rows:,}", percent(matched / rows), percent(share)]
            for table, rows, matched, share in matches
        ),
    )


def _units(page: Page, survey: Survey) -> None:
    sample, layout = survey.sample, survey.layout
    strata = (~sample.large, sample.large)
    page.heading(
        f"Units in {counted(len(layout.subclasses), 'subclass', 'subclasses')},"
        f" {counted(len(layout.districts), 'district')}"
        f" and {counted(len(layout.provinces), 'province')}"
    )
    counts = zip(("small", "large"), survey.directory.units.sum(axis=1), strata, strict=True)
    page.table(
        ["stratum", "directory", "sample"],
        ([name, f"{units:,}", f"{sampled.sum():,}"] for name, units, sampled in counts),
    )
    page.heading("Response by variable")
    observed = ~np.isnan(sample.values)
    page.table(
        ["variable", "with a value", "of the sample", "valid small", "valid large"],
        (
            [
                name,
                f"{observed[at].sum():,}",
                percent(observed[at].mean()),
                *(f"{(sample.valid[at] & stratum).sum():,}" for stratum in strata),
            ]
            for at, name in enumerate(survey.variables)
        ),
    )


def _fallbacks(page: Page, fallbacks: pl.DataFrame, min_units: int) -> None:
    page.heading(f"Subclasses that will fall back (fewer than {min_units} valid small units)")
    if fallbacks.is_empty():
        page.say("  none")
    for (variable,), rows in fallbacks.group_by("variable", maintain_order=True):
        moves = [
            f"{code} to {level}" for code, level in rows.select("subclass", "fitted_on").rows()
        ]
        page.say(f"  {variable}: {len(rows):,} ({listed(moves, 5)})")
