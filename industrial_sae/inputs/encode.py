"""Turn the cleaned inputs into the integer-coded arrays that the estimators work on."""

import numpy as np
import polars as pl

from industrial_sae.estimation.estimator import Units
from industrial_sae.estimation.survey import (
    LARGE,
    NOT_FORCED,
    SIZE_CLASSES,
    SMALL,
    Choices,
    Directory,
    Grouping,
    Layout,
    Sample,
    Survey,
)
from industrial_sae.inputs.read import Inputs, calibration_grouping
from industrial_sae.inputs.sample import variables_of
from industrial_sae.inputs.status import model_employment, size_classes, size_tops, unit_status
from industrial_sae.settings import Settings
from industrial_sae.support.arrays import renumber
from industrial_sae.support.compiled import kernel
from industrial_sae.support.types import Floats, Integers
from industrial_sae.tables.values.labels import factorize


def encode(inputs: Inputs, settings: Settings) -> Survey:
    layout, directory = encode_directory(inputs.directory, inputs.sectors, settings)
    variables = variables_of(inputs.sample)
    grouping = calibration_grouping(inputs.sectors, settings)
    return Survey(
        variables,
        layout,
        directory,
        _sample(inputs.sample, encode_units(inputs.sample, layout, directory, settings), settings),
        _choices(variables, layout, settings),
        grouping,
        _controls(inputs.controls, variables, layout, layout.groupings[grouping]),
    )


def encode_directory(
    frame: pl.DataFrame, sectors: pl.DataFrame, settings: Settings
) -> tuple[Layout, Directory]:
    nace, district, province = (factorize(frame[name]) for name in ("nace", "district", "province"))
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

    employment = frame["employment"].to_numpy(writable=True)
    tops, count = size_tops(employment, settings), len(keys)
    units, x = np.zeros((2, count), np.int64), np.zeros((2, count))
    sums = Directory(units, x, np.zeros(count), np.zeros((SIZE_CLASSES, count)), tops)
    limits = float(settings.take_all_from), float(settings.zero_employment)
    _sum_directory(cell, employment, size_classes(employment, tops), limits, sums)
    return layout, sums


@kernel
def _sum_directory(
    cell: Integers,
    employment: Floats,
    size: np.ndarray,
    limits: tuple[float, float],
    sums: Directory,
) -> None:
    take_all_from, for_zero = limits
    for unit in range(len(cell)):
        at, stratum = cell[unit], 1 if employment[unit] >= take_all_from else 0
        x = employment[unit] if employment[unit] else for_zero
        sums.units[stratum, at] += 1
        sums.x[stratum, at] += x
        sums.employment[at] += employment[unit]
        if stratum == 0:
            sums.small_x[size[unit], at] += x


def encode_units(
    frame: pl.DataFrame, layout: Layout, directory: Directory, settings: Settings
) -> Units:
    """An entry for each row of the directory, or of the sample."""
    employment = frame["employment"].to_numpy()
    return Units(
        cell=layout.cell_of(
            factorize(frame["nace"]).positions_in(layout.subclasses),
            factorize(frame["district"]).positions_in(layout.districts),
        ),
        stratum=np.where(employment >= settings.take_all_from, LARGE, SMALL),
        size=size_classes(employment, directory.size_tops).astype(np.int64),
        number=np.ones(len(frame)),
        x=model_employment(employment, settings),
    )


def _sample(frame: pl.DataFrame, units: Units, settings: Settings) -> Sample:
    status, large = unit_status(frame, settings), units.stratum == LARGE
    weight = frame["weight"].to_numpy() if "weight" in frame else None
    return Sample(units.cell, units.x, large, units.size, weight, status.values, status.atypical)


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
