"""Each establishment's value now, and as the runs behind the earlier releases had it."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from industrial_sae.confidentiality.contributions import (
    Contributions,
    Owned,
    contributions_of,
    frequencies_of,
)
from industrial_sae.confidentiality.enterprises import Enterprises
from industrial_sae.confidentiality.grid import Grid
from industrial_sae.inputs.formulas.parsing import EMPLOYMENT
from industrial_sae.publishing.released.folders import Released
from industrial_sae.publishing.tables.table import NO_FORMER
from industrial_sae.runs.fitted import RunEstablishments
from industrial_sae.runs.record import RunRecord, RunSource, sign_of
from industrial_sae.runs.store.folder import opened
from industrial_sae.runs.versions import PLACE, Version, find_version, identified, parent_folders
from industrial_sae.settings.publishing import PublishSettings
from industrial_sae.support.arrays import divide
from industrial_sae.support.types import Flags, Floats, Integers


class State(NamedTuple):
    """A state holds one variable in one version of the run, for current and former units."""

    values: Floats
    present: Flags
    answered: Flags


def run_behind(released: Released, run: RunRecord, at_hand: Sequence[RunSource]) -> str | None:
    """Return the id of the run that was published, or None if it cannot be told.

    A folder that records no id is known by its figures.
    """
    if released.origin.run:
        return released.origin.run
    keys, shown = released.axes.keys, released.table.drop_nulls("total")
    for run_id, other in identified([run, *at_hand, *parent_folders(run)[::-1]]):
        both = shown.join(
            opened(other, ["estimates"]).estimates.select(*keys, now="total"), on=keys
        )
        if len(both) and np.allclose(both["total"], both["now"], rtol=1e-9, atol=0):
            return run_id
    return None


def earlier_versions(
    run: RunRecord, ids: Sequence[str | None], at_hand: Sequence[RunSource]
) -> dict[str, Version]:
    """Return those of these other runs that can be found, the furthest from this one first."""
    others = [run_id for run_id in dict.fromkeys(ids) if run_id and run_id != run.provenance["id"]]
    with_runs = [
        (run_id, version) for run_id in others if (version := find_version(run, run_id, at_hand))
    ]
    return dict(sorted(with_runs, key=lambda pair: -len(pair[1].units)))


def former_units(run: RunRecord, versions: Sequence[Version]) -> pl.DataFrame:
    """Return every version's rows that differ from the run's.

    Each has its ``:row`` in the directory, or -1.
    """
    if not versions:
        return NO_FORMER
    rows = pl.concat(
        version.units.with_columns(pl.lit(at).alias(":version"))
        for at, version in enumerate(versions)
    )
    directory = run.inputs.directory
    row = directory.select("id").with_row_index(":row").join(rows.select("id").unique(), on="id")
    rows = rows.join(row, on="id", how="left", maintain_order="left")
    row_now = rows[":row"].cast(pl.Int64).fill_null(-1)
    # One that did not exist then stays where it is now, and holds nothing.
    now = directory[row_now.clip(0)].select(list(PLACE)).cast(pl.Schema(PLACE))
    return rows.with_columns(
        pl.col("nace").is_not_null().alias(":existed"),
        *(pl.coalesce(name, now[name]) for name in PLACE),
        row_now.alias(":row"),
    )


class Versions:
    """The establishments of a run and of its earlier versions, laid over one grid.

    A former establishment that lay in the same atom as today's is that one. Others stand apart.
    """

    def __init__(
        self,
        fitted: RunEstablishments,
        enterprises: Enterprises,
        grid: Grid,
        versions: Sequence[Version],
        former: pl.DataFrame,
    ) -> None:
        self.fitted, self.grid, self.earlier, self._former = fitted, grid, versions, former
        count, row = len(enterprises.owner), former[":row"].to_numpy()
        gone = np.unique(former["id"].to_numpy(), return_inverse=True)[1]
        self.establishment = np.append(np.arange(count), np.where(row >= 0, row, count + gone))
        self.owner = np.append(
            enterprises.owner, np.where(row >= 0, enterprises.owner[row], count + gone)
        )
        self._waived = np.append(enterprises.waived, np.zeros(count + len(row), np.bool_))
        self._is_open = self._padded(enterprises.is_open)
        self._order = np.argsort(self.owner, kind="stable") if len(row) else enterprises.by_owner
        alike = np.append(row[row >= 0], count + np.arange(len(row)))
        key = self.establishment[alike] * grid.atoms + grid.atom_of_unit[alike]
        _, first, place = np.unique(key, return_index=True, return_inverse=True)
        self._slot = alike[first[place]][len(alike) - len(row) :]

    def _padded(self, of_directory: NDArray[Any]) -> NDArray[Any]:
        return np.append(of_directory, np.zeros(len(self._former), of_directory.dtype))

    def owned(self, chosen: Flags) -> tuple[Integers, Owned]:
        """Return the chosen establishments' positions, sorted by owner, and their ownership."""
        order = self._order[chosen[self._order]]
        owner = self.owner[order]
        return order, Owned(self.grid.atom_of_unit[order], owner, self._waived[owner])

    def contributions(
        self, variable: str, state: State, settings: PublishSettings
    ) -> Contributions:
        """Rank the enterprises' contributions to each cell, in one state of a variable."""
        order, units = self.owned(state.present)
        if variable in self.fitted.run.settings.counts:
            return frequencies_of(
                self.grid, units, state.values[order], state.answered[order], settings
            )
        sign = 1 if variable == EMPLOYMENT else sign_of(self.fitted.run, variable)
        return contributions_of(
            self.grid, units, state.values[order], state.answered[order], sign, settings
        )

    def states(self, variable: str, values: Floats) -> list[State]:
        """Return a variable's state in each earlier version, and last in the run itself.

        ``values`` are the run's final ones.

        The states differ only by the establishments' own data, not by the model or the calibration.
        """
        answered = (
            self._is_open
            if variable == EMPLOYMENT
            else self._padded(self.fitted.answered(variable))
        )
        now = State(self._padded(values), self._is_open, answered)
        if self._former.is_empty():
            return [now] * (len(self.earlier) + 1)
        former, states = self._former, []
        present = (former[":existed"] & ~former["closed"].fill_null(False)).to_numpy()
        then = State(
            self._former_values(variable, now) * present,
            present,
            former[variable].is_not_null().to_numpy(),
        )
        row, version = former[":row"].to_numpy(), former[":version"].to_numpy()
        for at in range(len(self.earlier)):
            states.append(State._make(array.copy() for array in now))
            for column, former_column in zip(states[-1], then, strict=True):
                column[row[(version == at) & (row >= 0)]] = 0
                column[self._slot[version == at]] = former_column[version == at]
        return [*states, now]

    def _former_values(self, variable: str, now: State) -> Floats:
        """Return the former establishments' values, on today's model and calibration.

        An answer is calibrated as today's is. Without one, today's model stands in for the old.
        """
        answer, staff = (self._former[name].to_numpy() for name in (variable, EMPLOYMENT))
        if variable == EMPLOYMENT:
            return staff
        row, model = self._former[":row"].to_numpy(), self.fitted.model(variable)
        staff_now = self.fitted.run.inputs.directory[EMPLOYMENT].to_numpy()
        reported, value = model.values()[row], now.values[row]
        has_answer, listed = now.answered[row] & (row >= 0), row >= 0
        usual = np.where(has_answer, model.predictor.predict(model.units)[row], value)
        predicted = np.where(
            listed & (np.nan_to_num(usual) != 0),  # a subclass that is all observed has no model
            usual * (np.maximum(staff, 1) / np.maximum(staff_now[row], 1)),
            staff * now.values.sum() / max(staff_now.sum(), 1),
        )
        if model.is_count:  # whose answers are never calibrated
            return np.where(np.isnan(answer), np.where(listed, usual, now.values.mean()), answer)
        calibrated = np.where(answer == reported, value, answer * divide(value, reported, 1))
        return np.where(np.isnan(answer), predicted, np.where(has_answer, calibrated, answer))


def common_to(states: Sequence[State]) -> State:
    """Return what every version has of each establishment, which can change in all at once."""
    values = np.array([state.values for state in states])
    least = np.maximum(values.min(axis=0), 0) + np.minimum(values.max(axis=0), 0)
    return State(
        least,
        np.all([state.present for state in states], axis=0),
        np.all([state.answered for state in states], axis=0),
    )
