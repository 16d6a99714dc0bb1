"""Noise on the microdata (Evans, Zayatz and Slanta, 1998), balanced (Massell and Funk, 2007).

Each enterprise has a lasting factor, 1 + m or 1 - m, with m between p% and one and a half times
that. Its answers, covariates and past are multiplied by it, and the run is made again from those.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import polars as pl

from industrial_sae.confidentiality.contributions import Contributions, Owned
from industrial_sae.confidentiality.enterprises import Enterprises
from industrial_sae.confidentiality.grid import Grid
from industrial_sae.confidentiality.key import Key, Tags, sizes_of
from industrial_sae.inputs.auxiliary.covariates import covariate_names
from industrial_sae.inputs.auxiliary.previous import RATE, earlier_rows
from industrial_sae.inputs.cleaned import Inputs
from industrial_sae.inputs.formulas.completing import CONTROL_KEYS
from industrial_sae.inputs.survey.status import times
from industrial_sae.runs.fitted import RunEstablishments
from industrial_sae.support.arrays import divide
from industrial_sae.support.compiled import kernel
from industrial_sae.support.types import Flags, Floats, Integers

MOVED_MUCH = 0.05  # of a cell


class Firms(NamedTuple):
    """What balancing needs to know of the enterprises, each as [enterprise]."""

    order: Integers  # in which to take them
    start: Integers  # of their establishments
    size: Floats  # of their noise
    by_chance: Floats  # their direction, if nothing decides it
    direction: Floats  # 1 or -1, and 0 until it is chosen


def factors_of(
    key: Key,
    enterprises: Enterprises,
    ids: pl.Series,
    grid: Grid,
    variables: list[Contributions],
    moves: Flags,
) -> Floats:
    """Return each establishment's noise factor.

    The key learns the directions of enterprises that are new to it. ``grid`` has the cells to
    balance, and ``moves`` marks the establishments whose values will move.
    """
    a_row = np.empty(len(enterprises.waived), np.int64)
    a_row[enterprises.owner] = np.arange(len(enterprises.owner))
    tag, amount, coin, _ = key.draws(enterprises.keys[a_row])
    size, known = sizes_of(amount, key.p_percent), (key.up, key.down)
    direction = np.isin(tag, key.up).astype(float) - np.isin(tag, key.down)
    if (is_new := direction == 0).any():
        by_chance = np.where(coin % np.uint64(2), 1.0, -1.0)
        # Balancing would let a firm's neighbours tell its direction, where that matters.
        for variable in variables:
            for leaders in (variable.ranking.leader, variable.ranking.runner):
                exposed = leaders[variable.sensitive & (leaders >= 0)]
                direction[exposed] = np.where(is_new, by_chance, direction)[exposed]
        values = np.column_stack(
            [variable.values * moves[enterprises.order] for variable in variables]
        )
        # A margin counts for more than one of its cells, and for less than all of them.
        held = np.sqrt(grid.covers @ np.ones(grid.atoms))
        weight = np.column_stack(
            [
                divide(held * ~variable.sensitive, variable.ranking.total**2)
                for variable in variables
            ]
        )
        units = variables[0].units
        shares = divide(np.abs(values), np.abs(values).sum(axis=0)).sum(axis=1)
        largest_first = np.lexsort((-np.bincount(units.owner, shares, len(tag)), direction == 0))
        start = np.searchsorted(units.owner, np.arange(len(tag) + 1))
        firms = Firms(largest_first, start, size, by_chance, direction)
        _balance(units, values, grid.above, weight, firms)
        key.up = np.append(key.up, tag[is_new & (direction > 0)])
        key.down = np.append(key.down, tag[is_new & (direction < 0)])
        key.has_grown = True
    return _kept(key, np.asarray(1 + direction * size)[enterprises.owner], enterprises, ids, known)


def _kept(
    key: Key, factor: Floats, enterprises: Enterprises, ids: pl.Series, known: tuple[Tags, Tags]
) -> Floats:
    """Give each establishment the factor that it first had, whoever owns it now.

    The key learns those of new establishments that name an enterprise. Any other is its own, and
    ``known`` has the tags of the enterprises that went up and down before.
    """
    on_its_own = "=" + ids
    named = np.flatnonzero((enterprises.keys != on_its_own).to_numpy() | bool(len(key.units)))
    tag, amount, _, _ = key.draws(on_its_own.gather(named))
    direction = np.isin(tag, known[0]).astype(float) - np.isin(tag, known[1])
    factor[named] = np.where(
        direction, 1 + direction * sizes_of(amount, key.p_percent), factor[named]
    )
    is_listed = np.isin(tag, key.units)
    factor[named[is_listed]] = key.factors[np.searchsorted(key.units, tag[is_listed])]
    is_new = ~is_listed & (direction == 0) & (enterprises.keys != on_its_own).to_numpy()[named]
    if is_new.any():
        units, factors = (
            np.append(key.units, tag[is_new]),
            np.append(key.factors, factor[named[is_new]]),
        )
        order = np.argsort(units)
        key.units, key.factors, key.has_grown = units[order], factors[order], True
    return factor


@kernel
def _balance(units: Owned, values: Floats, above: Integers, weight: Floats, firms: Firms) -> None:
    """Give each enterprise without a direction the one against its cells' noise so far."""
    order, start, size, by_chance, direction = firms
    noise = np.zeros(weight.shape)
    for owner in order:
        lean = 0.0
        for deciding in (True, False):
            for unit in range(start[owner], start[owner + 1]):
                for cell in above[units.atom[unit]]:
                    for at in range(values.shape[1]):
                        if deciding:
                            lean += weight[cell, at] * noise[cell, at] * values[unit, at]
                        else:
                            noise[cell, at] += direction[owner] * size[owner] * values[unit, at]
            if not direction[owner]:
                direction[owner] = -np.sign(lean) if lean else by_chance[owner]


def moving_units(fitted: RunEstablishments) -> Flags:
    """Mark the establishments whose values rest on their own data, and so move with the factor."""
    inputs = fitted.run.inputs
    moves = np.full(
        len(inputs.directory), inputs.covariates is not None or inputs.previous is not None
    )
    moves[fitted.sampled[~np.isnan(fitted.status.values).all(axis=0)]] = True
    return moves


def moved_inputs(
    fitted: RunEstablishments, values: dict[str, Floats], factor: Floats, key: Key
) -> Inputs:
    """Return the run's inputs, moved. ``values`` are its establishments' true ones.

    A yes or a no cannot be moved, and stays as it is.
    """
    run, inputs = fitted.run, fitted.run.inputs
    amounts = [name for name in run.variables if name not in run.settings.counts]
    of_sample = pl.Series(factor[fitted.sampled])
    inputs = replace(inputs, sample=times(inputs.sample, amounts, of_sample))
    if (table := inputs.covariates) is not None:
        moved = (table[name] * pl.Series(factor) for name in covariate_names(table))
        inputs = replace(inputs, covariates=table.with_columns(moved))
    if inputs.previous is not None and inputs.known is not None:
        row, then = (
            earlier_rows(inputs.directory["id"], inputs.previous["id"]),
            np.ones(len(inputs.previous)),
        )
        then[row[row >= 0]] = factor[row >= 0]
        rates = (
            column * pl.Series(then, dtype=pl.Float32)
            for column in inputs.previous
            if column.name in [name + RATE for name in amounts]
        )
        of_known = np.where(
            inputs.known["variable"].is_in(amounts), then[inputs.known["row"].to_numpy()], 1
        )
        known = inputs.known.with_columns(pl.col("value", "usual") * of_known)
        inputs = replace(inputs, previous=inputs.previous.with_columns(rates), known=known)
    if inputs.controls is not None:
        noise = {
            name: (factor - 1) * moving_units(fitted) * by_unit * (name in amounts)
            for name, by_unit in values.items()
            if name in run.variables
        }
        inputs = replace(inputs, controls=_moved_controls(fitted, inputs.controls, noise, key))
    return inputs


def _moved_controls(
    fitted: RunEstablishments, controls: pl.DataFrame, noise: dict[str, Floats], key: Key
) -> pl.DataFrame:
    """Add its establishments' noise to each control, since an exact one would undo it.

    The key remembers the result. Else a corrected answer under an unchanged control would move the
    other districts by its true amount.
    """
    block, blocks = fitted.blocks
    sums = {
        name: dict(zip(blocks, np.bincount(block, by_unit, len(blocks)), strict=True))
        for name, by_unit in noise.items()
    }
    given = {
        (name, sector, province): total
        for name, sector, province, total in controls.select(*CONTROL_KEYS, "total").rows()
    }
    tied = {name: group for group in fitted.groups(list(noise)) for name in group}
    names = (
        repr(
            (
                name,
                sector,
                province,
                [given.get((variable, sector, province)) for variable in tied[name]],
            )
        )
        for name, sector, province in given
    )
    totals = []
    for tag, ((name, *place), total) in zip(
        key.draws(names)[0].tolist(), given.items(), strict=True
    ):
        key.has_grown |= f"{tag:x}" not in key.controls
        moved = total + float(sums[name][place[0], place[1]]) if total else 0.0
        totals.append(key.controls.setdefault(f"{tag:x}", moved))
    return controls.with_columns(total=pl.Series(totals, dtype=pl.Float64))
