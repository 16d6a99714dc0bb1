"""Moves in a table with one grouping, which is a network: cells are edges, and sums are nodes.

A move is then a circulation. It is built from cheapest paths, one after another.
"""

from heapq import heappop, heappush
from typing import NamedTuple

import numpy as np

from industrial_sae.publishing.confidentiality.attacker import Demand, Limits
from industrial_sae.publishing.confidentiality.grid import Grid
from industrial_sae.support.compiled import inlined, kernel
from industrial_sae.support.types import Flags, Floats, Integers

DUST = 1e-10  # of the amount to move
MOST_PATHS = 1000
# What a cell that is hidden already costs, and how many times that where its leader would object.
HIDDEN, REFUTABLE = 1e-4, 10
LEAST_SHARE = 0.02  # a narrow cell costs more for what it carries, up to the inverse of this


class Graph(NamedTuple):
    tail: Integers  # [cell]
    head: Integers
    start: Integers  # [node + 1] of its steps
    steps: Integers  # 2 cell along the edge, and 2 cell + 1 against it
    hidden: Flags  # [cell]
    usable: Flags  # [cell] may be hidden
    cost: Floats  # [cell] of hiding it


class Scratch(NamedTuple):
    flow: Floats  # [cell]; all zero between calls
    low: Floats  # [cell] what the demand adds to the limits
    high: Floats
    used: Integers  # the cells that have had a flow
    distance: Floats  # [node]
    step: Integers  # [node] by which it was reached


class Network:
    def __init__(self, grid: Grid, hidden: Flags, usable: Flags, cost: Floats) -> None:
        """The last three are shared with the caller, who changes them between moves."""
        rows, width = grid.shape
        row, area = np.divmod(np.arange(grid.size), width)
        # A node is numbered like the total whose parts meet there; the root comes last.
        by_area = np.where(
            area == width - 1, grid.size, row * width + np.append(grid.area_above, 0)[area]
        )
        own = np.where(grid.is_district, (rows - 1) * width + area, np.arange(grid.size))
        ends = np.where(row < rows - 1, [by_area, own], [own, by_area])
        nodes, place = np.unique(ends, return_inverse=True)
        tail, head = place.reshape(2, -1)
        cells = np.flatnonzero(usable)
        steps, origin = np.append(2 * cells, 2 * cells + 1), np.append(tail[cells], head[cells])
        order = np.argsort(origin, kind="stable")
        start = np.searchsorted(origin[order], np.arange(len(nodes) + 1))
        self._graph = Graph(tail, head, start, steps[order], hidden, usable, cost)
        self._scratch = Scratch(
            flow=np.zeros(grid.size),
            low=np.full(grid.size, -np.inf),
            high=np.full(grid.size, np.inf),
            used=np.zeros(grid.size, np.int64),
            distance=np.zeros(len(nodes)),
            step=np.zeros(len(nodes), np.int64),
        )

    def move(
        self, limits: Limits, demand: Demand, attacker: int, may_hide: bool
    ) -> tuple[Integers, Floats] | None:
        count = _circulate(self._graph, limits, demand, attacker, may_hide, self._scratch)
        cells, flow = self._scratch.used[: abs(count)].copy(), self._scratch.flow
        change, flow[cells] = flow[cells], 0
        return (cells, change) if count > 0 else None


@kernel
def _circulate(
    graph: Graph, limits: Limits, demand: Demand, attacker: int, may_hide: bool, work: Scratch
) -> int:
    """How many cells have a flow; the negative of that if the demand cannot be met."""
    used, scale, met = 0, 0.0, True
    for at, cell in enumerate(demand.cells):
        work.low[cell], work.high[cell] = demand.low[at], demand.high[at]
        scale = max(scale, demand.low[at], -demand.high[at])
    for at, cell in enumerate(demand.cells):
        for _ in range(MOST_PATHS):
            short, against = demand.low[at] - work.flow[cell], 0
            if short <= DUST * scale:
                short, against = work.flow[cell] - demand.high[at], 1
            if short <= DUST * scale or not met:
                break
            first = 2 * cell + against
            terms = (short, DUST * scale, attacker)
            met = graph.hidden[cell] or (may_hide and graph.usable[cell])
            met = met and _room(limits, attacker, work, first) >= short
            # Any path of hidden cells is cheaper than one more cell, and far quicker to find.
            met = met and (
                _cheapest_path(graph, limits, first, terms, False, work)
                or (may_hide and _cheapest_path(graph, limits, first, terms, may_hide, work))
            )
            if not met:
                break
            # The path closes a cycle with the demanded cell: once round to measure, once to move.
            carried = short
            for moving in (False, True):
                step = first
                while True:
                    if moving:
                        used = _carry(step, carried, used, work)
                    else:
                        carried = min(carried, _room(limits, attacker, work, step))
                    step = work.step[graph.head[step // 2] if step % 2 else graph.tail[step // 2]]
                    if step == first:
                        break
        else:
            met = False
    for cell in demand.cells:
        work.low[cell], work.high[cell] = -np.inf, np.inf
    return used if met else -used


@kernel
def _carry(step: int, amount: float, used: int, work: Scratch) -> int:
    cell = step // 2
    if work.flow[cell] == 0:
        work.used[used] = cell
        used += 1
    work.flow[cell] += -amount if step % 2 else amount
    if work.flow[cell] == 0:
        work.flow[cell] = 1e-300  # it stays listed
    return used


@inlined
def _room(limits: Limits, attacker: int, work: Scratch, step: int) -> float:
    cell, against = step // 2, step % 2
    room = -work.low[cell] if against else work.high[cell]
    for at in range(len(limits.leader)):
        if limits.leader[at, cell] == attacker >= 0:
            room = min(room, -limits.low_led[at, cell] if against else limits.high_led[at, cell])
        else:
            room = min(room, -limits.low[at, cell] if against else limits.high[at, cell])
    return room + work.flow[cell] if against else room - work.flow[cell]


@kernel
def _cheapest_path(
    graph: Graph,
    limits: Limits,
    first: int,
    terms: tuple[float, float, int],
    may_hide: bool,
    work: Scratch,
) -> bool:
    """Dijkstra's search, from where the step ``first`` ends to where it starts."""
    short, dust, attacker = terms
    source, goal = graph.head[first // 2], graph.tail[first // 2]
    if first % 2:
        source, goal = goal, source
    work.distance[:] = np.inf
    steps, hidden, flow = graph.steps, graph.hidden, work.flow
    work.distance[source], work.step[source] = 0.0, first
    queue = [(0.0, source)]
    while queue:
        so_far, node = heappop(queue)
        if node == goal:
            return True
        if so_far > work.distance[node]:
            continue
        for at in range(graph.start[node], graph.start[node + 1]):
            step = steps[np.uint64(at)]
            cell = step >> 1
            is_hidden = hidden[np.uint64(cell)] or (may_hide and flow[cell] != 0)
            if not (is_hidden or (may_hide and graph.usable[cell])) or cell == first // 2:
                continue
            there = graph.tail[cell] if step % 2 else graph.head[cell]
            cost = HIDDEN if is_hidden else graph.cost[cell]
            if so_far + cost >= min(work.distance[there], work.distance[goal]):
                continue
            room = _room(limits, attacker, work, step)
            if room <= dust:
                continue
            if (-limits.low_led[0, cell] if step % 2 else limits.high_led[0, cell]) < min(
                room, short
            ):
                cost += HIDDEN * REFUTABLE
            cost = so_far + cost / max(min(room / short, 1.0), LEAST_SHARE)
            if cost < work.distance[there]:
                work.distance[there], work.step[there] = cost, step
                heappush(queue, (cost, there))
    return False
