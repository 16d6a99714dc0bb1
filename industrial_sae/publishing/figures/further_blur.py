"""The blur that a revision needs beyond the changed firms' own: for the sake of others."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from industrial_sae.publishing.figures.changes import ROW, Changes
from industrial_sae.runs.versions import BLOCK, places_in
from industrial_sae.support.arrays import divide, sum_by
from industrial_sae.support.types import Floats, Integers


class Moves(NamedTuple):
    """Amounts of which secret shares are added, each at one place."""

    places: pl.DataFrame  # id, PLACE and ROW
    name: pl.Series  # what the secret share is drawn for; those of one name go together
    base: Floats  # [V, move] the run's variables, and then employment


def with_doubt(changes: Changes, group: list[int], base: Floats) -> Floats:
    """Enlarge the bases where a cell that was shown has become sensitive by others' changes.

    Its old figure would then place the firm that is left, unless that change stays in doubt.
    """
    grid, entries, atom = (
        changes.overlay.grid,
        changes.entries,
        changes.placed[0]["atom"].to_numpy(),
    )
    change = np.nan_to_num(entries.values[-1, group] - entries.values[0, group])
    if not change.any():
        return base
    wanted, p = np.zeros(change.shape), changes.settings.p_percent / 100
    for place, at in enumerate(group):
        ranking = changes.contributions(at).ranking
        short = p * ranking.guarded - (ranking.total - ranking.first - ranking.second)
        short *= changes.public(at).shown & ~np.isin(
            ranking.leader, entries.owner[base[place] != 0]
        )
        size = np.abs(change[place])
        in_cell = grid.covers @ np.bincount(atom, size, grid.atoms)
        wanted[place] = np.clip(divide(short, in_cell), 0, 1)[grid.above[atom]].max(axis=1) * (
            size > 0
        )
    larger = change * divide(wanted.max(axis=0), np.array(p))
    is_short = ((np.abs(larger) > np.abs(base)) & (wanted > 0)).any(axis=0) & ~entries.waived
    return np.where(is_short, larger, base)


def _largest_in(changes: Changes, cell_of_row: Integers, group: list[int]) -> dict[int, int]:
    """Return each cell's establishment with the largest share of these variables."""
    values = np.abs(changes.values[group])
    order = np.argsort(divide(values, values.sum(axis=1, keepdims=True)).sum(axis=0), kind="stable")
    largest = np.full(changes.overlay.grid.size, -1)
    largest[cell_of_row[order]] = order
    return {cell: row for cell, row in enumerate(largest.tolist()) if row >= 0}


def _at_rows(
    changes: Changes, rows: Sequence[int], names: Sequence[str], group: list[int], amounts: Floats
) -> Moves:
    places = places_in(changes.run.inputs.directory[list(rows)], changes.run)
    base = np.zeros((len(changes.names), len(rows)))
    base[group] = amounts
    return Moves(
        places.with_columns(**{ROW: np.array(rows, np.int64)}),
        pl.Series("id", names, pl.String),
        base,
    )


def of_calibration(changes: Changes, groups: list[list[int]]) -> Iterator[Moves]:
    """Blur what a new calibration factor adds to the answers of a hidden, sensitive cell.

    A district's change would otherwise be that cell times its sector's growth. Another hidden
    cell of the sector and province takes the opposite, so their public sum tells nothing.
    """
    overlay, (block, blocks), grid = changes.overlay, changes.fitted.blocks, changes.overlay.grid
    kind = grid.kinds[overlay.crossing(overlay.table.crossings[0])]
    cell_of_row = grid.above[grid.atom_of_unit[: overlay.current], kind]
    for group in (group for group in groups if group[0] < len(changes.run.variables)):
        growth = np.max(
            [_growth(changes, changes.names[at], block, blocks) for at in group], axis=0
        )
        if not growth.any():
            continue
        is_hidden = ~np.any([changes.public(at).shown for at in group], axis=0)
        is_sensitive = is_hidden & np.any(
            [changes.contributions(at).sensitive for at in group], axis=0
        )
        largest, sums = (
            _largest_in(changes, cell_of_row, group),
            sum_by(cell_of_row, changes.values[group], grid.size),
        )
        hidden_in: dict[int, list[int]] = {}
        for cell in sorted(largest, key=lambda cell: -np.abs(sums[:, cell]).sum()):
            if is_hidden[cell] and growth[block[largest[cell]]]:
                hidden_in.setdefault(block[largest[cell]], []).append(cell)
        moves = [
            (
                largest[place],
                f"{blocks[at][0]} in {changes.run.inputs.directory['district'][largest[cell]]}",
                way * growth[at] * sums[:, cell],
            )
            for at, cells in hidden_in.items()
            for cell in cells
            if is_sensitive[cell]
            for place, way in zip(
                [cell, *(other for other in cells[:2] if other != cell)], (1, -1), strict=False
            )
        ]
        if moves:
            rows, names, amounts = zip(*moves, strict=True)
            yield _at_rows(changes, rows, names, group, np.transpose(amounts))


def _growth(
    changes: Changes, variable: str, block: Integers, blocks: list[tuple[str, str]]
) -> Floats:
    """Return how far the factor on each sector and province's answers has changed."""
    keys = pl.DataFrame(blocks, BLOCK[1:], orient="row")
    tables = [*(version.factors for version in changes.versions.found), changes.run.calibration]
    *earlier, now = (
        keys.join(table.filter(variable=variable), on=BLOCK[1:], how="left", maintain_order="left")[
            "factor"
        ]
        .fill_null(1)
        .to_numpy()
        for table in tables
    )
    is_census = np.bincount(block, ~changes.fitted.answered(variable), len(blocks)) == 0
    growth = np.abs(divide(np.array([*earlier, now]) - now, now)).max(axis=0).clip(0, 1).round(9)
    return np.asarray(growth * (is_census | (changes.run.settings.calibration == "ratio")))


def of_unknown_runs(
    changes: Changes, groups: list[list[int]], unlike: list[str]
) -> Iterator[Moves]:
    """Move the largest firm wherever a release differs whose run is not at hand.

    Any firm there may be the one that changed, by as much as the figures differ. The folders
    that differ are added to ``unlike``.
    """
    overlay, grid = changes.overlay, changes.overlay.grid
    atom_of_row = grid.atom_of_unit[: overlay.current]
    for group in groups if changes.versions.unknown else ():
        largest = _largest_in(changes, atom_of_row, group)
        atoms, rows = np.array(list(largest)), np.array(list(largest.values()))
        values, scale = changes.values[group][:, rows], np.zeros(len(rows))
        for place, at in enumerate(group):
            totals = grid.covers @ np.bincount(atom_of_row, changes.values[at], grid.atoms)
            changed, gap, folders = changes.public(at).differences(totals, changes.versions.unknown)
            unlike += folders
            scale = np.maximum(scale, changed[atoms])
            for cell in grid.above[atoms].T:
                cover = np.bincount(cell, scale * np.abs(values[place]), grid.size)
                scale *= np.maximum(divide(gap, cover), 1)[cell]
        chosen = np.flatnonzero(scale)
        ids = changes.run.inputs.directory["id"].gather(rows[chosen]).to_list()
        yield _at_rows(changes, rows[chosen].tolist(), ids, group, (values * scale)[:, chosen])
