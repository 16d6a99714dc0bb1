"""Audit a run's files, sums and calibration, and give the result as frames, as text and as JSON."""

import json
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from textwrap import fill
from typing import Any, NamedTuple, Unpack

import polars as pl

from industrial_sae.display.text import Page, Printable
from industrial_sae.errors import Fault, InputError, counted
from industrial_sae.inputs.read import controlled, open_input
from industrial_sae.inputs.survey.controls import check_controls
from industrial_sae.notes.kinds import kinds_with
from industrial_sae.reading.reader import Reader
from industrial_sae.reading.table import Findings, Source
from industrial_sae.review.audit import failures
from industrial_sae.review.audit.causes import Cause, causes, causes_table
from industrial_sae.review.audit.cost import CalibrationCost, calibration_cost
from industrial_sae.review.audit.failures import broken_identities, wrong_ratios
from industrial_sae.review.audit.shares import CONTROL
from industrial_sae.review.audit.warnings import doubts, findings, gathered
from industrial_sae.runs.record import RunRecord, RunSource, other_method
from industrial_sae.runs.store import folder as store
from industrial_sae.settings.base import ReadSettings, validated
from industrial_sae.settings.keywords import ReadKeywords
from industrial_sae.settings.publishing import FACTOR_HIGH, FACTOR_LOW
from industrial_sae.settings.signatures import lists_settings
from industrial_sae.support.rounding import rounding_of
from industrial_sae.survey.names import SPARING_RULES

SHOWN = 5
MATTERS = 0.0005  # of a variable's size
TITLES = {
    "files": "Files that are not as they were written",
    "control": "Districts that miss their control",
    "other_control": "Districts that miss the control in the other file",
    "calibration_table": "Rows of the calibration table that the estimates contradict",
    "sum_of_areas": "Areas that do not add up",
    "sum_of_activities": "Activities that do not add up",
    "rule": "Totals that the calibration rule does not give",
    "errors": "Errors that do not follow from the model's error and the shift",
    "identity": "Totals that break a declared identity",
    "shares": "Enterprises' answers that their establishments do not add up to",
    "count": "Counts that the answers rule out",
    "ratio": "Ratios that their parts do not give",
}


@dataclass(frozen=True, repr=False, eq=False)
class Audit(Printable):
    """An audit has ``passed``, and the frames ``failures`` and ``warnings``. Print it to read it.

    ``causes`` groups the warnings and the run's own doubts, the one that moves a total most first.
    """

    failures: pl.DataFrame
    warnings: pl.DataFrame
    remarks: list[str]
    _causes: Sequence[Cause] = ()
    _cost: CalibrationCost = field(default_factory=CalibrationCost.none)

    @property
    def calibration_cost(self) -> pl.DataFrame:
        """Each variable's error in the districts without and with the controls, and its gaps."""
        return self._cost.variables

    @property
    def costly_controls(self) -> pl.DataFrame:
        """The few controls that cost the districts most, with the answers behind them."""
        return self._cost.controls

    @cached_property
    def causes(self) -> pl.DataFrame:
        """The table of things to look at, the gravest first, each with a command to run next."""
        return causes_table(self._causes)

    @property
    def passed(self) -> bool:
        """Whether no check failed. Warnings do not fail an audit."""
        return self.failures.is_empty()

    @property
    def headline(self) -> str:
        """The verdict in one sentence."""
        if not self.passed:
            return f"Audit FAILED: {counted(len(self.failures), 'failure')}."
        count = len(leading(self))
        nothing = "nothing large" if len(self.causes) else "nothing"
        return f"Audit passed, with {counted(count, 'thing') if count else nothing} to look at."

    def to_json(self) -> str:
        """Return the verdict, its causes and every finding as JSON text."""
        # Polars writes an infinite size as null, which JSON has; the json module would not.
        frames = (
            f'"{name}": {getattr(self, name).write_json()}'
            for name in ("failures", "warnings", "causes", "calibration_cost", "costly_controls")
        )
        head = json.dumps({"passed": self.passed, "remarks": self.remarks})
        return f"{head[:-1]}, {', '.join(frames)}}}"

    def page(self, limit: int | None = None) -> Page:
        """Return the verdict as text for the terminal.

        ``limit`` is the most entries that a list shows; by default, the few that matter most.
        """
        page, shown = Page(), SHOWN if limit is None else limit
        page.heading(self.headline)
        for (check,), rows in self.failures.group_by("check", maintain_order=True):
            page.heading(f"Failure. {TITLES[str(check)]}: {len(rows):,}")
            top = rows.head(shown).select("variable", "activity", "area", finding="message")
            top = pl.DataFrame([column for column in top if column.is_not_null().any()])
            page.table(top.columns, top.fill_null("").rows(), text=range(top.width))
            page.more(shown, len(rows), "; --limit N shows more, and --json all")
        first = causes_table(leading(self) if limit is None else self._causes[:shown])
        for rank, row in enumerate(first.to_dicts(), 1):
            page.heading(f"{rank}. {row['lead']}")
            page.say(fill(row["message"], 100, initial_indent="   ", subsequent_indent="   "))
            page.say(f"   Next: {row['command']}")
        self._cost.show_on(page, shown)
        page.say()
        if len(first) < len(self.causes):
            others = counted(len(self.causes) - len(first), "lesser cause")
            page.say(f"Not shown: {others}. --limit N lists the first N, and --json every finding.")
        page.say("\n".join(self.remarks))
        return page


def leading(verdict: Audit) -> list[Cause]:
    """Return the few causes that matter most.

    Totals that no reader would believe are among them, whatever their size.
    """
    always_shown = kinds_with("always_shown", registry="causes")
    return [
        cause
        for at, cause in enumerate(verdict._causes)
        if cause.kind in always_shown
        or (at < SHOWN and ((effect := cause.facts["effect"]) is None or effect >= MATTERS))
    ]


@lists_settings(ReadSettings)
def audit(
    run: RunSource,
    controls: "Source | None" = None,
    *,
    factor_low: float = FACTOR_LOW,
    factor_high: float = FACTOR_HIGH,
    **reading: Unpack[ReadKeywords],
) -> Audit:
    """Check a run, or a run's folder with its hashes, from the stored estimates.

    ``run`` is a run, or its folder. ``controls`` is another table to check against, allowing for
    its rounding, and the settings say how to read it. Calibration factors outside ``factor_low`` to
    ``factor_high`` get a warning.

    >>> import industrial_sae as sae
    >>> survey = sae.synthetic_survey(600)
    >>> sae.audit(sae.estimate(survey.directory, survey.sample)).passed
    True
    """
    if not factor_low < factor_high:
        problem = f"is {factor_low}, which is not below factor_high, {factor_high}"
        raise InputError(Fault("factor_low", problem, "Give a range such as 0.8 to 1.25."))
    validated(ReadSettings, reading)
    return audit_of(open_for_audit(run), controls, dict(reading), factor_low, factor_high)


class Opening(NamedTuple):
    """A run as far as it could be opened, and the damage to its files."""

    run: RunRecord | None  # None if it is too damaged to read
    damage: list[Fault]
    is_hashed: bool


def open_for_audit(run: RunSource) -> Opening:
    """Open a run even if it is damaged, since the audit must report that too."""
    if isinstance(run, RunRecord):
        return Opening(run, [], False)
    folder, damage = Path(run), list[Fault]()
    try:
        manifest = store.read_manifest(folder)
        damage = store.damage(folder, manifest)
        return Opening(RunRecord(**store.read_run(folder, manifest, not damage)), damage, True)
    except store.DamagedRun as error:
        damage = damage or list(error.faults)
    except (InputError, pl.exceptions.PolarsError):
        if not damage:
            raise
    return Opening(None, damage, True)


def audit_of(
    opening: Opening,
    controls: "Source | None" = None,
    reading: dict[str, Any] | None = None,
    low: float = FACTOR_LOW,
    high: float = FACTOR_HIGH,
) -> Audit:
    """Run every check that the state of the files allows."""
    run, damage, is_hashed = opening
    remarks = ["Every file matches its hash."] if is_hashed and not damage else []
    try:
        if run:
            return _audit(run, controls, reading or {}, low, high, [_files(damage)], remarks)
    except (InputError, pl.exceptions.PolarsError):
        if not damage:
            raise
    remarks = ["The run is too damaged for any other check."]
    return Audit(_files(damage), gathered([]), remarks)


def _files(damage: list[Fault]) -> pl.DataFrame:
    texts = pl.Series("message", [f"{f.source} {f.problem}" for f in damage], pl.String)
    return findings("files", texts.to_frame(), pl.col("message"), pl.lit(None))


def _audit(
    run: RunRecord,
    controls: "Source | None",
    reading: dict[str, Any],
    low: float,
    high: float,
    failed: list[pl.DataFrame],
    remarks: list[str],
) -> Audit:
    """Check a readable run, adding to the ``failed`` findings and the ``remarks`` so far."""
    totals = failures.sector_totals(run)
    if method := other_method(run):
        remarks.append(f"The run was made by {method}. It is checked on its own figures.")
    if run.settings.calibration == "none":
        remarks.append("The run is not calibrated, so it has no controls or factors to check.")
    else:
        controlled_totals = failures.with_a_control(run, totals)
        count, not_given = len(controlled_totals), controlled_totals["given"].null_count()
        others = f"{not_given:,} from the survey's estimator"
        if run.settings.is_assisted:
            others = f"{not_given:,} from the assisted estimator"
        elif run.settings.calibration in SPARING_RULES:
            lacking = len(totals) - count
            others = f"{lacking:,} province totals have none" if lacking else "none is missing"
        remarks.append(
            f"Checked {count:,} controls by {run.calibrate_by} ({others}),"
            f" the rule '{run.settings.calibration}',"
            f" and factors against {low:g} {f'to {high:g}' if math.isfinite(high) else 'or more'}."
            if count
            else "No controls were given, so nothing is calibrated."
        )
        failed.append(failures.missed_controls("control", controlled_totals, pl.lit(0)))
        failed.append(failures.calibration_table_differs(run, totals))
    if controls is not None:
        reader = open_input(controls, "controls", run.settings.with_reading(reading), Findings())
        failed.append(_against_other(run, totals, reader, remarks))
    failed += [*failures.unequal_sums(run), failures.broken_rule(run, totals)]
    failed += [failures.wrong_errors(run), failures.impossible_counts(run)]
    failed += failures.unshared_answers(run)
    failed += [*broken_identities(run), *wrong_ratios(run)]
    remarks += [f"Checked that {text} in every total." for text in run.settings.identities]
    remarks.append(f"Checked that {len(run.estimates):,} totals add up by area and by activity.")
    all_failures, warnings = gathered(failed), gathered(list(doubts(run, totals, low, high)))
    # The figures of a run that fails are not worth ranking.
    if len(all_failures):
        return Audit(all_failures, warnings, remarks)
    return Audit(all_failures, warnings, remarks, causes(run, warnings), calibration_cost(run))


def _against_other(
    run: RunRecord, totals: pl.DataFrame, reader: Reader, remarks: list[str]
) -> pl.DataFrame:
    """Find the districts that miss the controls of another table, allowing for its rounding."""
    inputs, of_reading = run.inputs, reader.findings
    wanted = controlled(inputs.directory, inputs.sample, inputs.sectors, run.calibrate_by)
    other = check_controls(reader, wanted).rename({"total": "control"})
    of_reading.raise_faults()
    if other.is_empty():
        raise InputError(Fault(reader.table.name, "has no control filled in", "Check the export."))
    step = {
        name: rounding_of(rows["control"].to_numpy())
        for (name,), rows in other.group_by("variable")
    }
    remarks += of_reading.notes.table()["message"].to_list()
    remarks.append(
        f"Checked {len(other):,} of the {len(totals):,} sectors and provinces against"
        f" {reader.table.name}, taken as rounded to: "
        + ", ".join(f"{step[name]:g} for {name}" for name in run.variables if name in step)
        + "."
    )
    half_step = pl.col("variable").replace_strict(step, return_dtype=pl.Float64) / 2
    both = totals.drop("control").join(other, on=CONTROL)
    return failures.missed_controls("other_control", both, half_step)
