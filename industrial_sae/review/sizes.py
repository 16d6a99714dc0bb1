"""The size that a stored run's models gave each unit, read back from its tables."""

import polars as pl

from industrial_sae.estimation.data.sizes import size_classes, size_names
from industrial_sae.inputs.auxiliary.covariates import covariate_arrays
from industrial_sae.inputs.survey.status import largest_small, model_employment
from industrial_sae.runs.record import RunRecord, measure_of
from industrial_sae.support.frames import named


def sizes_of(
    run: RunRecord, variable: str, employment: pl.Series, covariates: pl.DataFrame | None
) -> pl.DataFrame:
    """``x`` and the ``size`` class of some units, given their rows of the cleaned covariates."""
    top = largest_small(run.inputs.directory["employment"].to_numpy(), run.settings)
    x = model_employment(employment.to_numpy(), run.settings)
    size = size_classes(x, employment.to_numpy() == 0, top)
    if (measure := measure_of(run, variable)).terms:
        large = employment.to_numpy() >= run.settings.take_all_from
        arrays = covariate_arrays(covariates, x, large)
        x = measure.of(x, arrays)
        size = size_classes(x, measure.groups(arrays), top)
    names = size_names(top, run.settings.traits.coarse_sizes)
    return pl.DataFrame({"x": x, "size": named(names, size), "class": size})
