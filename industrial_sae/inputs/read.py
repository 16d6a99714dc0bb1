"""Read and check the four input tables together."""

from dataclasses import dataclass

import polars as pl

from industrial_sae.errors import Fault, InputError, suggest
from industrial_sae.inputs.choices import choice_faults
from industrial_sae.inputs.controls import Controlled, check_controls
from industrial_sae.inputs.directory import check_directory
from industrial_sae.inputs.sample import check_sample, variables_of
from industrial_sae.inputs.sectors import assign_sectors
from industrial_sae.reading.findings import Findings
from industrial_sae.reading.labels import factorize, pairs_in_use
from industrial_sae.reading.reader import Reader, fold
from industrial_sae.reading.table import Source
from industrial_sae.settings import Settings


@dataclass(frozen=True)
class Inputs:
    """The cleaned inputs: all that a run needs, once the original files have gone."""

    directory: pl.DataFrame
    sample: pl.DataFrame
    sectors: pl.DataFrame
    controls: pl.DataFrame | None
    notes: pl.DataFrame  # what reading them changed or left aside
    sources: dict[str, dict[str, str | None]]  # by table: its name, SHA-256 and form


def read_inputs(sources: dict[str, "Source | None"], settings: Settings) -> Inputs:
    findings = Findings()
    readers: dict[str, Reader] = {}
    for role, source in sources.items():
        with findings.collecting():
            if source is not None:
                readers[role] = Reader(source, role, settings, findings)
            elif role in ("directory", "sample"):
                remedy = f"Name it in survey.toml, or with --{role}."
                raise InputError(Fault(role, "is not given", remedy))

    # Each step runs if those that it needs gave a table, even one with faulty rows.
    directory = sample = sectors = controls = None
    with findings.collecting():
        if "directory" in readers:
            directory = check_directory(readers["directory"])
    subclasses = [] if directory is None else factorize(directory["nace"]).names
    with findings.collecting():
        if "sample" in readers:
            sample = check_sample(readers["sample"], directory, settings)
    with findings.collecting():
        if sources.get("sectors") is None or "sectors" in readers:
            sectors = assign_sectors(readers.get("sectors"), subclasses)
    with findings.collecting():
        if sample is not None and directory is not None:
            findings.faults += choice_faults(settings, directory, sample, subclasses)
            if sectors is not None:
                grouping = calibration_grouping(sectors, settings)
                if "controls" in readers:
                    wanted = controlled(directory, sample, sectors, grouping)
                    controls = check_controls(readers["controls"], wanted)
    findings.raise_faults()

    assert directory is not None and sample is not None and sectors is not None
    origins = {role: origin(reader) for role, reader in readers.items()}
    return Inputs(directory, sample, sectors, controls, findings.notes.table(), origins)


def origin(reader: Reader) -> dict[str, str | None]:
    return {"name": reader.table.name, "sha256": reader.table.sha256, **reader.table.understood}


def calibration_grouping(sectors: pl.DataFrame, settings: Settings) -> str:
    groupings = sectors.columns[1:]
    if settings.calibrate_by is None:
        return groupings[0]
    for name in groupings:
        if fold(name) == fold(settings.calibrate_by):
            return name
    problem = f"there is no grouping '{settings.calibrate_by}'"
    raise InputError(Fault("calibrate_by", problem, suggest(settings.calibrate_by, groupings)))


def controlled(
    directory: pl.DataFrame, sample: pl.DataFrame, sectors: pl.DataFrame, grouping: str
) -> Controlled:
    nace, province = factorize(directory["nace"]), factorize(directory["province"])
    sector = sectors[grouping].to_list()
    pairs = {
        (sector[subclass], province.names[area])
        for subclass, area, _ in pairs_in_use(nace, province).tolist()
        if sector[subclass] is not None
    }
    return Controlled(variables_of(sample), grouping, pairs)
