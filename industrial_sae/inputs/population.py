"""Check a population: a directory in which every unit has its values."""

import polars as pl

from industrial_sae.inputs.choices import choice_faults, settled
from industrial_sae.inputs.directory import REQUIRED, check_directory
from industrial_sae.inputs.read import Inputs, open_input
from industrial_sae.inputs.sample import ORDER, choose_variables, value_headers
from industrial_sae.inputs.sectors import assign_sectors
from industrial_sae.settings import Settings
from industrial_sae.tables.findings import Findings
from industrial_sae.tables.reader import Reader
from industrial_sae.tables.table import Source
from industrial_sae.tables.values.labels import factorize


def read_population(
    population: Source, sectors: "Source | None", settings: Settings
) -> tuple[Inputs, Settings]:
    """As a survey in which everyone is sampled."""
    findings = Findings()
    reader = Reader(population, "population", REQUIRED, settings, findings)
    reader.require(*REQUIRED)
    variables = choose_variables(reader, value_headers(reader), settings)
    directory = check_directory(reader, settings.classification, variables)
    values = {name: reader.numbers(name, required=True) for name in variables}
    subclasses = factorize(directory["nace"]).names
    given = None if sectors is None else open_input(sectors, "sectors", settings, findings)
    groupings = assign_sectors(given, subclasses, settings.classification)
    findings.raise_faults()

    census = directory.select(REQUIRED).hstack(pl.DataFrame(values)).sort(ORDER)
    settings = settled(settings, directory, census, subclasses)
    findings.faults += choice_faults(settings, directory, census, subclasses)
    findings.raise_faults()
    return Inputs(directory, census, groupings, None, findings.notes.table(), {}), settings
