"""Turn the cleaned inputs into the integer-coded arrays that the estimators work on."""

import numpy as np
import polars as pl

from industrial_sae.arrays import renumber, sum_by
from industrial_sae.inputs.read import Inputs, calibration_grouping
from industrial_sae.inputs.sample import variables_of
from industrial_sae.inputs.status import unit_status
from industrial_sae.reading.labels import factorize
from industrial_sae.settings import Settings
from industrial_sae.survey import (
    NOT_FORCED,
    SIZE_CLASSES,
    Choices,
    Directory,
    Floats,
    Grouping,
    Integers,
    Layout,
    Sample,
    Survey,
)


def encode(inputs: Inputs, settings: Settings) -> Survey:
    layout, directory = encode_directory(inputs.directory, inputs.sectors, settings)
    variables = variables_of(inputs.sample)
    grouping = calibration_grouping(inputs.sectors, settings)
    return Survey(
        variables,
        layout,
        directory,
        _sample(inputs.sample, layout, directory, settings),
        _choices(variables, layout, settings),
        grouping,
        _controls(inputs.controls, variables, layout, layout.groupings[grouping]),
    )


def model_employment(employment: Floats, settings: Settings) -> Floats:
    return np.where(employment == 0, settings.zero_employment, employment)


def top_of_small(employment: Floats, settings: Settings) -> float:
    return float(np.max(employment * (employment < settings.take_all_from)))


def size_classes(employment: Floats, largest_small: float) -> Integers:
    """Class 0 has no employment; class k runs from largest / 2^k (excluded) to twice that."""
    size = np.ones(len(employment), np.int8)
    for halvings in range(1, SIZE_CLASSES - 1):
        size += employment <= largest_small / 2**halvings
    return (size * (employment > 0)).astype(np.int64)


def encode_directory(
    frame: pl.DataFrame, sectors: pl.DataFrame, settings: Settings
) -> tuple[Layout, Directory]:
    nace, district, province = (factorize(frame[name]) for name in ("nace", "district", "province"))
    districts = len(district.names)
    district_province = np.empty(districts, np.int64)
    district_province[district.index] = province.index
    keys, cell = renumber(
        nace.index.astype(np.int64) * districts + district.index, len(nace.names) * districts
    )
    groupings = {column.name: factorize(column) for column in sectors.get_columns()[1:]}
    layout = Layout(
        nace.names,
        district.names,
        province.names,
        district_province,
        {name: Grouping(s.names, s.index.astype(np.int64)) for name, s in groupings.items()},
        *np.divmod(keys, districts),
    )

    employment = frame["employment"].to_numpy()
    x, large = model_employment(employment, settings), employment >= settings.take_all_from
    place, size = cell + len(keys) * large, 2 * len(keys)
    largest_small = top_of_small(employment, settings)
    by_size = cell + len(keys) * size_classes(employment, largest_small)
    return layout, Directory(
        units=np.bincount(place, minlength=size).reshape(2, -1),
        x=sum_by(place, x, size).reshape(2, -1),
        employment=sum_by(cell, employment, len(keys)),
        small_x=sum_by(by_size, x * ~large, SIZE_CLASSES * len(keys)).reshape(SIZE_CLASSES, -1),
        largest_small=largest_small,
    )


def _sample(
    frame: pl.DataFrame, layout: Layout, directory: Directory, settings: Settings
) -> Sample:
    employment = frame["employment"].to_numpy()
    status = unit_status(frame, settings)
    return Sample(
        cell=layout.cell_of(
            factorize(frame["nace"]).positions_in(layout.subclasses),
            factorize(frame["district"]).positions_in(layout.districts),
        ),
        x=model_employment(employment, settings),
        large=employment >= settings.take_all_from,
        size=size_classes(employment, directory.largest_small),
        weight=frame["weight"].to_numpy() if "weight" in frame else None,
        values=status.values,
        atypical=status.atypical,
    )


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
