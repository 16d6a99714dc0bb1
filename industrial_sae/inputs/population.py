"""Check a population: a directory in which every unit has its values."""

import polars as pl

from industrial_sae.inputs.auxiliary.register import read_covariates
from industrial_sae.inputs.cleaned import Inputs
from industrial_sae.inputs.formulas.completing import complete_sample
from industrial_sae.inputs.read import open_input
from industrial_sae.inputs.survey.choices import choice_faults, settled
from industrial_sae.inputs.survey.directory import REQUIRED, check_directory
from industrial_sae.inputs.survey.sample import ORDER, choose_variables, value_headers
from industrial_sae.inputs.survey.sectors import assign_sectors
from industrial_sae.reading.findings import Findings
from industrial_sae.reading.reader import Reader
from industrial_sae.reading.table import Source
from industrial_sae.reading.values.labels import factorize
from industrial_sae.settings.yearly import Settings


def read_population(
    population: Source, sectors: "Source | None", register: "Source | None", settings: Settings
) -> tuple[Inputs, Settings]:
    """As a survey in which everyone is sampled."""
    findings = Findings()
    reader = Reader(population, "population", REQUIRED, settings, findings)
    reader.require(*REQUIRED)
    extra = None if register is None else open_input(register, "register", settings, findings)
    named = [name for names in settings.covariates.values() for name in names]
    own_columns = [name for name in named if not (extra and extra.header(name))]
    # A covariate is no variable, unless it is named as one.
    as_variables = set(map(reader.header, [*settings.covariates, *settings.variables]))
    only_covariates = set(map(reader.header, own_columns)) - as_variables
    candidates = [
        name for name in value_headers(reader) if reader.header(name) not in only_covariates
    ]
    variables = choose_variables(reader, candidates, settings)
    directory = check_directory(reader, settings.classification, [*variables, *named])
    values = {name: reader.numbers(name, required=True) for name in variables}
    covariates, _, settings = read_covariates(reader, extra, directory, settings, variables)
    subclasses = factorize(directory["nace"]).names
    given = None if sectors is None else open_input(sectors, "sectors", settings, findings)
    groupings = assign_sectors(given, subclasses, settings.classification)
    findings.raise_faults()

    census = complete_sample(
        directory.select(REQUIRED).hstack(pl.DataFrame(values)), variables, settings, reader
    ).sort(ORDER)
    settings = settled(settings, directory, census, subclasses)
    findings.faults += choice_faults(settings, directory, census, subclasses)
    findings.raise_faults()
    if settings.covariates:  # no variable is predicted from its own true values
        own = {
            name: tuple(
                each
                for each in settings.covariates_of(name)
                if reader.header(each) != reader.header(name) or (extra and extra.header(each))
            )
            for name in variables
        }
        settings = settings.model_copy(update={"covariates": own})
    notes = findings.notes.table()
    return Inputs(directory, census, groupings, None, notes, {}, covariates), settings
