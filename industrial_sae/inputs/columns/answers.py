"""Recognise a column that says which rows are no true answers: blank, zero or imputed ones."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from industrial_sae.inputs.columns import words
from industrial_sae.inputs.columns.unread import FEW, Unread, labels_of, share_of, statuses_line
from industrial_sae.inputs.columns.words import says, spaced, status_meant
from industrial_sae.notes import Note
from industrial_sae.reading.reader import Reader
from industrial_sae.reading.values.spelling import NO, YES, fold
from industrial_sae.support.types import Flags, Floats

UNLIKELY = 1e-3
ALIKE = 0.15  # the spread of values that a formula gave, beside that of true answers


@dataclass
class Answers:
    """The answers are a sample's amounts, by row of its file."""

    reader: Reader
    names: list[str]
    sizes: Callable[[], Floats]
    is_whole_frame: bool = False  # the file has about as many rows as the directory

    @cached_property
    def values(self) -> dict[str, Floats]:
        """Each variable's values, NaN where blank."""
        return {name: self.reader.values(name).to_numpy() for name in self.names}

    def beside(self, column: Unread) -> dict[str, Floats]:
        """Return the amounts that a column may tell of. Other flags are filled in every row."""
        others = {n: y for n, y in self.values.items() if self.reader.header(n) != column.header}
        return {n: y for n, y in others.items() if n in self._varied} or others

    @cached_property
    def _varied(self) -> set[str]:
        return {name for name in self.names if not Unread(self.reader, name).has_few_values}

    def are_told_of(self, rows: Flags) -> bool:
        """Return whether a column that the run does read sets these rows apart already."""
        for name in filter(self.reader.header, ("status", "closed")):
            _, share = share_of(rows, labels_of(self.reader.raw(name)))
            if np.isin(share, (0, 1)).all():
                return True
        return False


def marked_statuses(column: Unread, answers: Answers) -> dict[str, str]:
    """Return each value that marks rows without a true answer, and the status that it may mean."""
    if not column.has_few_values or not (amounts := answers.beside(column)):
        return {}
    labels = column.labels
    meant = {name: status for name in labels.names if (status := status_meant(name))}
    found = dict.fromkeys(_empty_marks(column, amounts), "silent")
    if found and (answers.is_whole_frame or says(words.SELECTION, column.header)):
        is_blank = _all_blank(amounts)
        unselected = [
            n for n in found if is_blank[labels.where([n == m for m in labels.names])].all()
        ]
        is_said = says(words.SELECTION, column.header)
        if is_said or not says(words.RESPONSE, column.header):
            found |= dict.fromkeys(found if is_said else unselected, "not_selected")
    for status in ("closed", "out_of_scope"):
        if found and says(words.STATUSES[status], column.header):
            found = dict.fromkeys(found, status)
    # A word alone is enough in a column of statuses, but a comment may hold any word.
    if found or len(labels.names) <= 3 or says(rf"{words.FLAG}|{words.RESPONSE}", column.header):
        found |= meant
    if "imputed" not in found.values():
        found |= dict.fromkeys(set(_imputed_marks(column, answers)) - set(found), "imputed")
    rows = labels.where([name in found for name in labels.names])
    return {} if rows.all() or answers.are_told_of(rows) else dict(sorted(found.items()))


def _all_blank(amounts: dict[str, Floats]) -> Flags:
    return np.asarray(np.isnan(list(amounts.values())).all(axis=0))


def _empty_marks(column: Unread, amounts: dict[str, Floats]) -> list[str]:
    """Return the values whose rows are all blank or zero, where that is no accident."""
    values, labels = np.array(list(amounts.values())), column.labels
    is_blank = _all_blank(amounts)
    is_empty = (np.nan_to_num(values) == 0).all(axis=0)
    rows, share = share_of(is_empty, labels)
    marks = (share == 1)[:-1]
    marked = labels.where(marks.tolist())
    if not marked.any() or marked.all():
        return []
    if says(rf"{words.SELECTION}|{words.RESPONSE}|{words.STATE}", column.header):
        is_clear = not column.is_variable or len(labels.names) <= 5
    else:
        # A firm that says that it does not export has true zeros for its exports.
        is_filter = not is_blank[marked].all() and (
            marked.mean() > 0.5 or all(_share_a_stem(column.header, name) for name in amounts)
        )
        marks &= (rows[:-1] >= 3) | (is_empty.mean() < 0.2)
        is_clear = not is_filter and is_empty.mean() ** rows[:-1][marks].sum() < UNLIKELY
        is_clear = is_clear and marked.sum() >= is_empty.sum() / 4
    return [name for name, mark in zip(labels.names, marks, strict=True) if mark and is_clear]


def _share_a_stem(one: str, other: str) -> bool:
    return any(len(word) > 3 and word[:5] in spaced(other) for word in spaced(one).split())


def _imputed_marks(column: Unread, answers: Answers) -> list[str]:
    """Return the values that flag imputed rows, by the header's word or by the rows' sameness."""
    labels = column.labels
    rows = np.bincount(labels.index + 1, minlength=len(labels.names) + 1)[1:]
    is_named = says(words.IMPUTATION, column.header)
    if is_named or (flagged_variable(column, answers) and says(words.FLAG, column.header)):
        sure = [n for n in labels.names if fold(n) in ("i", "imp", "e", *(YES if is_named else ()))]
        sure = [name for name in sure if fold(name) not in NO]
        usual = labels.names[rows.argmax()] if 2 * rows.sum() > len(labels.index) else None
        rest = [name for name in labels.names if name != usual and fold(name) not in NO]
        if marks := sure if len(labels.names) <= 2 and sure else rest if is_named else sure or rest:
            return marks
    return [
        name
        for at, name in enumerate(labels.names)
        if 6 <= rows[at] <= 0.6 * len(labels.index)
        and all(_follow_a_formula(y, labels.index == at, answers) for y in _of(column, answers))
    ]


def _of(column: Unread, answers: Answers) -> list[Floats]:
    amounts = answers.beside(column)
    name = flagged_variable(column, answers)
    return [amounts[name]] if name else list(amounts.values())


def _follow_a_formula(values: Floats, rows: Flags, answers: Answers) -> bool:
    """Return whether these rows have one value, or one value per employee, as imputed ones do."""
    filled = values > 0
    if (filled & rows).sum() < 6 or len(np.unique(values[filled & ~rows])) <= FEW:
        return False
    if np.ptp(values[filled & rows]) == 0:
        return True
    sizes = answers.sizes()
    filled &= sizes > 0
    rates, rows = np.log(values[filled] / sizes[filled]), rows[filled]
    return min(rows.sum(), (~rows).sum()) >= 6 and rates[rows].std() < ALIKE * rates[~rows].std()


def flagged_variable(column: Unread, answers: Answers) -> str | None:
    """Return the variable that a header such as sales_flag names."""
    names = [n for n in answers.beside(column) if f" {spaced(n)} " in f" {spaced(column.header)} "]
    return max(names, key=len, default=None)


def as_status(column: Unread, answers: Answers) -> Note | None:
    """Judge whether a sample's column gives each row's status, or flags one variable's values."""
    if not (found := marked_statuses(column, answers)):
        return _as_ticks(column, answers)
    marks, pairs = list(map(repr, found)), [(status, word) for word, status in found.items()]
    line = f"{column.mapped('status')} {statuses_line(pairs)}"
    if set(found.values()) != {"imputed"}:
        return Note("column_meaning.status", {"marks": marks, "line": line})
    if variable := flagged_variable(column, answers):
        line = column.mapped(f"imputed_{variable}")
        if not all(fold(name) in (YES if name in found else NO) for name in column.labels.names):
            line += f" {statuses_line(pairs)}"
    return Note("column_meaning.imputed", {"marks": marks, "line": line})


def _as_ticks(column: Unread, answers: Answers) -> Note | None:
    """Judge whether a column ticks the selected rows of a whole frame, and no others."""
    if not answers.is_whole_frame or column.variety != 2 or len(column.labels.names) != 1:
        return None
    amounts, unticked = answers.beside(column), column.labels.index < 0
    if not amounts or unticked.sum() < 3 or answers.are_told_of(unticked):
        return None
    is_blank = _all_blank(amounts)
    is_mark = is_blank[unticked].all() and is_blank[~unticked].mean() < 0.5
    return Note("column_meaning.ticks", {}) if is_mark else None
