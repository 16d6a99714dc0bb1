"""Turn the cleaned inputs into the integer-coded arrays that the estimators work on."""

from typing import NamedTuple

import numpy as np
import polars as pl

from industrial_sae.inputs.auxiliary.covariates import covariate_arrays, may_be_right
from industrial_sae.inputs.auxiliary.previous import Previous
from industrial_sae.inputs.cleaned import Inputs
from industrial_sae.inputs.read import calibration_grouping
from industrial_sae.inputs.survey.directory import directory_rows
from industrial_sae.inputs.survey.status import (
    largest_small,
    model_employment,
    read_design,
    unit_status,
    variables_of,
)
from industrial_sae.models.auxiliary import Believed, Covariates
from industrial_sae.reading.values.spelling import factorize
from industrial_sae.settings.yearly import Settings
from industrial_sae.support.arrays import renumber
from industrial_sae.support.threads import MANY_ROWS, meanwhile
from industrial_sae.support.types import Floats, Integers
from industrial_sae.survey.arrays import NOT_FORCED, Choices, Sample, Survey, Units, summed
from industrial_sae.survey.layout import Grouping, Layout
from industrial_sae.survey.names import LARGE
from industrial_sae.survey.sizes import Classes, size_classes


class Encoded(NamedTuple):
    """A survey, with the single establishments that its entries sum."""

    survey: Survey
    units: Units  # the directory's rows
    sampled: Integers  # [n] each sampled unit's row


def encode(inputs: Inputs, settings: Settings) -> Encoded:
    """Return the integer-coded survey of all variables, sized by employment."""
    employment = inputs.directory["employment"].to_numpy()

    def place_units() -> tuple[Layout, Units]:
        layout, cell = encode_layout(inputs.directory, inputs.sectors)
        return layout, units_in(cell, employment, None, settings)

    with meanwhile(place_units, len(employment) > MANY_ROWS) as placed:
        sampled = directory_rows(inputs.directory, inputs.sample["id"])
        design, selection = read_design(inputs.directory, inputs.sample, sampled, settings)
    layout, units = placed()
    units = units._replace(selection=selection)
    directory, entry = summed(units, layout.cells, largest_small(employment, settings), sampled)
    status, variables = unit_status(inputs.sample, settings), variables_of(inputs.sample)
    weight = inputs.sample["weight"].to_numpy() if "weight" in inputs.sample else None
    grouping = calibration_grouping(inputs.sectors, settings)
    survey = Survey(
        variables,
        layout,
        directory,
        Sample.of(
            units.take(sampled), entry, weight, status.for_fits, status.set_aside, status.assigned
        ),
        design,
        _choices(variables, layout, settings),
        grouping,
        _controls(inputs.controls, variables, layout, layout.groupings[grouping]),
    )
    return Encoded(survey, units, sampled)


def encode_layout(directory: pl.DataFrame, sectors: pl.DataFrame) -> tuple[Layout, Integers]:
    """Return the activities, areas and cells of a directory, and each establishment's cell."""
    nace, district, province = (
        factorize(directory[name]) for name in ("nace", "district", "province")
    )
    districts = len(district.names)
    district_province = np.empty(districts, np.int64)
    district_province[district.index] = province.index
    key = nace.index.astype(np.int64) * districts
    key += district.index
    keys, cell = renumber(key, len(nace.names) * districts)
    groupings = {column.name: factorize(column) for column in sectors.get_columns()[1:]}
    layout = Layout(
        nace.names,
        district.names,
        province.names,
        district_province,
        {name: Grouping(s.names, s.index.astype(np.int64)) for name, s in groupings.items()},
        *np.divmod(keys, districts),
    )
    return layout, cell


def units_in(
    cell: Integers, employment: Floats, selection: Classes | None, settings: Settings
) -> Units:
    """Return an entry for each establishment, sized by its employment."""
    x, large = model_employment(employment, settings), employment >= settings.take_all_from
    size = size_classes(x, employment == 0, largest_small(employment, settings))
    return Units.single(cell, large, size, x, selection)


def encode_covariates(inputs: Inputs, encoded: Encoded, settings: Settings) -> Covariates:
    """Return each variable's covariates and past.

    Without any, the result still lists the directory's rows.
    """
    survey, units, sampled = encoded
    arrays = covariate_arrays(inputs.covariates, units.x, units.stratum == LARGE)
    by_name = {covariate.name: covariate for covariate in arrays}
    of_variable = [
        [by_name[name] for name in settings.covariates_of(variable)]
        for variable in survey.variables
    ]
    previous = None if inputs.previous is None else Previous(inputs, settings)
    believed = None
    if inputs.covariates is not None and len(row := may_be_right(inputs.covariates, arrays)):
        as_given = [covariate.take(row) for covariate in arrays]
        as_given = [
            doubted._replace(value=inputs.covariates[doubted.name][row].to_numpy())
            for doubted in as_given
        ]
        believed = Believed(row, as_given)
    return Covariates(units, of_variable, sampled, settings, previous, believed)


def previous_of(listed: Covariates | None) -> Previous | None:
    """Return the link to the previous run that ``encode_covariates`` made.

    It is used again because ids are slow to match.
    """
    return listed.previous if listed and isinstance(listed.previous, Previous) else None


def _choices(variables: list[str], layout: Layout, settings: Settings) -> Choices:
    shape = (len(variables), len(layout.subclasses))
    ratio, digits = np.zeros(shape, np.bool_), np.full(shape, NOT_FORCED)
    for override in settings.override:
        rows = slice(None) if override.variable is None else variables.index(override.variable)
        subclass = layout.subclasses.index(override.subclass)
        if override.model == "ratio":
            ratio[rows, subclass] = True
        if override.fit_digits is not None:
            digits[rows, subclass] = override.fit_digits
    return Choices(ratio, digits, np.isin(variables, settings.non_negative))


def _controls(
    frame: pl.DataFrame | None, variables: list[str], layout: Layout, sectors: Grouping
) -> Floats:
    controls = np.full((len(variables), len(sectors.labels), len(layout.provinces)), np.nan)
    if frame is not None:
        axes = {"variable": variables, "sector": sectors.labels, "province": layout.provinces}
        at = tuple(factorize(frame[name]).positions_in(known) for name, known in axes.items())
        controls[at] = frame["total"].to_numpy()
    return controls
