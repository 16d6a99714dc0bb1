"""Turn the cleaned inputs into the integer-coded arrays that the estimators work on."""

import numpy as np
import polars as pl

from industrial_sae.estimation.covariates.surveys import Covariates
from industrial_sae.estimation.data.layout import Grouping, Layout
from industrial_sae.estimation.data.names import LARGE
from industrial_sae.estimation.data.sizes import BANDS, SIZE_CLASSES, size_classes
from industrial_sae.estimation.data.survey import (
    NO_ROW,
    NOT_FORCED,
    Choices,
    Directory,
    Sample,
    Survey,
    Units,
)
from industrial_sae.inputs.auxiliary.covariates import covariate_arrays
from industrial_sae.inputs.auxiliary.previous import Previous
from industrial_sae.inputs.cleaned import Inputs
from industrial_sae.inputs.read import calibration_grouping
from industrial_sae.inputs.survey.directory import directory_rows
from industrial_sae.inputs.survey.sample import variables_of
from industrial_sae.inputs.survey.status import largest_small, model_employment, unit_status
from industrial_sae.reading.values.labels import factorize
from industrial_sae.settings.yearly import Settings
from industrial_sae.support.arrays import renumber, sum_by
from industrial_sae.support.compiled import kernel
from industrial_sae.support.types import Floats, Integers


def encode(inputs: Inputs, settings: Settings) -> Survey:
    """The survey of all variables, sized by employment."""
    layout, cell = encode_layout(inputs.directory, inputs.sectors)
    directory = _directory(cell, layout.cells, inputs.directory["employment"].to_numpy(), settings)
    variables = variables_of(inputs.sample)
    units = encode_units(inputs.sample, layout, directory.largest_small, settings)
    grouping = calibration_grouping(inputs.sectors, settings)
    return Survey(
        variables,
        layout,
        directory,
        _sample(inputs.sample, units, _entries_of(units, directory.entries), settings),
        _choices(variables, layout, settings),
        grouping,
        _controls(inputs.controls, variables, layout, layout.groupings[grouping]),
    )


def encode_layout(directory: pl.DataFrame, sectors: pl.DataFrame) -> tuple[Layout, Integers]:
    """The activities, areas and cells of a directory, and each establishment's cell."""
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


def _directory(cell: Integers, cells: int, employment: Floats, settings: Settings) -> Directory:
    """Units of one cell and size class make one entry."""
    top, x = largest_small(employment, settings), model_employment(employment, settings)
    large, size = employment >= settings.take_all_from, size_classes(x, employment == 0, top)
    kinds, kind = renumber(2 * size + large, 2 * SIZE_CLASSES)
    sums = np.zeros((cells, len(kinds), 3))
    _sum_directory(cell, kind, x, sums)
    home, kind = np.nonzero(sums[..., 0])
    size, stratum = np.divmod(kinds[kind].astype(np.int8), 2)
    number, x, squares = np.ascontiguousarray(sums[home, kind].T)
    entries = Units(home.copy(), stratum, size, number, x, squares / x**2, np.full(len(x), NO_ROW))
    place = stratum * np.int64(cells) + home
    units, by_cell = sum_by(place, np.stack([number, x]), 2 * cells).reshape(2, 2, cells)
    employed = sum_by(home, entries.x * (size < BANDS), cells)
    return Directory(units.astype(np.int64), by_cell, employed, by_cell.sum(axis=0), entries, top)


@kernel
def _sum_directory(cell: Integers, kind: Integers, x: Floats, sums: Floats) -> None:
    for unit in range(len(cell)):
        sums[cell[unit], kind[unit], 0] += 1
        sums[cell[unit], kind[unit], 1] += x[unit]
        sums[cell[unit], kind[unit], 2] += x[unit] ** 2


def encode_units(frame: pl.DataFrame, layout: Layout, top: float, settings: Settings) -> Units:
    """An entry for each row of the directory, or of the sample."""
    cell = layout.cell_of(
        factorize(frame["nace"]).positions_in(layout.subclasses),
        factorize(frame["district"]).positions_in(layout.districts),
    )
    return units_in(cell, frame["employment"].to_numpy(), top, settings)


def units_in(cell: Integers, employment: Floats, top: float, settings: Settings) -> Units:
    """Establishments in these cells, sized by employment; ``top`` is the largest small one's."""
    x, large = model_employment(employment, settings), employment >= settings.take_all_from
    return Units.single(cell, large, size_classes(x, employment == 0, top), x)


def encode_covariates(inputs: Inputs, survey: Survey, settings: Settings) -> Covariates:
    """Without any, it still lists the directory's rows."""
    units = encode_units(inputs.directory, survey.layout, survey.directory.largest_small, settings)
    found = {
        each.name: each
        for each in covariate_arrays(inputs.covariates, units.x, units.stratum == LARGE)
    }
    own = [[found[name] for name in settings.covariates_of(each)] for each in survey.variables]
    floored = not settings.traits.limits_outliers or settings.calibration not in ("given", "none")
    previous = None if inputs.previous is None else Previous(inputs, settings)
    return Covariates(
        units, own, directory_rows(inputs.directory, inputs.sample["id"]), floored, previous
    )


def _entries_of(units: Units, entries: Units) -> Integers:
    """The entry that each unit was summed into."""
    cells = entries.cell[-1] + 1

    def key(of: Units) -> Integers:
        return np.ravel_multi_index((of.cell, of.size, of.stratum), (cells, SIZE_CLASSES, 2))

    return np.searchsorted(key(entries), key(units))


def _sample(frame: pl.DataFrame, units: Units, entry: Integers, settings: Settings) -> Sample:
    status, large = unit_status(frame, settings), units.stratum == LARGE
    weight = frame["weight"].to_numpy() if "weight" in frame else None
    return Sample(
        units.cell, entry, units.x, large, units.size, weight, status.values, status.atypical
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
