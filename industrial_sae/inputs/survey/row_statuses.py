"""Read each row's status, from the sample or the directory, and put it into effect."""

from copy import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import polars as pl

from industrial_sae.errors import Fault, InputError
from industrial_sae.inputs.survey.directory import REQUIRED
from industrial_sae.inputs.survey.status import IMPUTED_FOR, OUT_OF_SCOPE
from industrial_sae.reading.reader import Reader
from industrial_sae.reading.values.keys import key_of, matched_rows
from industrial_sae.reading.values.spelling import MISSING, as_text, factorize
from industrial_sae.settings.yearly import STATUSES, Settings

STATUS = "status"
ANSWERED, SILENT, IMPUTED, CLOSED, NOT_IN_SCOPE, NOT_SELECTED = STATUSES
GONE = (CLOSED, NOT_IN_SCOPE)
# These change nothing, so no office need declare them.
ORDINARY = ("active", "open", "live", "responded", "response", "reported", "selected", "ok")
MOST_WORDS = 30  # a column of more numbers than this is an amount, whatever it is called


def has_statuses(reader: Reader, settings: Settings) -> bool:
    """Say whether the table has a column of statuses."""
    header = reader.header(STATUS)
    if not header or header in map(reader.header, (*settings.variables, *settings.ignore)):
        return False
    column = reader.raw(STATUS)
    return column.n_unique() <= MOST_WORDS or not reader.cells(STATUS).either.count()


def read_statuses(reader: Reader, settings: Settings) -> pl.Series | None:
    """Return each row's status, which is blank for an unknown word; or None without the column."""
    return statuses_in(reader, STATUS, settings) if has_statuses(reader, settings) else None


def statuses_in(reader: Reader, name: str, settings: Settings, quiet: bool = False) -> pl.Series:
    """Read a column of statuses, in the standard words or the office's own.

    A word that is neither gets a note, unless the reading is ``quiet``.
    """
    meaning = dict.fromkeys(ORDINARY, ANSWERED) | {_key(word): word for word in STATUSES}
    declared: dict[str, str] = {}
    for status, words in settings.statuses.items():
        for word in words:
            if declared.setdefault(_key(word), status) != status:
                problem = f"'{word}' is both {declared[_key(word)]} and {status}"
                raise InputError(Fault("statuses", problem, "Give each word one status."))
    meaning |= declared
    labels = reader.distinct(name, required=False)
    statuses = labels.renamed([meaning.get(_key(word)) for word in labels.names])
    found = statuses.series().cast(pl.String)
    if (codes := reader.table.stored.get(reader.raw(name).name)) is not None:
        stored = factorize(as_text(codes))  # beneath a statistical file's value labels
        by_code = stored.renamed([declared.get(_key(code)) for code in stored.names])
        found = by_code.series().cast(pl.String).fill_null(found)
    unread = labels.series().cast(pl.String).filter(found.is_null()).drop_nulls().unique().sort()
    if unknown := [f"'{word}'" for word in unread if word.lower() not in MISSING and not quiet]:
        is_the_rest = declared and len(unknown) == 1 and ANSWERED not in found
        reader.note("status_unknown.rest" if is_the_rest else "status_unknown", name, words=unknown)
    return found.alias(STATUS)


def _key(word: str) -> str:
    return key_of(word).replace("_", "").replace(" ", "")


def with_rows(reader: Reader, chosen: pl.Series) -> Reader:
    """Return a reader of the chosen rows, which keep their numbers in the file."""
    if chosen.all():
        return reader
    table, part = reader.table, copy(reader)
    rows = table.first_row + np.arange(len(chosen)) if table.rows is None else table.rows
    stored = {header: column.filter(chosen) for header, column in table.stored.items()}
    frame = table.frame.filter(chosen)
    part.lay_out(replace(table, frame=frame, rows=rows[chosen.to_numpy()], stored=stored))
    return part


class Listed(NamedTuple):
    """What the directory's statuses say, beyond the rows that they leave in it."""

    departed: pl.Series  # the ids that have left it
    statuses: pl.DataFrame  # the id and status of the others that have one


def without_departed(
    directory: Reader, sample: Reader | None, settings: Settings
) -> tuple[Reader, Listed | None]:
    """Take out the rows that the directory knows to be closed or out of scope.

    If it marks only selected units so, the survey found them. They then stay, as if the sample had
    marked them, since they speak for others that nobody has found.
    """
    if not directory.header("id") or (status := read_statuses(directory, settings)) is None:
        return directory, None
    ids, is_gone = directory.text("id"), status.is_in(GONE).fill_null(False)
    if sample and is_gone.any():
        gone = ids.filter(is_gone).drop_nulls()
        asked = sample.text("id").drop_nulls() if sample.header("id") else ids.clear()
        if NOT_SELECTED in status or not matched_rows(asked, gone, False)[0].has_nulls():
            directory.note("status_found", STATUS, count=len(gone))
            is_gone = is_gone & False
    if is_gone.any():
        directory.note("rows_left_out", STATUS, count=is_gone.sum(), ids=_some(ids, is_gone))
    rest = pl.DataFrame({"id": ids, STATUS: status}).filter(~is_gone, status != ANSWERED)
    return with_rows(directory, ~is_gone), Listed(ids.filter(is_gone).drop_nulls(), rest)


def _some(ids: pl.Series, chosen: pl.Series) -> list[str]:
    return ids.filter(chosen).drop_nulls().head(3).to_list()


def are_selected(
    reader: Reader, rows: pl.DataFrame, variables: list[str], listed: Listed | None
) -> pl.Series:
    """Mark the sample's rows that stay: all but the unselected and the departed."""
    stays = pl.repeat(True, len(rows), eager=True)
    key = reader.header("id") or "enterprise"
    reasons = {}
    if STATUS in rows:
        reasons["answers_left_out.unselected", "rows_left_out.unselected"] = rows[
            STATUS
        ].eq_missing(NOT_SELECTED)
    if listed and len(listed.departed) and reader.header("id"):
        ids = reader.text("id")
        reasons["answers_left_out.departed", "rows_left_out.departed"] = matched_rows(
            listed.departed, ids.fill_null(""), False, False
        )[0].is_not_null()
    for (warning, remark), leaves in reasons.items():
        if (with_values := leaves & _has_values(rows, variables)).any():
            facts = {"count": with_values.sum(), "ids": _some(reader.text(key), with_values)}
            reader.note(warning, key, **facts)
        if leaves.any():
            reader.note(remark, key, count=leaves.sum())
        stays &= ~leaves
    return stays


def _has_values(rows: pl.DataFrame, variables: list[str]) -> pl.Series:
    filled = (pl.col(name).fill_null(0) != 0 for name in variables if name in rows)
    return rows.with_columns(**{STATUS: pl.any_horizontal(False, *filled)})[STATUS]


def with_listed(
    rows: pl.DataFrame, directory: pl.DataFrame, variables: list[str], listed: Listed | None
) -> pl.DataFrame:
    """Give the directory's status to each sampled unit that has none of its own.

    A silent or closed unit that the sample lacks is added to it.
    """
    if listed is None or listed.statuses.is_empty():
        return rows
    theirs = listed.statuses.unique("id", keep="first", maintain_order=True)
    absent = theirs.filter(pl.col(STATUS).is_in([SILENT, *GONE])).join(rows, on="id", how="anti")
    absent = directory.select(REQUIRED).join(absent, on="id", how="semi", maintain_order="left")
    rows = pl.concat([rows, absent], how="diagonal")
    status = rows.select("id").join(theirs, on="id", how="left", maintain_order="left")[STATUS]
    # An answer shows that its unit was selected after all.
    status = status.set(status.eq_missing(NOT_SELECTED) & _has_values(rows, variables), None)
    if STATUS in rows:
        status = rows[STATUS].fill_null(status)
    rows = rows.with_columns(status.alias(STATUS), pl.col(pl.Boolean).fill_null(False))
    return rows.filter(pl.col(STATUS).ne_missing(NOT_SELECTED))


def in_effect(reader: Reader, rows: pl.DataFrame, variables: list[str]) -> pl.DataFrame:
    """Turn the rows' statuses into blanks, and into the marks that a checked sample has."""
    if STATUS not in rows:
        return rows
    status, names = rows[STATUS], [name for name in variables if name in rows]
    is_silent, is_imputed = status.eq_missing(SILENT), status.eq_missing(IMPUTED)
    if (with_values := is_silent & _has_values(rows, names)).any():
        facts = {"count": with_values.sum(), "ids": _some(rows["id"], with_values)}
        reader.findings.notes.add("answers_left_out.silent", place=reader.table.name, **facts)
    elif (
        rows.filter(is_silent)
        .select(pl.any_horizontal(False, pl.col(names).is_not_null()).any())
        .item()
    ):
        reader.findings.notes.add("rows_left_out.zeros", place=reader.table.name)
    marks = {"closed": status.is_in(GONE).fill_null(False)}
    marks[OUT_OF_SCOPE] = status.eq_missing(NOT_IN_SCOPE)
    marks |= {IMPUTED_FOR + name: is_imputed for name in names}
    return rows.drop(STATUS).with_columns(
        *(rows[name].set(is_silent, None) for name in names),
        *(
            (rows[name] | marked if name in rows else marked).alias(name)
            for name, marked in marks.items()
        ),
    )
