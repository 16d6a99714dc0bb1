"""Find the establishments behind a total, by any area, sector or grouping."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from industrial_sae.errors import Fault, InputError, suggest
from industrial_sae.inputs.survey.groupings import SECOND_NACE
from industrial_sae.reading.values.keys import match_name, match_names
from industrial_sae.reading.values.spelling import factorize, fold
from industrial_sae.runs.breakdowns import Breakdown, breakdown_by
from industrial_sae.runs.fitted import RunEstablishments
from industrial_sae.runs.groupings import activity_levels, groupings_of
from industrial_sae.runs.record import RunRecord
from industrial_sae.support.types import Floats
from industrial_sae.survey.names import ALL


class Named(NamedTuple):
    """A sector or an area, and the level that it belongs to."""

    level: str
    label: str


def find_named(run: RunRecord, kind: str, text: str) -> Named:
    """Find a ``kind`` of sector or area by its name, or as LEVEL=NAME where several levels have it.

    The run's own levels come first, and then the directory's groupings.
    """
    if text == ALL or (
        kind == "area"
        and fold(text) == "region"
        and text not in run.inputs.directory["district"].cast(pl.String)
    ):
        return Named("region" if kind == "area" else ALL, ALL)
    own = (
        ["district", "province"]
        if kind == "area"
        else [run.calibrate_by, *run.inputs.sectors.columns[1:], "subclass"]
    )
    # A second code must be named as one, since the same digits may be a first code too.
    plain = [name for name, one in groupings_of(run).items() if one.column != SECOND_NACE]
    start, _, rest = text.partition("=")
    if rest and (level := match_name(start.strip(), [*own, *groupings_of(run)])):
        levels, text = [level], rest.strip()
    else:
        levels = [*own, *plain]
    known = list[str]()
    for level in levels:
        labels = groups_in(run, level, run).labels
        if matched := match_names([text], labels, kind != "area")[0]:
            return Named(level, matched)
        known += labels
    raise InputError(Fault(kind, f"the run has no '{text}'", suggest(text, known)))


def groups_in(run: RunRecord, level: str, later: RunRecord) -> Breakdown:
    """Group a run's establishments by an area level, or by any level of the ``later`` run."""
    if level in activity_levels(later) | groupings_of(later):
        return breakdown_by(level, run, later)
    areas = factorize(run.inputs.directory[level])
    return Breakdown(level, areas.names, areas.index, True)


def part_in(run: RunRecord, named: Sequence[Named], later: RunRecord) -> Floats:
    """Return each establishment's part in a total: 1 or 0, or its share if its code is in doubt."""
    part = np.ones(len(run.inputs.directory))
    for level, label in named:
        if label != ALL:
            _, labels, of_unit, _, shares, *_ = groups_in(run, level, later)
            is_it = np.array([bool(one) for one in match_names(labels, [label])])
            own = is_it[of_unit].astype(np.float64)
            own[shares.row] = 0
            part *= own + np.bincount(shares.row, shares.share * is_it[shares.code], len(own))
    return part


def unit_parts(fitted: RunEstablishments, variable: str) -> pl.DataFrame:
    """Return every establishment with its ``source``, its final ``value`` and its ``calibration``.

    That is all that was added to its answer or prediction, balancing included.
    """
    final = fitted.calibrated([variable])[variable]
    return fitted.run.inputs.directory.select(
        "id",
        pl.col("nace").cast(pl.String).alias("subclass"),
        pl.col("district", "province").cast(pl.String),
        fitted.sources(variable).cast(pl.String),
        "employment",
        value=final,
        calibration=final - fitted.model(variable).values(),
    )
