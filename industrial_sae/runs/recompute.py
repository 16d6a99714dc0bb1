"""The inputs, settings and history of a run that is corrected."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import product
from typing import Any

import polars as pl

from industrial_sae.errors import Fault, InputError
from industrial_sae.inputs.cleaned import Inputs
from industrial_sae.inputs.corrections.directory import CLOSED, correct_directory
from industrial_sae.inputs.corrections.sample import correct_sample, require_weights, unmarked
from industrial_sae.inputs.formulas.completing import (
    CONTROL_KEYS,
    FILLED,
    as_given,
    complete_controls,
    complete_sample,
)
from industrial_sae.inputs.read import REQUIRED, controlled, origin
from industrial_sae.inputs.survey.coherence import choice_faults, settled_override, subclass_of
from industrial_sae.inputs.survey.controls import check_controls
from industrial_sae.inputs.survey.counts import comparisons, impossible_controls
from industrial_sae.inputs.survey.enterprise_answers import laid_over
from industrial_sae.inputs.survey.sample import with_counts
from industrial_sae.inputs.survey.status import CONFIRMED_FOR, ENTERPRISE
from industrial_sae.notes import Notes
from industrial_sae.notes.kinds import kinds_with
from industrial_sae.reading.reader import Reader
from industrial_sae.reading.table import Findings, Source
from industrial_sae.runs.record import RunRecord, find_variable, new_provenance
from industrial_sae.settings.yearly import Override, Settings
from industrial_sae.support.types import Edit
from industrial_sae.survey.names import ALL


def corrected(
    run: RunRecord, asked: Override, tables: dict[str, "Source | None"], reading: dict[str, Any]
) -> tuple[Inputs, Settings, dict[str, Any]]:
    """Apply corrections to a run's inputs and settings, and return them with the new provenance.

    ``asked`` has the subclass "all" where it names none.
    """
    if asked.variable is not None:
        find_variable(run, asked.variable)
    inputs, findings, how = run.inputs, Findings(), run.settings.with_reading(reading)
    readers = {
        role: Reader(source, role, ["id"] if role == "directory" else REQUIRED[role], how, findings)
        for role, source in tables.items()
        if source is not None
    }
    moves, edits, renewed = list[Edit](), list[Edit](), list[tuple[str, ...]]()
    if "directory" in readers:
        inputs, moves = correct_directory(
            readers["directory"], readers.get("sectors"), inputs, run.settings
        )
    elif "sectors" in readers:
        remedy = "To regroup the subclasses, make a new run."
        raise InputError(
            Fault("sectors", "only places the new subclasses of a corrected directory", remedy)
        )
    subclasses = inputs.sectors["nace"].to_list()
    asked = settled_override(asked, inputs.directory, run.variables, subclasses)
    overrides = [
        *_still_applying(run.settings.override, inputs, findings.notes),
        *_by_subclass(asked, inputs),
    ]
    settings = run.settings.model_copy(update={"override": tuple(overrides)})
    findings.faults += choice_faults(settings, inputs.directory, inputs.sample, subclasses)
    with findings.collecting():
        if "controls" in readers:
            inputs, renewed = _with_controls(readers["controls"], inputs, run)
    findings.raise_faults()
    if moves:
        inputs = _with_backed_controls(inputs, run, findings.notes)
    if reader := readers.get("sample"):
        rows, wholes, edits = correct_sample(reader, inputs, asked, settings)
        rows = complete_sample(rows, run.variables, settings, reader, in_order=False)
        findings.raise_faults()
        kept, own = as_given(inputs.sample, inputs.notes)[1], None if wholes is None else rows
        inputs = replace(
            inputs, sample=rows, by_establishment=own, by_enterprise=wholes, notes=kept
        )
    inputs = _laid_anew(inputs, run.variables, settings, findings)
    if reader:
        settings = _without_marks(settings, unmarked(reader, inputs, asked), findings.notes)
    if inputs.controls is not None:
        sectors = inputs.sectors.select("nace", sector=run.calibrate_by)
        findings.faults += impossible_controls(
            inputs.controls, inputs.directory, inputs.sample, sectors, settings
        )
        findings.raise_faults()
    require_weights(inputs.sample, settings, "the corrections")
    if absent := [unit for unit in asked.atypical if unit not in inputs.sample["id"]]:
        problem = "an id is not in the sample, so it cannot be atypical"
        raise InputError(Fault("atypical", problem, "Check the id.", records=absent))

    history = run.provenance["history"]
    earlier = history[-1]["stale_controls"] if history else []
    stale = {*map(tuple, earlier), *_controls_over(edits, moves, run, inputs)} - set(renewed)
    touched = [*asked.atypical, *(edit["id"] for edit in (*moves, *edits))]
    homes = (
        [subclass_of(version.directory, touched) for version in (run.inputs, inputs)]
        if touched
        else [{}, {}]
    )
    change: dict[str, Any] = asked.model_dump(mode="json") | {
        role: origin(table_reader) for role, table_reader in readers.items()
    }
    change |= {"edits": edits} if reader else {}
    change |= {"directory_edits": moves} if "directory" in readers else {}
    change["subclasses"] = sorted({asked.subclass, *homes[0].values(), *homes[1].values()} - {ALL})
    change["stale_controls"] = sorted(map(list, stale))
    notes = Notes(
        inputs.notes.filter(~pl.col("kind").is_in(kinds_with("of_recompute"))),
        findings.notes.table(),
    )
    _note_changes(notes, homes[0] | homes[1], moves, edits, change["stale_controls"])
    provenance, parent = new_provenance(), run.provenance["id"]
    step = {"parent": parent, "parent_folder": run.folder and str(run.folder), **change}
    provenance |= {"parent": parent, "history": [*history, {"made": provenance["created"], **step}]}
    return replace(inputs, notes=notes.table()), settings, provenance


def _laid_anew(
    inputs: Inputs, variables: list[str], settings: Settings, findings: Findings
) -> Inputs:
    """Lay the enterprises' answers over the corrected establishments, and work out the counts."""
    sample, notes = inputs.establishment_rows, inputs.notes
    if (wholes := inputs.by_enterprise) is not None:
        answered = [name for name in variables if name not in comparisons(settings, variables)]
        sample = laid_over(sample, wholes, inputs.directory, answered, settings, findings)
        notes = notes.filter(~pl.col("kind").is_in(kinds_with("of_laying")))
        findings.raise_faults()
    return replace(inputs, sample=with_counts(sample, variables, settings), notes=notes)


def _without_marks(settings: Settings, marks: set[tuple[str, str]], notes: Notes) -> Settings:
    """End an override's mark on each unit that a correction says is not atypical."""
    overrides = []
    for override in settings.override:
        scopes = [None] if override.variable is None else [None, override.variable]
        ended = [
            u for u in override.atypical if any((u, scope or ALL) in marks for scope in scopes)
        ]
        for unit in override.atypical:
            partly = [
                name for marked, name in marks if marked == unit and override.variable is None
            ]
            if unit in ended:
                notes.add("corrected.unmarked", id=unit)
            elif partly:
                notes.add("correction_unused.still_marked", id=unit)
        left = tuple(unit for unit in override.atypical if unit not in ended)
        if left or not ended or override.model or override.fit_digits is not None:
            overrides.append(override.model_copy(update={"atypical": left}))
    return settings.model_copy(update={"override": tuple(overrides)})


def _by_subclass(asked: Override, inputs: Inputs) -> list[Override]:
    decides = asked.model or asked.fit_digits is not None
    if asked.subclass != ALL:
        return [asked] if decides or asked.atypical else []
    if decides:
        remedy = "A model or level is forced for one subclass: name it."
        raise InputError(Fault("subclass", "is not given", remedy))
    return _split(asked, inputs)


def _split(override: Override, inputs: Inputs) -> list[Override]:
    """Split an override's atypical units by the subclass that each is in now."""
    homes = subclass_of(inputs.directory, list(override.atypical)) if override.atypical else {}
    marks = override.model_copy(update={"model": None, "fit_digits": None})
    return [
        marks.model_copy(
            update={
                "subclass": code,
                "atypical": tuple(u for u in override.atypical if homes.get(u) == code),
            }
        )
        for code in sorted(set(homes.values()))
    ]


def _still_applying(
    overrides: Sequence[Override], inputs: Inputs, notes: Notes
) -> Iterator[Override]:
    for override in overrides:
        parts = _split(override, inputs)
        stayed = next((part.atypical for part in parts if part.subclass == override.subclass), ())
        if override.subclass not in inputs.sectors["nace"]:
            notes.add("override_unused.dropped", subclass=override.subclass)
        elif stayed or override.model or override.fit_digits is not None or not override.atypical:
            yield override.model_copy(update={"atypical": stayed})
        yield from (part for part in parts if part.subclass != override.subclass)


def _with_backed_controls(inputs: Inputs, run: RunRecord, notes: Notes) -> Inputs:
    """Drop the controls of a sector and province that has lost its last unit."""
    if inputs.controls is None:
        return inputs
    pairs = controlled(inputs.directory, inputs.sample, inputs.sectors, run.calibrate_by).pairs
    backed = pl.Series(
        [pair in pairs for pair in inputs.controls.select("sector", "province").rows()],
        dtype=pl.Boolean,
    )
    lost = inputs.controls.filter(~backed).rename({"province": "area", "total": "value"})
    notes.add_each("control_unused.dropped", lost)
    return replace(inputs, controls=inputs.controls.filter(backed))


def _with_controls(
    reader: Reader, inputs: Inputs, run: RunRecord
) -> tuple[Inputs, list[tuple[str, ...]]]:
    wanted = controlled(inputs.directory, inputs.sample, inputs.sectors, run.calibrate_by)
    controls = given = check_controls(reader, wanted)
    if inputs.controls is not None:
        kept, notes = as_given(inputs.controls, inputs.notes)
        kept, inputs = kept.join(given, on=CONTROL_KEYS, how="anti"), replace(inputs, notes=notes)
        controls = pl.concat([kept, given], how="diagonal").sort(CONTROL_KEYS)
        reader.findings.notes.add(
            "controls_renewed", place=reader.table.name, taken=len(given), kept=len(kept)
        )
    controls = complete_controls(controls, run.variables, run.settings, reader)
    sources = {"controls": origin(reader)} | inputs.sources
    return replace(inputs, controls=controls, sources=sources), given.select(CONTROL_KEYS).rows()


def _controls_over(
    edits: list[Edit], moves: list[Edit], run: RunRecord, inputs: Inputs
) -> set[tuple[str, ...]]:
    """Return the given controls that cover a changed value, or that a unit came to or left."""
    if inputs.controls is None or run.settings.calibration == "none" or not (edits or moves):
        return set()
    if ENTERPRISE in inputs.sample:  # what changes one share changes the others
        rows = inputs.sample.select("id", ENTERPRISE).drop_nulls()
        pairs = rows.join(rows, on=ENTERPRISE).group_by("id").agg("id_right")
        sisters = dict(pairs.filter(pl.col("id").is_in([edit["id"] for edit in edits])).rows())
        edits = [
            edit | {"id": unit} for edit in edits for unit in sisters.get(edit["id"], [edit["id"]])
        ]

    def homes(version: Inputs) -> dict[str, tuple[str, str]]:
        sector = dict(version.sectors.select("nace", run.calibrate_by).rows())
        units = version.directory.filter(
            pl.col("id").is_in([edit["id"] for edit in (*edits, *moves)])
        )
        return {
            unit: (sector[code], province)
            for unit, code, province in units.select("id", "nace", "province").rows()
        }

    then, now = homes(run.inputs), homes(inputs)
    sources = {
        name: comparison.weights
        for name, comparison in comparisons(run.settings, run.variables).items()
    }
    filled = set(run.notes.filter(kind=FILLED).select("variable", "id").rows())
    touched: set[tuple[str, ...]] = {
        (variable, *now[edit["id"]])
        for edit, variable in product(edits, run.variables)
        if edit["column"] in (variable, "closed", *sources.get(variable, ()))
        or (variable, edit["id"]) in filled
    }
    for unit in {edit["id"] for edit in moves if then.get(edit["id"]) != now.get(edit["id"])}:
        touched |= {
            (variable, *version[unit])
            for variable, version in product(run.variables, (then, now))
            if unit in version
        }
    return touched & set(inputs.controls.select(CONTROL_KEYS).rows())


def _note_changes(
    notes: Notes,
    subclass: dict[str, str],
    moves: list[Edit],
    edits: list[Edit],
    stale: list[list[str]],
) -> None:
    for edit in moves:
        kind = "corrected.closed" if edit["column"] == CLOSED else "corrected.directory"
        kind = "corrected.given" if edit["before"] is None else kind
        notes.add(
            kind, subclass=subclass[edit["id"]], **edit | {"column": edit["column"].lstrip(":")}
        )
    for edit in edits:
        column, after = edit["column"].removeprefix(CONFIRMED_FOR), edit["after"]
        kind = "corrected.blanked" if after is None else "corrected"
        notes.add(
            kind if column == edit["column"] else "corrected.confirmed",
            subclass=subclass[edit["id"]],
            id=edit["id"],
            value=after,
            column=column.lstrip(":")
            + (f" of {edit['enterprise']}" if "enterprise" in edit else ""),
            before="blank" if edit["before"] is None else edit["before"],
            after=after,
            comment=edit.get("reason") or "",
        )
    for variable, sector, province in stale:
        notes.add("stale_control", variable=variable, sector=sector, area=province)
