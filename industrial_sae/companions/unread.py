"""Account for every column of a direct estimator's sample, with one warning at most for each."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from industrial_sae.inputs.columns import words
from industrial_sae.inputs.columns.answers import Answers, marked_statuses
from industrial_sae.inputs.columns.unread import Unread, first_doubt, tell, unread_columns
from industrial_sae.inputs.columns.words import says
from industrial_sae.inputs.survey.stray_codes import category_doubt, code_doubt
from industrial_sae.notes import Note
from industrial_sae.reading.reader import Reader

FEWEST_CLUSTERS = 8
ALIKE = 3.0  # the variance between clusters, over what that within them would give


def account_for_columns(
    reader: Reader, units: pl.DataFrame, variables: list[str], known: Sequence[str]
) -> None:
    """Warn of each column that seems to be part of the design, or to hold statuses or codes.

    ``units`` has each row's area, period, stratum and weight.
    """
    unread = unread_columns(reader, [*known, "employment"])
    amounts = [name for name in variables if not says(words.CLUSTER, name)]
    units = units.with_columns(y=reader.values((amounts or variables)[0]))
    judges = (_as_stratum_size, _as_named_design, _as_stratum, _as_cluster)
    doubts = {column.header: first_doubt(column, judges, units) for column in unread}
    amounts = [name for name in variables if not doubts.get(name)]
    answers = Answers(reader, amounts, lambda: np.full(len(units), np.nan))
    for column in unread:
        if not doubts[column.header] and (marks := marked_statuses(column, answers)):
            doubts[column.header] = Note("column_design.status", {"marks": list(map(repr, marks))})
    for name in amounts:
        if not doubts.get(name) and (doubt := category_doubt(reader, name)):
            doubts[name] = Note("column_design.categories", doubt.facts)
        doubts[name] = doubts.get(name) or code_doubt(reader, name)
    for header, doubt in doubts.items():
        tell(reader, header, doubt)


def _as_named_design(column: Unread, units: pl.DataFrame) -> Note | None:
    for name, pattern in (("cluster", words.CLUSTER), ("stratum", words.STRATUM)):
        is_named = says(pattern, column.header) and not column.reader.header(name)
        if is_named and 1 < len(column.labels.names) < len(units):
            return Note("column_design", {"what": name, "line": column.mapped(name)})
    is_weight = says(words.WEIGHT, column.header) and not column.reader.header("weight")
    if is_weight and column.numbers is not None and np.nanmin(column.numbers) >= 1:
        total = np.nansum(column.numbers) / float(units["weight"].sum())
        if 0.5 < total < 2:
            return Note("column_design", {"what": "weight", "line": column.mapped("weight")})
    return None


def _as_stratum_size(column: Unread, units: pl.DataFrame) -> Note | None:
    """Judge whether a column has, in each stratum, the sum of its weights."""
    if units["N"].count() or column.numbers is None or column.numbers[0] < units["weight"][0]:
        return None
    sizes = units.select(pl.col("weight").sum().over("period", "stratum")).to_series().to_numpy()
    if not np.allclose(column.numbers, sizes, rtol=0.01):
        return None
    return Note("column_design", {"what": "stratum's size", "line": column.mapped("stratum_size")})


def _groups(column: Unread, units: pl.DataFrame) -> pl.DataFrame:
    return (
        units.with_columns(group=column.labels.index)
        .group_by("period", "group")
        .agg(
            pl.col("area", "stratum", "weight").n_unique(),
            rows=pl.len(),
            mean=pl.col("y").mean(),
            within=pl.col("y").var(0) * pl.len(),
        )
    )


def _repeats(column: Unread, units: pl.DataFrame) -> bool:
    return 1 < column.variety <= min(len(units) / 2, 900) and not (column.labels.index < 0).any()


def _as_stratum(column: Unread, units: pl.DataFrame) -> Note | None:
    """Judge whether the weights differ between a column's groups, and never within one."""
    if (
        column.reader.header("stratum")
        or units["weight"].n_unique() < 2
        or not _repeats(column, units)
    ):
        return None
    groups = _groups(column, units)
    weights = units.n_unique(["period", "weight"])
    if (groups["weight"] > 1).any() or not units["period"].n_unique() < weights >= len(groups) / 3:
        return None
    return Note("column_design", {"what": "stratum", "line": column.mapped("stratum")})


def _as_cluster(column: Unread, units: pl.DataFrame) -> Note | None:
    """Judge whether a column's groups lie within areas and strata, and hold like units."""
    if column.reader.header("cluster") or not _repeats(column, units):
        return None
    # An amount's own repeats would lie within one area too, if there were no other.
    if column.is_variable and units["area"].n_unique() < 2 and not _comes_in_runs(column):
        return None
    ranks, y = units.with_columns(pl.col("y").rank()), pl.col("y")
    units = ranks.with_columns(y - y.mean().over("period", "area", "stratum"))
    groups = _groups(column, units)
    is_nested = (groups["stratum"] == 1).all() and (groups["area"] > 1).sum() <= len(groups) / 10
    if not is_nested or not FEWEST_CLUSTERS <= len(groups) <= len(units) / 2:
        return None
    between = (groups["mean"] ** 2 * groups["rows"]).sum() / (len(groups) - 1)
    if between <= ALIKE * float(groups["within"].sum()) / (len(units) - len(groups)):
        return None
    return Note("column_design", {"what": "cluster", "line": column.mapped("cluster")})


def _comes_in_runs(column: Unread) -> bool:
    return bool(np.count_nonzero(np.diff(column.labels.index)) < len(column.labels.names))
