"""Keep a part within its whole, where a rule says so."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from industrial_sae.estimation.totals.cell_totals import Totals
from industrial_sae.support.arrays import divide, sum_by
from industrial_sae.support.types import Flags, Floats, Integers


def within(values: Floats, ceiling: Floats, group: Integers, is_held: Flags) -> Floats:
    """The values, cut at their ceilings.

    A group that ``is_held`` keeps its sum: what is cut goes to those that have room, in proportion,
    and stays where it was if there is none.
    """
    excess, room = np.maximum(values - ceiling, 0), np.maximum(ceiling - values, 0)
    all_excess, all_room = (sum_by(group, each, len(is_held)) for each in (excess, room))
    placed = np.minimum(all_excess, all_room) * is_held
    cut = np.where(is_held, divide(placed, all_excess), 1)
    return np.asarray(values - excess * cut[group] + room * divide(placed, all_room)[group])


def within_wholes(
    wholes: Mapping[str, Mapping[str, float]], parts: Sequence[Totals], rule: str
) -> list[Totals]:
    """Each cell of a part is at most that of its whole, as far as answers and controls allow."""
    parts = [replace(each, balancing=each.balancing.copy()) for each in parts]
    place = {name: (each, at) for each in parts for at, name in enumerate(each.survey.variables)}
    for name in filter(place.__contains__, wholes):
        own, at = place[name]
        if own.survey.sign[at] <= 0:
            continue
        values, kept, left = own.by_cell[at], own.cells.kept[at], own.cells.units[at].sum(axis=0)
        ceiling = np.min(
            [
                times * place[whole][0].by_cell[place[whole][1]]
                for whole, times in wholes[name].items()
            ],
            axis=0,
        ).clip(0)
        if own.survey.is_count:
            ceiling = ceiling.clip(kept, kept + left)
        elif rule != "ratio":  # which alone moves what was observed
            ceiling = np.where(left > 0, np.maximum(ceiling, np.minimum(kept, values)), values)
        group, is_held = np.zeros(len(values), np.int64), np.zeros(1, np.bool_)
        if own.calibration:
            group, is_held = own.calibration.of_cell, own.calibration.applies[at]
        own.balancing[at] += within(values, ceiling, group, is_held) - values
    return parts
