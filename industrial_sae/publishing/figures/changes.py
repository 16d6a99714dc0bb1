"""The establishments that have changed since a period's earlier releases, and where they show."""

from functools import cached_property

import numpy as np
import polars as pl

from industrial_sae.confidentiality.blur import Entries
from industrial_sae.confidentiality.contributions import Contributions, contributions_of
from industrial_sae.confidentiality.enterprises import Enterprises
from industrial_sae.inputs.formulas.parsing import EMPLOYMENT
from industrial_sae.publishing.figures.request import Request
from industrial_sae.publishing.released.public_cells import PublicCells, released_table
from industrial_sae.publishing.released.versions import Versions, with_rows
from industrial_sae.publishing.tables.table import Overlay, own_groupings, yearbook
from industrial_sae.runs.fitted import RunEstablishments
from industrial_sae.runs.record import sign_of
from industrial_sae.runs.versions import place_of
from industrial_sae.support.arrays import sum_by
from industrial_sae.support.types import Flags, Floats, Integers

ROW = ":row"


class Changes:
    """How a run differs from those that were published before it.

    Variables go by their position, and directory employment comes after the run's own.
    """

    def __init__(
        self, fitted: RunEstablishments, enterprises: Enterprises, request: Request
    ) -> None:
        self.fitted, self.enterprises, self._request = fitted, enterprises, request
        self.run, self.settings = fitted.run, request.settings
        self.names = [*self.run.variables, EMPLOYMENT]
        self.versions = Versions(self.run, request.released, request.at_hand)

    @cached_property
    def overlay(self) -> Overlay:
        """The yearbook and the earlier tables, over the establishments and their former places."""
        request, fitted = self._request, self.fitted
        tables = [
            released_table(r, fitted, request.groups, request.at_hand)
            for r in self.versions.earlier
        ]
        tables = [yearbook(self.run), *tables, *own_groupings(self.run)]
        return Overlay(self.run.inputs.directory, tables, self.versions.former)

    @cached_property
    def values(self) -> Floats:
        """Every establishment's final values. [V, row]"""
        values = self.fitted.calibrated(self.run.variables)
        return np.stack(
            [*(values[name] for name in self.run.variables), self.run.inputs.directory[EMPLOYMENT]]
        )

    def contributions(self, at: int) -> Contributions:
        """Rank the enterprises' contributions to each cell."""
        grid, order, name = self.overlay.grid, self.enterprises.order, self.names[at]
        units, sign = (
            self.enterprises.owned(grid.atom_of_unit),
            1 if name == EMPLOYMENT else sign_of(self.run, name),
        )
        return contributions_of(
            grid,
            units,
            self.values[at, order],
            np.ones(len(order), np.bool_),
            sign,
            self.settings,
        )

    def public(self, at: int) -> PublicCells:
        """Return what the earlier releases showed of a variable."""
        return PublicCells(self.overlay, self.versions.earlier, self.names[at])

    @cached_property
    def placed(self) -> tuple[pl.DataFrame, Integers]:
        """Each entry's latest place with its ``atom``; and by version, each unit's entry or -1."""
        states, former, atom = (
            self.versions.states,
            self.versions.former,
            self.overlay.grid.atom_of_unit,
        )
        place = place_of(self.run)
        now = with_rows(states[-1].select("id", *place).drop_nulls(), self.run)
        places = pl.concat([now, former]).with_columns(
            atom=np.append(atom[now[ROW].to_numpy()], atom[self.overlay.current :])
        )
        entries = places.unique(["id", "atom"], keep="first", maintain_order=True)
        places = places.join(
            entries.select("id", "atom").with_row_index("entry"), on=["id", "atom"]
        )
        of_version = [
            state.join(places, on=["id", *place], how="left", maintain_order="left")["entry"]
            .cast(pl.Int64)
            .fill_null(-1)
            for state in states
        ]
        return entries, np.array(of_version, np.int64).reshape(len(states), -1)

    @cached_property
    def entries(self) -> Entries:
        (places, entry), states = self.placed, self.versions.states
        count, row, atom = len(places), places[ROW].to_numpy(), places["atom"].to_numpy()
        values = np.zeros((len(states), len(self.names), count))
        is_open, route = (
            np.zeros((len(states), count), np.bool_),
            np.zeros((len(states), count), np.int64),
        )
        for at, state in enumerate(states):
            is_there, is_closed = entry[at] >= 0, state["closed"].fill_null(False).to_numpy()
            answers = np.where(is_closed, 0, state.select(self.run.variables).to_numpy().T)
            values[at][:, entry[at, is_there]] = np.vstack([answers, state[EMPLOYMENT]])[
                :, is_there
            ]
            is_open[at, entry[at, is_there]] = ~is_closed[is_there]
            # A firm that moves shows in two places, so only those that go the same way cover it.
            has_moved = is_there & (entry[at - 1] >= 0) & (entry[at - 1] != entry[at])
            old, new = entry[at - 1, has_moved], entry[at, has_moved]
            route[at, old], route[at, new] = 1 + atom[new], -1 - atom[old]
        # A small firm's answer also shows in its subclass's predictions.
        is_small = places[EMPLOYMENT] < self.run.settings.take_all_from
        parts = places.select("atom", pl.when(is_small).then("nace"))
        part = [parts.with_columns(route=way).to_struct().rank("dense") for way in route]
        gone = len(self.enterprises.waived) + places["id"].rank("dense").to_numpy()
        owner = np.where(row >= 0, self.enterprises.owner[row], gone)
        staff = places[EMPLOYMENT].to_numpy().clip(1)
        is_predicted = (row >= 0) & np.isnan(values[-1, :-1]).all(axis=0)
        per_head = self.values.sum(axis=1, keepdims=True) / self.fitted.units.x.sum()
        district = self.fitted.layout.cell_district[self.fitted.units.cell]
        sizes = np.hstack([sum_by(district, np.abs(self.values), district.max() + 1), 0 * per_head])
        names = self.fitted.layout.districts
        home = places["district"].replace_strict(names, range(len(names)), default=-1).to_numpy()
        return Entries(
            values,
            is_open,
            np.where(is_predicted, self.values[:, row], per_head * staff),
            np.array(part, np.int64).reshape(len(states), -1),
            owner,
            (row >= 0) & self.enterprises.waived[self.enterprises.owner[row]],
            sizes[:, home],
        )

    @cached_property
    def is_now(self) -> Flags:
        """Whether each entry is its establishment's place today."""
        places, entry = self.placed
        return np.isin(np.arange(len(places)), entry[-1])

    def common_share(self, variable: str, values: Floats) -> tuple[Floats, Flags] | None:
        """Return what every version has of each value, and who was open throughout.

        Only that can change in all the releases at once. It is None if nothing has changed.
        """
        if not self.versions.found or self.placed[0].is_empty():
            return None
        entries, is_now = self.entries, self.is_now
        row = self.placed[0][ROW].to_numpy()[is_now]
        answers = entries.values[:, self.names.index(variable), is_now]
        now, usual = values[row], values[row]
        if variable != EMPLOYMENT:
            model = self.fitted.model(variable)
            usual = np.where(
                np.isnan(answers[-1]), now, model.predictor.predict(model.units.take(row))
            )
            usual = np.where(usual == 0, now, usual)  # a subclass that is all observed has no model
        then = np.where(np.isnan(answers), usual, np.where(answers == answers[-1], now, answers))
        common, stayed = values.copy(), self.enterprises.is_open.copy()
        common[row] = np.maximum(then.min(axis=0), 0) + np.minimum(then.max(axis=0), 0)
        stayed[row] = entries.is_open[:, is_now].all(axis=0)
        return common, stayed

    def named(self, chosen: Flags) -> list[str]:
        """Name the enterprises of the chosen entries."""
        places, owner = self.placed[0].filter(chosen), self.entries.owner[chosen]
        is_listed = (places[ROW] >= 0).to_numpy()
        names = self.enterprises.names(self.run.inputs.directory, np.unique(owner[is_listed]))
        return [*names, *places["id"].filter(~is_listed)]
