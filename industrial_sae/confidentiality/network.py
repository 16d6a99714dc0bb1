"""Find moves where the sums form a network: cells are edges, and a sum's parts meet in a node.

A move is then a circulation. It is built from cheapest paths, one after another.
"""

from heapq import heappop, heappush
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from industrial_sae.confidentiality.attacker import Demand, Limits
from industrial_sae.confidentiality.grid import Grid
from industrial_sae.support.compiled import inlined, kernel
from industrial_sae.support.types import Flags, Floats, Integers

DUST = 1e-10  # of the amount to move
WIDE = 0.5  # of what is left to move: one such path is tried before many narrow ones
NEAR = 8  # nodes, after which any path of hidden cells will do
MOST_PATHS = 1000
# What a cell that is hidden already costs, and how many times that where its leader would object.
HIDDEN, REFUTABLE = 1e-4, 10
LEAST_SHARE = 0.02  # a narrow cell costs more for what it carries, up to the inverse of this


class Graph(NamedTuple):
    """A graph lists the steps that leave each node, and what each cell costs to hide.

    A *step* is 2 cell along that cell's edge, and 2 cell + 1 against it.
    """

    ends: Integers  # [step] the node that it leads to
    start: Integers  # [node + 1] of the steps that leave it
    steps: Integers
    hidden: Flags  # [cell]
    usable: Flags  # [cell] may be hidden
    cost: Floats  # [cell] of hiding it


class Scratch(NamedTuple):
    """The working arrays of a flow search, made once and used for every move."""

    flow: Floats  # [cell]; all zero between calls
    low: Floats  # [cell] what the demand adds to the limits
    high: Floats
    used: Integers  # the cells that have had a flow
    distance: Floats  # [node] from the source
    step: Integers  # [node] by which it was reached
    rest: Floats  # [node] the cost of a single step from it to the goal
    last_step: Integers  # [node] that one


class Network:
    """A network finds a move as a flow through the cells."""

    def __init__(self, grid: Grid, hidden: Flags, usable: Flags, cost: Floats) -> None:
        """Build the graph. The caller shares the three arrays, and changes them between moves."""
        assert grid.hierarchies is not None
        # The flow runs from the root down one hierarchy, along the atoms, and up the other.
        edges, root = np.empty((grid.size, 2), np.int64), np.full(grid.atoms, grid.size)
        for side, kinds in enumerate(grid.hierarchies):
            nodes = [*(grid.above[:, kind] for kind in kinds), root]
            edges[: grid.atoms, 1 - side] = nodes[0]
            for cells, wider in pairwise(nodes):
                edges[cells, side], edges[cells, 1 - side] = cells, wider
        numbers, ends = np.unique(edges.ravel(), return_inverse=True)
        steps, count = np.flatnonzero(np.repeat(usable, 2)), len(numbers)
        order = np.argsort(ends[steps ^ 1], kind="stable")
        start = np.searchsorted(ends[steps ^ 1][order], np.arange(count + 1))
        self._graph = Graph(ends, start, steps[order], hidden, usable, cost)
        self._scratch = Scratch(
            flow=np.zeros(grid.size),
            low=np.full(grid.size, -np.inf),
            high=np.full(grid.size, np.inf),
            used=np.zeros(grid.size, np.int64),
            distance=np.zeros(count),
            step=np.zeros(count, np.int64),
            rest=np.zeros(count),
            last_step=np.zeros(count, np.int64),
        )

    def move(
        self, limits: Limits, demand: Demand, attacker: int, may_hide: bool
    ) -> tuple[Integers, Floats] | None:
        """Return the cells and changes of a move that the attacker cannot refute, or None."""
        is_met, cells, change = _circulate(
            self._graph, limits, demand, attacker, may_hide, self._scratch
        )
        return (cells, change) if is_met else None


@kernel
def _circulate(
    graph: Graph, limits: Limits, demand: Demand, attacker: int, may_hide: bool, work: Scratch
) -> tuple[bool, Integers, Floats]:
    """Return whether the demand can be met, and if so, the cells with a flow and those flows."""
    used, scale, met, flow = 0, 0.0, True, work.flow
    for at, cell in enumerate(demand.cells):
        work.low[cell], work.high[cell] = demand.low[at], demand.high[at]
        scale = max(scale, demand.low[at], -demand.high[at])
    for at, cell in enumerate(demand.cells):
        for _ in range(MOST_PATHS):
            short, against = demand.low[at] - flow[cell], 0
            if short <= DUST * scale:
                short, against = flow[cell] - demand.high[at], 1
            if short <= DUST * scale or not met:
                break
            first = 2 * cell + against
            met = graph.hidden[cell] or (may_hide and graph.usable[cell])
            if not (met := met and _room(limits, attacker, work, first) >= short):
                break
            # Any path of hidden cells is cheaper than one more cell, and far quicker to find.
            narrow = min(LEAST_SHARE * scale, WIDE * short)
            for width, hiding in (
                (WIDE * short, False),
                (narrow, False),
                (narrow, True),
                (DUST * scale, True),
            ):
                terms = short, width, attacker
                if met := (may_hide or not hiding) and _cheapest_path(
                    graph, limits, first, terms, hiding, work
                ):
                    break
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
                    step = work.step[graph.ends[step ^ 1]]
                    if step == first:
                        break
        else:
            met = False
    for cell in demand.cells:
        work.low[cell], work.high[cell] = -np.inf, np.inf
    cells, change = np.empty(used, np.int64), np.empty(used)
    for at in range(used):
        cell = work.used[at]
        cells[at], change[at], flow[cell] = cell, flow[cell], 0.0
    return met, cells, change


@kernel
def _carry(step: int, amount: float, used: int, work: Scratch) -> int:
    """Add an amount to a step's flow, and return how many cells have had a flow."""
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
    """Return how much more a step can carry."""
    cell, against = step >> 1, step & 1
    if against:
        room = -max(work.low[cell], limits.low[cell])
    else:
        room = min(work.high[cell], limits.high[cell])
    for at in range(len(limits.leader) if attacker >= 0 else 0):
        if limits.leader[at, cell] == attacker:
            room = min(room, -limits.low_led[at, cell] if against else limits.high_led[at, cell])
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
    """Search by Dijkstra's method, from where the step ``first`` ends to where it starts.

    The steps into the goal are priced first, so most searches end after two or three nodes.
    """
    short, least_width, attacker = terms
    ends, start, steps, hidden, usable, price = graph
    low, high, leader, low_led, high_led = limits
    flow, least, most, _, distance, reached_by, rest, last_step = work
    source, goal = ends[first], ends[first ^ 1]
    reached_by[source] = first
    if source == goal:
        return True
    distance[:], rest[:] = np.inf, np.inf
    distance[source], least_rest, visited = 0.0, np.inf, 0
    queue = [(-1.0, goal), (0.0, source)]
    while queue:
        so_far, node = heappop(queue)
        is_goal = node == goal
        if not is_goal and so_far + HIDDEN + least_rest >= distance[goal]:
            break
        if so_far > distance[node]:
            continue
        visited += 1
        if visited > NEAR and distance[goal] < np.inf and not may_hide:
            break
        for at in range(start[node], start[node + 1]):
            there, step = ends[steps[at]], steps[at] ^ is_goal
            cell = step >> 1
            is_hidden = hidden[cell] or (may_hide and flow[cell] != 0)
            if not (is_hidden or (may_hide and usable[cell])) or cell == first >> 1:
                continue
            cost = HIDDEN if is_hidden else price[cell]
            if not is_goal and (there == goal or so_far + cost >= distance[there]):
                continue
            # As _room, whose arguments would be counted in and out again for every step.
            if step & 1:
                room, led = -max(least[cell], low[cell]), -low_led[0, cell]
            else:
                room, led = min(most[cell], high[cell]), high_led[0, cell]
            for row in range(len(leader) if attacker >= 0 else 0):
                if leader[row, cell] == attacker:
                    room = min(room, -low_led[row, cell] if step & 1 else high_led[row, cell])
            room += flow[cell] if step & 1 else -flow[cell]
            if room <= least_width:
                continue
            cost += HIDDEN * REFUTABLE * (led < min(room, short))
            cost /= max(min(room / short, 1.0), LEAST_SHARE)
            if is_goal:
                if cost < rest[there]:
                    rest[there], last_step[there] = cost, step
                    least_rest = min(least_rest, cost)
            elif so_far + cost < distance[there]:
                distance[there], reached_by[there] = so_far + cost, step
                heappush(queue, (so_far + cost, there))
            if distance[there] + rest[there] < distance[goal]:
                distance[goal], reached_by[goal] = distance[there] + rest[there], last_step[there]
    return bool(distance[goal] < np.inf)
