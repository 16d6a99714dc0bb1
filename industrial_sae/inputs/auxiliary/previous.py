"""Lay what a run took from the previous one over today's directory.

``previous`` has that run's id, nace, district and employment, and each variable's ``NAME:rate``.
``known`` has a row for each unit and variable whose own level was known: its ``row`` there, and
``value``, ``usual`` and ``share``. An atypical answer has a share of 0.
"""

import numpy as np
import polars as pl
from numpy.typing import NDArray

from industrial_sae.inputs.cleaned import Inputs
from industrial_sae.inputs.survey.status import model_employment, variables_of
from industrial_sae.reading.values.keys import match_names, matched_rows
from industrial_sae.reading.values.spelling import Labels, factorize
from industrial_sae.settings.yearly import Settings
from industrial_sae.support.arrays import divide
from industrial_sae.support.types import Flags, Floats, Integers
from industrial_sae.survey.arrays import Known, Past

RATE = ":rate"
FEWEST_LINKED = 30
OTHER_SIZE = 0.45  # in the log of employment: more than from one person to two
BY_CHANCE = 0.4  # of the differences between any two units; a real year has about a third of this
FEWEST_TOGETHER = 3  # units, to show where an old code went


def earlier_rows(now: pl.Series, then: pl.Series, as_firms: bool = False) -> Integers:
    """Return each id's position among the earlier ids, or -1.

    Ids that are spelt differently match where that leaves no doubt.
    """
    if now.equals(then):
        return np.arange(len(now))
    return matched_rows(then, now, True, as_firms)[0].cast(pl.Int64).fill_null(-1).to_numpy()


def reassigned_ids(then: pl.DataFrame, now: pl.DataFrame, earlier: Integers) -> dict | None:
    """Return a warning's facts, if units that share an id are little more alike than any two."""
    rows = np.flatnonzero(earlier >= 0)
    if len(rows) < FEWEST_LINKED:
        return None
    rows = rows[:: len(rows) // 50_000 + 1]
    then, now = (
        directory.select("id", "nace", "district", "employment")[at]
        for directory, at in ((then, earlier[rows]), (now, rows))
    )
    same, shuffled = np.arange(len(rows)), np.random.default_rng(0).permutation(len(rows))
    staff_then, staff_now = (
        np.log1p(directory["employment"].to_numpy()) for directory in (then, now)
    )

    def differing(pairing: Integers) -> Floats:
        """Return whether each pair differs in activity, district and size, [attribute, pair]."""
        codes = (
            ~_stayed(factorize(then[name]), factorize(now[name]), pairing, same)
            for name in ("nace", "district")
        )
        growth = staff_now - staff_then[pairing]
        return np.array([*codes, np.abs(growth - np.median(growth)) > OTHER_SIZE])

    differs = differing(same)
    *codes, size = divide(differs.mean(axis=1), np.maximum(differing(shuffled).mean(axis=1), 0.2))
    if size < BY_CHANCE and min(codes) < BY_CHANCE / 2:
        return None
    ids = now["id"].filter(differs.sum(axis=0) >= differs.sum(axis=0).max()).sort().to_list()
    return {"share": differs.any(axis=0).mean(), "ids": ids[:3]}


def earlier_rates(rates: pl.Series, alike: NDArray[np.int32]) -> Floats:
    """Return the previous run's rates by today's rows, and NaN where ``alike`` is -1."""
    return np.append(rates.to_numpy(), np.float32(np.nan))[alike]


def successors(old: Integers, new: Integers, olds: int) -> tuple[Integers, Integers]:
    """Return where most continuing units of each old code went, or -1, and how many did.

    Both arrays are [old code].
    """
    width = new.max(initial=0) + 1
    keys, counts = np.unique(old * width + new, return_counts=True)
    order = np.argsort(counts, kind="stable")
    usual, count = np.full(olds, -1), np.zeros(olds, np.int64)
    usual[keys[order] // width], count[keys[order] // width] = keys[order] % width, counts[order]
    return usual, count


class Previous:
    """This hands last period's answers and fit to the estimator, one variable at a time."""

    def __init__(self, inputs: Inputs, settings: Settings) -> None:
        assert inputs.previous is not None and inputs.known is not None
        self._table, self._known, now = inputs.previous, inputs.known, inputs.directory
        self._variables = variables_of(inputs.sample)
        earlier = earlier_rows(now["id"], self._table["id"])
        row = np.flatnonzero(earlier >= 0)
        self.row_now = np.full(len(self._table), -1, np.int32)
        self.row_now[earlier[row]] = row
        self._settings = settings
        self._staff = now["employment"].to_numpy(), self._table["employment"].to_numpy()
        is_large, was_large = (staff >= settings.take_all_from for staff in self._staff)
        stayed = is_large[row] == was_large[earlier[row]]
        for name in ("nace", "district"):
            stayed &= _stayed(factorize(self._table[name]), factorize(now[name]), earlier[row], row)
        self.continuing, self.moved = len(row), int((~stayed).sum())
        self.alike = np.full(len(now), -1, np.int32)
        self.alike[row[stayed]] = earlier[row[stayed]]

    def __call__(self, variable: int) -> Past | None:
        if (known := self.known(variable)) is None:
            return None
        return Past(earlier_rates(self._table[self._variables[variable] + RATE], self.alike), known)

    def known(self, variable: int) -> Known | None:
        """Return the units whose own level the previous run knew, by today's rows."""
        if self._variables[variable] + RATE not in self._table:
            return None
        known = self._known.filter(pl.col("share") > 0, variable=self._variables[variable])
        known = known.filter(self.row_now[known["row"].to_numpy()] >= 0)
        earlier, value, usual, share = (
            column.to_numpy() for column in known["row", "value", "usual", "share"]
        )
        row = self.row_now[earlier].astype(np.int64)
        now, then = (
            model_employment(staff[rows], self._settings)
            for staff, rows in zip(self._staff, (row, earlier), strict=True)
        )
        return Known(row, value, usual, share, now / then)


def _stayed(then: Labels, now: Labels, rows_then: Integers, rows_now: Integers) -> Flags:
    """Return whether each continuing unit kept its code.

    A unit that went where its whole code went has not moved: the code was changed.
    """
    old, new = then.index[rows_then].astype(np.int64), now.index[rows_now].astype(np.int64)
    position = {name: at for at, name in enumerate(now.names)}
    same = np.array([position.get(name or "", -1) for name in match_names(then.names, now.names)])
    stayed = same[old] == new
    if not stayed.all():
        usual, count = successors(old, new, len(then.names))
        stayed |= (usual[old] == new) & (count[old] >= FEWEST_TOGETHER)
    return np.asarray(stayed)
