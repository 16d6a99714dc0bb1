"""The inputs, settings and history of a run with one subclass corrected."""

from dataclasses import replace
from typing import Any

import polars as pl

from industrial_sae.errors import Fault, InputError, counted
from industrial_sae.inputs.choices import choice_faults, settled_override
from industrial_sae.inputs.controls import check_controls
from industrial_sae.inputs.corrections import Edit, correct_sample
from industrial_sae.inputs.identities import (
    CONTROL_KEYS,
    FILLED,
    as_given,
    complete_controls,
    complete_sample,
)
from industrial_sae.inputs.read import Inputs, controlled, open_input, origin
from industrial_sae.notes import Notes
from industrial_sae.runs.record import RunRecord, find_variable, new_provenance
from industrial_sae.settings.yearly import Override, Settings
from industrial_sae.tables.findings import Findings
from industrial_sae.tables.reader import Reader
from industrial_sae.tables.table import Source

STALE = "stale_control"


def corrected(
    run: RunRecord,
    asked: Override,
    sample: "Source | None",
    controls: "Source | None",
    reading: dict[str, Any],
) -> tuple[Inputs, Settings, dict[str, Any]]:
    if asked.variable is not None:
        find_variable(run, asked.variable)
    inputs, settings, findings = run.inputs, run.settings, Findings()
    subclasses, how = inputs.sectors["nace"].to_list(), settings.with_reading(reading)
    asked = settled_override(asked, inputs.directory, run.variables, subclasses)
    if asked.atypical or asked.model or asked.fit_digits is not None:
        settings = settings.model_copy(update={"override": (*settings.override, asked)})
    findings.faults += choice_faults(settings, inputs.directory, inputs.sample, subclasses)

    change: dict[str, Any] = asked.model_dump(mode="json")
    edits: list[Edit] = []
    renewed: list[tuple[str, ...]] = []
    with findings.collecting():
        if controls is not None:
            reader = open_input(controls, "controls", how, findings)
            inputs, renewed = _with_controls(reader, inputs, run)
            change["controls"] = origin(reader)
    findings.raise_faults()
    if sample is not None:
        reader = open_input(sample, "sample", how, findings)
        rows, kept = as_given(inputs.sample, inputs.notes)
        rows, edits = correct_sample(reader, replace(inputs, sample=rows), settings, asked)
        rows = complete_sample(rows, run.variables, settings, reader, in_order=False)
        findings.raise_faults()
        inputs = replace(inputs, sample=rows, notes=kept)
        change |= {"sample": origin(reader), "edits": edits}
    if absent := [unit for unit in asked.atypical if unit not in inputs.sample["id"]]:
        problem = "an id is not in the sample, so it cannot be atypical"
        raise InputError(Fault("atypical", problem, "Check the id.", records=absent))

    history = run.provenance["history"]
    earlier = history[-1]["stale_controls"] if history else []
    stale = {*map(tuple, earlier), *_controls_over(edits, run, inputs, asked)} - set(renewed)
    change["stale_controls"] = sorted(map(list, stale))
    notes = Notes(inputs.notes.filter(pl.col("kind") != STALE), findings.notes.table())
    _note_changes(notes, asked.subclass, edits, change["stale_controls"])

    provenance, parent = new_provenance(), run.provenance["id"]
    step = {"parent": parent, "parent_folder": run.folder and str(run.folder), **change}
    provenance |= {"parent": parent, "history": [*history, {"made": provenance["created"], **step}]}
    return replace(inputs, notes=notes.table()), settings, provenance


def _with_controls(
    reader: Reader, inputs: Inputs, run: RunRecord
) -> tuple[Inputs, list[tuple[str, ...]]]:
    wanted = controlled(inputs.directory, inputs.sample, inputs.sectors, run.calibrate_by)
    controls = given = check_controls(reader, wanted)
    if inputs.controls is not None:
        kept, notes = as_given(inputs.controls, inputs.notes)
        kept, inputs = kept.join(given, on=CONTROL_KEYS, how="anti"), replace(inputs, notes=notes)
        controls = pl.concat([kept, given], how="diagonal").sort(CONTROL_KEYS)
        message = (
            f"{reader.table.name}: {counted(len(given), 'control')} taken, {len(kept):,} kept."
        )
        reader.findings.notes.add("info", "controls_renewed", message)
    controls = complete_controls(controls, run.variables, run.settings, reader)
    sources = {"controls": origin(reader)} | inputs.sources
    return replace(inputs, controls=controls, sources=sources), given.select(CONTROL_KEYS).rows()


def _controls_over(
    edits: list[Edit], run: RunRecord, inputs: Inputs, asked: Override
) -> set[tuple[str, ...]]:
    """The given controls that cover a changed value."""
    if inputs.controls is None or run.settings.calibration == "none":
        return set()
    sector = inputs.sectors.filter(nace=asked.subclass)[run.calibrate_by].item()
    province = dict(inputs.sample.filter(nace=asked.subclass).select("id", "province").rows())
    filled = set(run.notes.filter(kind=FILLED).select("variable", "id").rows())
    touched: set[tuple[str, ...]] = {
        (variable, sector, province[edit["id"]])
        for edit in edits
        for variable in run.variables
        if edit["column"] in (variable, "closed") or (variable, edit["id"]) in filled
    }
    return touched & set(inputs.controls.select(CONTROL_KEYS).rows())


def _note_changes(notes: Notes, subclass: str, edits: list[Edit], stale: list[list[str]]) -> None:
    for edit in edits:
        before, after = ("blank" if edit[k] is None else edit[k] for k in ("before", "after"))
        severity: Any = "warning" if edit["after"] is None else "info"
        message = f"{edit['column']} corrected from {before} to {after}."
        notes.add(
            severity, "corrected", message, subclass=subclass, id=edit["id"], value=edit["after"]
        )
    for variable, sector, province in stale:
        notes.add(
            "warning",
            STALE,
            f"Sample values changed under the given control of {sector} in {province}. If it"
            " still holds the old values, calibration spreads them over other districts:"
            " give new ones with --controls.",
            variable,
            sector=sector,
            area=province,
        )
