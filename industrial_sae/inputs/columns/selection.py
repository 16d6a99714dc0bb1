"""Recognise a column that tells how the sample was selected, or which units could not be."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from industrial_sae.inputs.columns import words
from industrial_sae.inputs.columns.unread import Unread, labels_of, statuses_line
from industrial_sae.inputs.columns.words import says, status_meant
from industrial_sae.inputs.survey.directory import directory_rows
from industrial_sae.inputs.survey.status import variables_of
from industrial_sae.inputs.survey.stray_codes import Sizes, goes_with, stride
from industrial_sae.notes import Note
from industrial_sae.reading.reader import Reader
from industrial_sae.reading.values.keys import matched_rows
from industrial_sae.reading.values.spelling import BLANK, NO, YES, Labels, as_text, fold
from industrial_sae.support.types import Flags, Floats, Integers
from industrial_sae.survey.design import STRATUM, WEIGHTS_OFF
from industrial_sae.survey.names import TINY

MOST_UNITS = 50_000  # of the directory that are looked at
UNLIKELY = 0.002
CLEARLY = 4.0  # standard errors
MATERIAL = 0.15  # the strata's departure from the sampling fraction of their size, as a share of it


@dataclass
class Selection:
    """The selection says which units of the directory are in the sample. Little of it is needed."""

    reader: Reader  # of the sample
    directory: pl.DataFrame
    sample: pl.DataFrame
    take_all_from: float

    @cached_property
    def sizes(self) -> Floats:
        """The employment of each row of the sample's file, or NaN if it names no establishment."""
        if not self.reader.header("id"):
            return np.full(len(self.reader.table.frame), np.nan)
        ids = as_text(self.reader.raw("id")).str.strip_chars()
        # The checked sample is far shorter than the directory, and as a rule has every row.
        units = self.sample if len(self.sample) >= len(ids) else self.directory
        row, _ = matched_rows(units["id"], ids.fill_null(""), is_one_to_one=False, as_firms=False)
        return units["employment"].gather(row).to_numpy()

    @cached_property
    def sampled(self) -> Integers:
        """The row of the checked sample for each unit that is looked at, or BLANK."""
        return directory_rows(self.sample, self.directory["id"].gather(self.rows))

    @cached_property
    def rows(self) -> Integers:
        """The rows of the directory that are looked at."""
        return stride(len(self.directory), MOST_UNITS)

    @cached_property
    def employment(self) -> Floats:
        """The employment of the rows that are looked at."""
        return self.directory["employment"].gather(self.rows).to_numpy()

    @cached_property
    def band(self) -> Integers:
        """Their bands of employment, within which the run takes the chances to be equal."""
        bands = np.round(2 * np.log2(1 + self.employment.clip(0, 1e6))).astype(np.int64)
        return 2 * bands + (self.employment >= self.take_all_from)

    @cached_property
    def is_selected(self) -> Flags:
        """Whether each of them is in the sample."""
        return self.sampled != BLANK

    @cached_property
    def is_active(self) -> Flags:
        """Whether each of them gave an answer other than zero."""
        answers = (self.sample[name].fill_null(0).to_numpy() for name in variables_of(self.sample))
        active = sum((y != 0 for y in answers), np.zeros(len(self.sample))) > 0
        return np.append(active, False)[self.sampled]

    def labels(self, column: Unread) -> Labels:
        """Return a column of the directory as names, in the rows that are looked at."""
        return labels_of(column.reader.raw(column.header).gather(self.rows))


def as_weight(column: Unread, selection: Selection) -> Note | None:
    """Judge whether a sample's column has the weights, or the chances of selection."""
    if (values := column.numbers) is None:
        return None
    units = len(selection.directory)
    if not (kind := _weight_kind(column.header, values, units, lambda: selection.sizes, selection)):
        return None
    if selection.reader.header("weight"):
        return Note("column_meaning.spare", {}) if column.is_variable else None
    if kind == "chance":
        return Note("column_meaning.chance", {})
    return Note("column_meaning.weight", {"line": column.mapped("weight")})


def as_misplaced_weight(column: Unread, selection: Selection) -> Note | None:
    """Judge whether a directory's column has the sampled units' weights or chances."""
    if "weight" in selection.sample or STRATUM in selection.directory:
        return None
    given = column.reader.raw(column.header).gather(selection.rows[selection.is_selected])
    values = as_text(given).str.replace(",", ".").cast(pl.Float64, strict=False).to_numpy()
    sizes = selection.employment[selection.is_selected]
    kind = _weight_kind(column.header, values, len(selection.rows), lambda: sizes, selection)
    return Note("column_meaning.misplaced", {}) if kind else None


def _weight_kind(
    header: str, values: Floats, units: int, sizes_of: Sizes, selection: Selection
) -> str | None:
    """Return "weight" or "chance" if the values or their inverses add up to the units."""
    is_given = values > TINY
    if (values < 0).any() or is_given.sum() < 5:
        return None
    kind = "chance" if values[is_given].max() <= 1 else "weight"
    if kind == "weight" and values[is_given].sum() > WEIGHTS_OFF**2 * units:  # as most amounts do
        return None
    is_named = says(words.CHANCE if kind == "chance" else words.WEIGHT, header)
    weights = np.where(is_given, values, np.nan) ** (-1 if kind == "chance" else 1)
    off = abs(np.log(np.nansum(weights) / units))
    if off > np.log(WEIGHTS_OFF) * (1 + is_named) or np.nanmean(weights) < 1.05:
        return None
    sizes = sizes_of()
    trend, large = goes_with(weights, sizes), weights[is_given & (sizes >= selection.take_all_from)]
    if is_named:
        return kind if trend < 0.3 else None
    if is_given.sum() < 15 or (weights < 0.5).any() or trend > 0.1:
        return None
    # An amount may add up to the directory's size by chance, but is not 1 for the large units.
    small = weights[is_given & (sizes < selection.take_all_from)]
    takes_all = (
        len(large) >= 3 and (large == 1).mean() >= 0.9 and (small > 1).sum() > 0.7 * len(small)
    )
    is_fractional = bool((weights[is_given] % 1 != 0).any())
    is_near = off < 0.002 or (off < 0.15 and trend < -0.3 and is_fractional)
    return kind if takes_all or is_near else None


def as_sample_design(column: Unread, selection: Selection) -> Note | None:
    """Judge whether a sample's column is named as its strata or its clusters."""
    if says(words.STAGE, column.header) and column.variety < len(column.labels.index):
        return Note("column_meaning.stage", {})
    if not says(words.STRATUM, column.header) or column.variety < 2:
        return None
    if "weight" in selection.sample or STRATUM in selection.directory:
        return Note("column_meaning.spare", {}) if column.is_variable else None
    return Note("column_meaning.sample_stratum", {})


def as_stratum(column: Unread, selection: Selection) -> Note | None:
    """Judge whether the small units' sampling fraction differs by a directory's column."""
    if "weight" in selection.sample or STRATUM in selection.directory:
        return None
    note = Note("column_meaning.stratum", {"line": column.mapped(f"directory.{STRATUM}")})
    if says(words.STRATUM, column.header):
        return note if column.variety > 1 else None
    if not 1 < column.variety <= min(300, len(selection.sample) / 4):
        return None
    small = selection.employment < selection.take_all_from
    group, selected = selection.labels(column).index[small] + 1, selection.is_selected[small]
    if not selected.any():
        return None
    band = selection.band[small]
    chance = np.bincount(band, selected)[band] / np.bincount(band)[band]
    found, expected, variance = (
        np.bincount(group, v) for v in (selected, chance, chance * (1 - chance))
    )
    # A group with no sampled unit is no stratum, and one that holds them all marks the sample.
    used = (variance >= 1) & (found > 0)
    if (freedom := used.sum() - 1) < 1:
        return None
    expected *= found[used].sum() / expected[used].sum()
    statistic = ((found - expected)[used] ** 2 / variance[used]).sum()
    # The cube root of a chi-square is nearly normal.
    z = ((statistic / freedom) ** (1 / 3) - 1 + 2 / (9 * freedom)) / np.sqrt(2 / (9 * freedom))
    is_material = np.abs(found - expected)[used].sum() > MATERIAL * found[used].sum()
    return note if z > CLEARLY - 0.5 * (freedom < 3) and is_material else None


def as_closure(column: Unread, selection: Selection) -> Note | None:
    """Judge whether a value of a directory's column marks units that no longer operate."""
    if says(rf"{words.STRATUM}|{words.SELECTION}", column.header):
        return None
    if not column.has_few_values:
        return _as_closing_date(column, selection)
    labels = selection.labels(column)
    says_closed = status_meant(column.header) in ("closed", "out_of_scope")
    is_named, found = says_closed or says(words.STATE, column.header), {}
    for at, name in enumerate(labels.names):
        rows, meant = labels.index == at, status_meant(name)
        if says_closed and fold(name) in YES:
            meant = status_meant(column.header)
        if rows.all() or (says_closed and fold(name) in NO):
            continue
        if meant in ("closed", "out_of_scope") and selection.is_active[rows].mean() < 0.5:
            found[name] = meant
        elif _are_never_active(rows, selection, 0.1 if is_named else UNLIKELY / len(labels.names)):
            found[name] = "closed"
    if not found or _are_told_of(
        labels.where([n in found for n in labels.names]), column, selection
    ):
        return None
    pairs = [(status, word) for word, status in found.items()]
    line = f"{column.mapped('directory.status')} {statuses_line(pairs)}"
    return Note("column_meaning.closed", {"marks": list(map(repr, found)), "line": line})


def _as_closing_date(column: Unread, selection: Selection) -> Note | None:
    cells = column.reader.raw(column.header).gather(selection.rows)
    filled = (as_text(cells).fill_null("") != "").to_numpy()
    if _are_never_active(filled, selection, UNLIKELY) and not _are_told_of(
        filled, column, selection
    ):
        return Note("column_meaning.closing_date", {})
    return None


def _are_never_active(rows: Flags, selection: Selection, chance: float) -> bool:
    """Return whether none of these units answered, though like units make that unlikely."""
    active = selection.is_active
    # All the unsampled units together are no special kind.
    if active[rows].any() or not 0 < rows.sum() < 0.9 * (~selection.is_selected).sum():
        return False
    others = np.bincount(selection.band, ~rows)
    rate = np.bincount(selection.band, active) / (others + 1)
    return bool(np.log1p(-rate[selection.band[rows]]).sum() < np.log(chance))


def _are_told_of(rows: Flags, column: Unread, selection: Selection) -> bool:
    """Return whether the directory's status sets these rows apart already."""
    if not column.reader.header("status"):
        return False
    status = selection.labels(Unread(column.reader, "status")).index
    return not np.isin(status[rows], status[selection.is_active]).any()
