"""The mean squared error of the pooled prediction, for every total.

A node's own error passes to each leaf below it, damped by 1 - credibility at each step. The
errors of different nodes are independent, so a total's variance is a sum of squares over nodes.
"""

import numpy as np

from industrial_sae.estimation.domains import Domains
from industrial_sae.estimation.pooled.credibility import Hierarchy
from industrial_sae.estimation.pooled.model import AREA, RATE, PooledFit
from industrial_sae.estimation.survey import Layout
from industrial_sae.support.compiled import kernel
from industrial_sae.support.types import Floats, Integers


def pooled_terms(
    layout: Layout,
    domains: Domains,
    trees: list[Hierarchy],
    fit: PooledFit,
    parts: Floats,
    x: Floats,
) -> Floats:
    """[term, row], in the places of g1 to g4: area factors, rates, nothing, and units.

    ``x[size class, C]`` is the employment of the units that are not observed, and
    ``parts[part, C]`` their prediction.
    """
    terms = np.zeros((4, len(domains)))
    cells = np.arange(layout.cells)
    rows = domains.row_of_cell.reshape(-1, layout.cells)
    for part, predicted in zip(fit.parts, parts, strict=True):
        for which, leaf, order, term in (
            (AREA, cells, trees[AREA].order, terms[0]),
            (RATE, layout.cell_subclass, cells, terms[1]),
        ):
            tree, factor = trees[which], part.factors[which]
            _add_squares(
                order, rows, tree.leaves.start + leaf, tree.parent, factor.credibility,
                factor.variance, predicted, np.zeros((len(domains), len(tree.path), 2)), term,
            )  # fmt: skip
        # Both hierarchies count the error of the overall mean.
        terms[0] -= domains.add_up(predicted) ** 2 / part.precision
    terms[0] = np.maximum(terms[0], 0)
    terms[3] = domains.add_up(fit.noise(x))
    return terms


@kernel
def _add_squares(
    order: Integers, row_of_cell: Integers, leaf: Integers, parent: Integers, credibility: Floats,
    variance: Floats, predicted: Floats, running: Floats, total: Floats,
) -> None:  # fmt: skip
    """Cells come node by node. ``running[row, level]`` holds the latest node, and its sum."""
    levels = running.shape[1]
    nodes, terms = np.empty(levels), np.empty(levels)
    for cell in order:
        node, amount = leaf[cell], predicted[cell]
        if amount == 0:
            continue
        for level in range(levels):
            nodes[level], terms[level] = node, amount * np.sqrt(variance[node])
            amount *= 1 - credibility[node]
            node = parent[node]
        for kind in range(len(row_of_cell)):
            row, added = row_of_cell[kind, cell], 0.0
            for level in range(levels):
                so_far = running[row, level, 1] * (running[row, level, 0] == nodes[level])
                added += terms[level] * (2 * so_far + terms[level])
                running[row, level, 0] = nodes[level]
                running[row, level, 1] = so_far + terms[level]
            total[row] += added
