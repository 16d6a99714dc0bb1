"""Check a population: a directory in which every unit has its values."""

from typing import NamedTuple

import polars as pl

from industrial_sae.inputs.auxiliary.covariates import read_covariates
from industrial_sae.inputs.cleaned import Inputs
from industrial_sae.inputs.formulas.completing import complete_sample
from industrial_sae.inputs.read import open_input
from industrial_sae.inputs.survey.coherence import choice_faults, settled
from industrial_sae.inputs.survey.counts import comparisons, with_compared, with_numbers_read
from industrial_sae.inputs.survey.directory import REQUIRED, check_directory
from industrial_sae.inputs.survey.sample import answers_in, value_headers, variables_to_read
from industrial_sae.inputs.survey.sectors import assign_sectors
from industrial_sae.inputs.survey.status import ORDER, variables_of
from industrial_sae.reading.named_columns import note_unknown_names
from industrial_sae.reading.reader import Reader
from industrial_sae.reading.table import Findings, Source
from industrial_sae.reading.values.spelling import factorize
from industrial_sae.settings.yearly import EvaluateSettings, Settings
from industrial_sae.support.types import Floats
from industrial_sae.survey.design import STRATUM


class Population(NamedTuple):
    """A checked population."""

    inputs: Inputs  # of a survey in which everyone is sampled
    settings: Settings  # with names in the data's own spelling
    chances: dict[str, Floats]  # the columns of chances that the settings name, by row


def read_population(
    population: Source,
    sectors: "Source | None",
    register: "Source | None",
    settings: EvaluateSettings,
) -> Population:
    """Read and check a population, its covariates, and chances of selection and non-response."""
    findings = Findings()
    reader = Reader(population, "population", REQUIRED, settings, findings)
    reader.require(*REQUIRED)
    extra = None if register is None else open_input(register, "register", settings, findings)
    named = [name for names in settings.covariates.values() for name in names]
    own_columns = [name for name in named if not (extra and extra.header(name))]
    # A covariate is no variable, unless it is named as one.
    as_variables = set(map(reader.header, [*settings.covariates, *settings.variables]))
    of_design = [
        name
        for name in (settings.probability, settings.small_non_response)
        if isinstance(name, str)
    ]
    reader.require(*of_design)
    not_variables = set(map(reader.header, [*own_columns, *of_design, STRATUM])) - as_variables
    candidates = [
        name for name in value_headers(reader, settings) if reader.header(name) not in not_variables
    ]
    variables, counted = variables_to_read(reader, candidates, settings)
    settings = settings.model_copy(update={"counts": counted.counts})
    directory = check_directory(reader, settings.classification, [*variables, *named])
    values = answers_in(reader, variables, settings, required=True)
    settings = with_numbers_read(reader, variables, settings)
    chances = {name: _chances(reader, name) for name in of_design}
    covariates, _, with_covariates = read_covariates(reader, extra, directory, settings, variables)
    subclasses = factorize(directory["nace"]).names
    given = None if sectors is None else open_input(sectors, "sectors", settings, findings)
    groupings = assign_sectors(given, subclasses, settings.classification)
    note_unknown_names([reader, extra, given])
    findings.raise_faults()

    census = complete_sample(
        directory.select(REQUIRED).hstack(pl.DataFrame(values)), variables, with_covariates, reader
    )
    census = with_compared(census, variables, with_covariates).sort(ORDER)
    checked = settled(with_covariates, directory, census, subclasses)
    findings.faults += choice_faults(checked, directory, census, subclasses)
    findings.raise_faults()
    if checked.covariates:  # no variable is predicted from its own true values
        sources = {
            name: {*comparison.weights}
            for name, comparison in comparisons(checked, variables).items()
        }
        covariates_of = {
            name: tuple(
                covariate
                for covariate in checked.covariates_of(name)
                if reader.header(covariate) not in map(reader.header, sources.get(name, [name]))
                or (extra and extra.header(covariate))
            )
            for name in variables_of(census)
        }
        checked = checked.model_copy(update={"covariates": covariates_of})
    notes = findings.notes.table()
    inputs = Inputs(
        directory.drop(STRATUM, strict=False), census, groupings, None, notes, {}, covariates
    )
    return Population(inputs, checked, chances)


def _chances(reader: Reader, name: str) -> Floats:
    chance = reader.numbers(name, required=True)
    remedy = "Give a chance from 0 to 1. A weight is one over the chance."
    reader.fault(name, ~chance.is_between(0, 1).fill_null(True), "is not from 0 to 1", remedy)
    return chance.to_numpy()
