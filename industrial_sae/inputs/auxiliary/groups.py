"""Read a table of further groupings, keyed by id, district or activity code."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from industrial_sae.errors import Fault, InputError, suggest
from industrial_sae.inputs.auxiliary.covariates import rows_by_key, unused_keys
from industrial_sae.inputs.survey.directory import REQUIRED
from industrial_sae.inputs.survey.groupings import NO_GROUP
from industrial_sae.inputs.survey.sectors import longest_matches
from industrial_sae.reading.reader import Reader
from industrial_sae.reading.table import Findings, Source
from industrial_sae.reading.values.keys import match_names
from industrial_sae.reading.values.spelling import BLANK, Labels, factorize, fold
from industrial_sae.settings.base import ReadSettings
from industrial_sae.support.types import Integers

KEYS = ("id", "district", "nace")
AREA_NAMES = ("province", "provincia", "comarca", "distrito", "municipality", "municipio", "county")
_SIZES = ("employment", "size", "size_class", "empleo", "tamano")
OTHER_KEYS = {
    "nace": _SIZES,
    "district": (*_SIZES, "nace", "cnae", "activity", "actividad", "division", "subclass"),
}


def open_groups(source: Source, settings: ReadSettings, findings: Findings) -> Reader:
    """Open the table of groupings, which needs one of the three key columns."""
    return Reader(source, "groups", ["|".join(KEYS)], settings, findings)


def group_names(reader: Reader) -> list[str]:
    """Return the groupings that the table offers: every column but its key."""
    return reader.others(REQUIRED)


def read_groups(reader: Reader, names: list[str], directory: pl.DataFrame) -> dict[str, Labels]:
    """Return each establishment's group in each of these columns; blank where it has none."""
    key = next(filter(reader.header, KEYS), "id")
    reader.require(key)
    if key != "id":
        _require_one_key(reader, key, names, directory)
    read = {"id": _by_id, "district": _by_district, "nace": _by_activity}[key]
    groups = read(reader, names, directory)
    reader.findings.raise_faults()
    for name, labels in groups.items():
        if (blank := int((labels.index == BLANK).sum())) == len(directory):
            remedy = (
                f"Fill it in, and write each {key} as the run does, such as '{directory[key][0]}'."
            )
            reader.refuse("gives no establishment of the run a group", remedy, name)
        elif blank:
            reader.note("no_group", name, count=blank, group=NO_GROUP)
    reader.findings.raise_faults()
    return groups


def _require_one_key(reader: Reader, key: str, names: list[str], directory: pl.DataFrame) -> None:
    """Refuse an unread column that looks like a second key.

    A row for one activity in one district would be taken for all of either.
    """
    areas = [
        name for level in ("district", "province") for name in factorize(directory[level]).names
    ]
    for header in reader.others([key, *names]):
        values = factorize(reader.raw(header)).names
        is_area = fold(header) in AREA_NAMES or (bool(values) and all(match_names(values, areas)))
        if fold(header) in OTHER_KEYS[key] or (key == "nace" and is_area):
            problem = f"is not read, so each row would stand for its whole {key}"
            remedy = "For groups by two things at once, give the table by id. Else remove it."
            reader.refuse(problem, remedy, header)


def _spread(labels: Labels, row: Integers) -> Labels:
    """Return the labels by establishment. ``row`` is each one's among the labels, or BLANK."""
    return Labels(labels.names, np.append(labels.index, np.int32(BLANK))[row])


def _by_id(reader: Reader, names: list[str], directory: pl.DataFrame) -> dict[str, Labels]:
    ids = reader.ids()
    reader.findings.raise_faults()
    row = rows_by_key(reader, "id", ids, directory["id"])
    _note_unused(reader, "id", unused_keys(ids, row).to_list())
    index = row.cast(pl.Int64).fill_null(BLANK).to_numpy()
    return {name: _spread(reader.labels(name, required=False), index) for name in names}


def _by_district(reader: Reader, names: list[str], directory: pl.DataFrame) -> dict[str, Labels]:
    districts, given = factorize(directory["district"]), reader.distinct("district")
    known = match_names(given.names, districts.names)
    pairs = [(old, new or "") for old, new in zip(given.names, known, strict=True)]
    reader.note_changes("spelling", "district", pairs)
    _note_unused(reader, "district", [old for old, new in pairs if not new])
    district, groups = given.renamed(known).positions_in(districts.names), {}
    for name in names:
        labels = reader.labels(name, required=False)
        rows = np.flatnonzero((district != BLANK) & (labels.index != BLANK))
        row = np.full(len(districts.names), BLANK)
        row[district[rows]] = rows
        differing = district[rows][labels.index[rows] != labels.index[row[district[rows]]]]
        reader.fault(
            name,
            np.isin(district, differing),
            "gives one district several groups",
            "Keep one row for each district. For groups within districts, give the table by id.",
            lambda at: f" for {districts.names[district[at]]}",
        )
        groups[name] = _spread(labels, row[districts.index])
    return groups


def _by_activity(reader: Reader, names: list[str], directory: pl.DataFrame) -> dict[str, Labels]:
    subclasses = factorize(directory["nace"])
    codes = reader.codes("nace", covering=subclasses.names)
    return {
        name: _spread(
            factorize(
                pl.Series(longest_matches(reader, name, codes, subclasses.names), dtype=pl.String)
            ),
            subclasses.index.astype(np.int64),
        )
        for name in names
    }


def _note_unused(reader: Reader, key: str, unused: list[str]) -> None:
    if unused:
        reader.note("rows_skipped.not_in_run", key, names=unused)


def require_used(reader: Reader, by: Sequence[str]) -> None:
    """Refuse a table of groups that nothing is asked of."""
    offered = group_names(reader)
    if not any(match_names(by, offered)):
        remedy = suggest("", offered) if offered else "Add a column of group names."
        raise InputError(Fault(reader.table.name, "has no column that 'by' names", remedy))
