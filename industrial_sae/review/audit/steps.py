"""Audit a run: its files, its sums and its calibration."""

import math
from pathlib import Path
from typing import Any, NamedTuple

import polars as pl

from industrial_sae.errors import Fault, InputError
from industrial_sae.inputs.read import controlled, open_input
from industrial_sae.inputs.survey.controls import check_controls
from industrial_sae.reading.findings import Findings
from industrial_sae.reading.reader import Reader
from industrial_sae.reading.table import Source
from industrial_sae.review.audit import failures
from industrial_sae.review.audit.causes import CAUSES, causes
from industrial_sae.review.audit.findings import findings, gathered
from industrial_sae.review.audit.formulas import broken_identities, wrong_ratios
from industrial_sae.review.audit.shares import CONTROL
from industrial_sae.review.audit.verdict import Audit
from industrial_sae.review.audit.warnings import doubts
from industrial_sae.runs.record import RunRecord, RunSource, other_method
from industrial_sae.runs.store import folder as store
from industrial_sae.settings.base import ReadSettings, validated
from industrial_sae.settings.publishing import FACTOR_HIGH, FACTOR_LOW
from industrial_sae.support.rounding import rounding_of


def audit(
    run: RunSource,
    controls: "Source | None" = None,
    *,
    factor_low: float = FACTOR_LOW,
    factor_high: float = FACTOR_HIGH,
    **reading: Any,
) -> Audit:
    """Check a run, or a run's folder with its hashes, from the stored estimates.

    ``controls`` is another table to check against, allowing for its rounding. Calibration
    factors outside ``factor_low`` to ``factor_high`` get a warning. Other keywords say how to
    read ``controls``: ``columns``, ``decimal``, ``sheet`` and ``encoding``.

    >>> import industrial_sae as sae
    >>> survey = sae.synthetic_survey(600)
    >>> sae.audit(sae.estimate(survey.directory, survey.sample)).passed
    True
    """
    if not factor_low < factor_high:
        problem = f"is {factor_low}, which is not below factor_high, {factor_high}"
        raise InputError(Fault("factor_low", problem, "Give a range such as 0.8 to 1.25."))
    validated(ReadSettings, reading)
    return audit_of(open_for_audit(run), controls, reading, factor_low, factor_high)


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
    return Audit(_files(damage), gathered([]), remarks, pl.DataFrame(schema=CAUSES))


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
    totals = failures.sector_totals(run)
    if method := other_method(run):
        remarks.append(f"The run was made by {method}. It is checked on its own figures.")
    if run.settings.calibration == "none":
        remarks.append("The run is not calibrated, so it has no controls or factors to check.")
    else:
        controlled_totals = failures.with_a_control(run, totals)
        count, own = len(controlled_totals), controlled_totals["given"].null_count()
        others = f"{own:,} from the survey's estimator"
        if run.settings.calibration == "given":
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
    failed += [*broken_identities(run), *wrong_ratios(run)]
    remarks += [f"Checked that {text} in every total." for text in run.settings.identities]
    remarks.append(f"Checked that {len(run.estimates):,} totals add up by area and by activity.")
    found, warnings = gathered(failed), gathered(list(doubts(run, totals, low, high)))
    # The figures of a run that fails are not worth ranking.
    return Audit(
        found,
        warnings,
        remarks,
        pl.DataFrame(schema=CAUSES) if len(found) else causes(run, warnings),
    )


def _against_other(
    run: RunRecord, totals: pl.DataFrame, reader: Reader, remarks: list[str]
) -> pl.DataFrame:
    inputs, found = run.inputs, reader.findings
    wanted = controlled(inputs.directory, inputs.sample, inputs.sectors, run.calibrate_by)
    other = check_controls(reader, wanted).rename({"total": "control"})
    found.raise_faults()
    if other.is_empty():
        raise InputError(Fault(reader.table.name, "has no control filled in", "Check the export."))
    step = {
        name: rounding_of(rows["control"].to_numpy())
        for (name,), rows in other.group_by("variable")
    }
    remarks += found.notes.table()["message"].to_list()
    remarks.append(
        f"Checked {len(other):,} of the {len(totals):,} sectors and provinces against"
        f" {reader.table.name}, taken as rounded to: "
        + ", ".join(f"{step[name]:g} for {name}" for name in run.variables if name in step)
        + "."
    )
    half_step = pl.col("variable").replace_strict(step, return_dtype=pl.Float64) / 2
    both = totals.drop("control").join(other, on=CONTROL)
    return failures.missed_controls("other_control", both, half_step)
