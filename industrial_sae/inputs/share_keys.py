"""Find the keys by which the user wants enterprises' answers shared out."""

import polars as pl

from industrial_sae.errors import Fault, InputError, suggest
from industrial_sae.inputs.auxiliary.covariates import covariate_names
from industrial_sae.inputs.cleaned import Inputs
from industrial_sae.inputs.survey.status import variables_of
from industrial_sae.reading.reader import Reader
from industrial_sae.reading.values.keys import match_name
from industrial_sae.settings.yearly import EVERY_VARIABLE, Settings
from industrial_sae.support.types import Floats, Integers

KEY = ":key "  # and its name: a column of the directory that only shares out answers


def with_keys(
    reader: Reader,
    directory: pl.DataFrame,
    sample: pl.DataFrame,
    covariates: pl.DataFrame | None,
    settings: Settings,
) -> tuple[pl.DataFrame, Settings]:
    """Return the directory with any keys that it holds, and the settings with the data's names.

    A key is a variable, employment, a column of the directory or a covariate, in that order.
    """
    if not settings.share_by:
        return directory, settings
    variables, share_by = variables_of(sample), {}
    for given, key in settings.share_by.items():
        variable = match_name(given, [*variables, EVERY_VARIABLE])
        if variable is None:
            problem = f"'{given}' is not a variable of the run"
            raise InputError(Fault("share_by", problem, suggest(given, variables)))
        name = match_name(key, [*variables, "employment"])
        if name is None and reader.header(key):
            name, directory = key, directory.with_columns(reader.numbers(key).alias(KEY + key))
        known = [*variables, "employment", *covariate_names(covariates)]
        if (name := name or match_name(key, known)) is None:
            problem = f"'{key}' is no variable, column of the directory or covariate"
            raise InputError(Fault("share_by", problem, suggest(key, known)))
        share_by[variable] = name
    return directory, settings.model_copy(update={"share_by": share_by})


def key_of_variable(settings: Settings, variable: str) -> str | None:
    """Return the name of the variable's key, or None if the model shares it out."""
    key = settings.share_by.get(variable, settings.share_by.get(EVERY_VARIABLE))
    return None if key == variable else key


def key_values(inputs: Inputs, sample: pl.DataFrame, sampled: Integers, key: str) -> Floats:
    """Return each sampled unit's value of a key. ``sampled`` has its row of the directory."""
    if key in sample:
        return sample[key].to_numpy()
    if KEY + key in inputs.directory:
        return inputs.directory[KEY + key].gather(sampled).to_numpy()
    assert inputs.covariates is not None
    return inputs.covariates[key].gather(sampled).to_numpy()
