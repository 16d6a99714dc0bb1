"""A run's groupings beyond its areas, over its own establishments or those of an earlier run.

Each groups the codes of one column of the directory: the activity, the second activity, or one of
the office's own. An earlier run that lacks the column takes it from the later one, by id.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from industrial_sae.inputs.auxiliary.correspondence import Heirs, heirs_for
from industrial_sae.inputs.auxiliary.previous import earlier_rows
from industrial_sae.inputs.survey.groupings import (
    GROUP,
    NO_GROUP,
    SECOND,
    SECOND_NACE,
    grouping_columns,
)
from industrial_sae.inputs.survey.sectors import DIVISION, standard_groupings
from industrial_sae.reading.values.spelling import factorize
from industrial_sae.runs.heirs import Coded, completed
from industrial_sae.runs.record import RunRecord

ACTIVITIES = ("nace", SECOND_NACE)
REVISED = 0.2  # the share of changed activity codes that only a new classification explains


class Grouping(NamedTuple):
    """A grouping says which column it goes by, and how a code of that finds its group."""

    column: str
    group_of: Callable[[str], str] = str


def groupings_of(run: RunRecord) -> dict[str, Grouping]:
    """Return the groupings that come from the directory's further columns, by name."""
    columns = grouping_columns(run.inputs.directory)
    found = {name.removeprefix(GROUP): Grouping(name) for name in columns if name != SECOND_NACE}
    if SECOND_NACE in columns:
        found |= {
            SECOND + name: Grouping(SECOND_NACE, group_of)
            for name, group_of in _standard(run.settings.second_classification).items()
        }
    return found


def activity_levels(run: RunRecord) -> dict[str, Grouping]:
    """Return the groupings of the run's activity codes, which also place codes that it lacks."""
    sectors, found = run.inputs.sectors, _standard(run.settings.classification)
    for name in set(sectors.columns[1:]) - {DIVISION}:
        found[name] = _like_nearest(dict(sectors["nace", name].rows()), found.get(name))
    return {name: Grouping("nace", group_of) for name, group_of in found.items()}


def _standard(classification: str | None) -> dict[str, Callable[[str], str]]:
    def by_division(sectors: Mapping[str, str]) -> Callable[[str], str]:
        return lambda code: sectors.get(code[:2], NO_GROUP)

    return {
        "subclass": str,
        DIVISION: lambda code: code if code == NO_GROUP else code[:2],
        **{name: by_division(of) for name, of in standard_groupings(classification).items()},
    }


def _like_nearest(
    sectors: Mapping[str, str], standard: Callable[[str], str] | None
) -> Callable[[str], str]:
    """Place a code as the sectors table does, or else with the nearest code of its division."""

    def sector_of(code: str) -> str:
        prefixes = (code[:length] for length in range(len(code), 1, -1))
        near = (
            sectors[other] for start in prefixes for other in sectors if other.startswith(start)
        )
        return sectors.get(code) or next(near, standard(code) if standard else NO_GROUP)

    return sector_of


def classification_of(run: RunRecord, column: str) -> str | None:
    """Name the classification of one of the two columns of activity codes."""
    settings = run.settings
    return settings.second_classification if column == SECOND_NACE else settings.classification


def codes_in(run: RunRecord, column: str) -> Coded:
    """Return a column's codes. A unit without a second code is shared as its like were coded."""
    directory = run.inputs.directory
    if column != SECOND_NACE:
        codes = factorize(directory[column].cast(pl.String).fill_null(NO_GROUP))
        return Coded(codes.names, codes.index.astype(np.int64))
    revisions = [classification_of(run, name) for name in ACTIVITIES]
    return _inherited(
        run, directory[column], run.inputs.correspondence, revisions, directory[column]
    )


def _inherited(
    run: RunRecord,
    new: pl.Series,
    table: pl.DataFrame | None,
    revisions: Sequence[str | None],
    in_use: pl.Series,
) -> Coded:
    """Complete a run's ``new`` activity codes. ``in_use`` are those of today's directory."""
    directory, codes = run.inputs.directory, factorize(in_use).names
    heirs, divisions = _heirs(directory["nace"], new, table, revisions), {c[:2] for c in codes}
    pairs = pl.DataFrame({"old": directory["nace"].cast(pl.String), "new": new}).drop_nulls()

    def prior(code: str) -> dict[str, float]:
        allowed = heirs.of(code)
        # An heir outside today's directory counts only if the code has no other.
        allowed = {h: s for h, s in allowed.items() if h[:2] in divisions} or allowed
        is_given = all(share is not None for share in allowed.values()) and any(allowed.values())
        weights = dict[str, float]()
        for heir, share in allowed.items():
            finer = [one for one in codes if one.startswith(heir) or heir.startswith(one)] or [heir]
            for one in finer:
                weights[one] = weights.get(one, 0) + (share or 0 if is_given else 1) / len(finer)
        if weights or code in pairs["old"]:
            return weights
        # Without a table, it goes as the nearest old codes went. Its digits alone say nothing.
        for length in range(len(code) - 1, 1, -1):
            if len(near := pairs.filter(pl.col("old").str.starts_with(code[:length]))):
                return dict(near["new"].value_counts().rows())
        return {NO_GROUP: 1}

    return completed(directory["nace"], new, directory["employment"], prior)


def _heirs(
    old: pl.Series, new: pl.Series, table: pl.DataFrame | None, revisions: Sequence[str | None]
) -> Heirs:
    pairs = pl.DataFrame({"old": old.cast(pl.String), "new": new.cast(pl.String)})
    return heirs_for(table, pairs.drop_nulls().unique().rows(), revisions)


def _by_id(earlier: RunRecord, later: RunRecord, column: str) -> pl.Series:
    """Return each earlier establishment's code in a later directory, or a blank."""
    then, now = earlier.inputs.directory, later.inputs.directory
    row = earlier_rows(now["id"], then["id"], as_firms=True)
    codes = pl.repeat(None, len(then), dtype=pl.String, eager=True)
    return codes.scatter(row[row >= 0], now[column].cast(pl.String).filter(row >= 0))


def same_column(earlier: RunRecord, later: RunRecord, column: str) -> str | None:
    """Name the earlier run's column that has the codes of the later one's, if it has one.

    Activity codes go by their classification. Where that is not named, the units show it.
    """
    if column not in ACTIVITIES or earlier is later:
        return column if column in earlier.inputs.directory else None
    own, theirs = (
        [name for name in ACTIVITIES if name in run.inputs.directory] for run in (earlier, later)
    )
    wanted = classification_of(later, column)
    if wanted and (named := [name for name in own if classification_of(earlier, name) == wanted]):
        return named[0]
    own = [name for name in own if not (wanted and classification_of(earlier, name))]
    now = {name: _by_id(earlier, later, name) for name in theirs} if own else {}

    def differing(name: str, other: str) -> float:
        differs = (earlier.inputs.directory[name].cast(pl.String) != now[other]).drop_nulls()
        return int(differs.sum()) / len(differs) if len(differs) else float(name != other)

    fitting = [
        name
        for name in own
        if differing(name, column) <= min(REVISED, *(differing(name, one) for one in theirs))
    ]
    return min(fitting, key=lambda name: differing(name, column), default=None)


def carried_back(
    earlier: RunRecord, later: RunRecord, column: str, between: Sequence[RunRecord] = ()
) -> Coded:
    """Return the earlier establishments' codes in one of the later run's columns.

    A unit takes its own code from the first run that has one for it, of those ``between`` and the
    later one. The rest are shared as like units went.
    """
    directory, own = earlier.inputs.directory, same_column(earlier, later, column)
    if own and own != SECOND_NACE:
        return codes_in(earlier, own)
    codes = directory[own] if own else pl.repeat(None, len(directory), dtype=pl.String, eager=True)
    for run in (*between, later):
        if codes.has_nulls() and (theirs := same_column(run, later, column)):
            codes = codes.fill_null(_by_id(earlier, run, theirs))
    if column not in ACTIVITIES:
        known = set(directory["district"].filter(codes.is_not_null()))
        staff = directory["employment"]
        return completed(
            directory["district"], codes, staff, lambda at: {} if at in known else {NO_GROUP: 1}
        )
    revisions = earlier.settings.classification, classification_of(later, column)
    table = correspondence_of(later, *between, earlier)
    return _inherited(earlier, codes, table, revisions, later.inputs.directory[column])


def correspondence_of(*runs: RunRecord) -> pl.DataFrame | None:
    """Return the first correspondence table that any of these runs was given."""
    tables = (run.inputs.correspondence for run in runs)
    return next((table for table in tables if table is not None), None)
