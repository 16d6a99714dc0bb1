"""The mean squared error of the pooled prediction, for every total.

A node's own error passes to each leaf below it, damped by 1 - credibility at each step. The
errors of different nodes are independent, so a total's variance is a sum of squares over nodes.
"""

import numpy as np

from industrial_sae.compiled import kernel
from industrial_sae.survey import Floats, Integers, Layout
from industrial_sae.unit.credibility import Hierarchy, Shrunk
from industrial_sae.unit.domains import Domains
from industrial_sae.unit.pooled import AREA, RATE, PooledFit


def pooled_terms(
    layout: Layout, domains: Domains, trees: list[Hierarchy], fit: PooledFit, x: Floats
) -> Floats:
    """[term, row], in the places of g1 to g4: area factors, rates, nothing, and units.

    ``x[size class, C]`` is the employment of the units that are not observed.
    """
    terms = np.zeros((4, len(domains)))
    cells, parts = np.arange(layout.cells), fit.predict(x)
    sums = domains.add_up(parts)
    for part, predicted, total in zip(fit.parts, parts, sums, strict=True):
        for which, leaf, order, term in (
            (AREA, cells, trees[AREA].order, terms[0]),
            (RATE, layout.cell_subclass, cells, terms[1]),
        ):
            loading = _loadings(trees[which], part.factors[which])
            for rows in domains.row_of_cell.reshape(-1, layout.cells):
                _add_squares(order, rows, leaf, trees[which].path, loading, predicted, term)
        terms[0] -= total**2 / part.precision  # both hierarchies count the overall mean's error
    terms[0] = np.maximum(terms[0], 0)
    terms[3] = domains.add_up(fit.noise(x))
    return terms


def _loadings(tree: Hierarchy, factor: Shrunk) -> Floats:
    """[level, leaf]: the standard deviation that each ancestor's own error gives the leaf."""
    passed = np.ones(tree.path.shape)
    passed[:-1] = np.cumprod(1 - factor.credibility[tree.path[:0:-1]], axis=0)[::-1]
    return passed * np.sqrt(factor.variance)[tree.path]


@kernel
def _add_squares(
    order: Integers, row_of_cell: Integers, leaf: Integers, path: Integers, loading: Floats,
    predicted: Floats, total: Floats,
) -> None:  # fmt: skip
    first = row_of_cell.min()
    running = np.zeros(row_of_cell.max() + 1 - first)
    node_of = np.full(len(running), -1)
    for level in range(len(path)):
        for cell in order:
            row, node = row_of_cell[cell] - first, path[level, leaf[cell]]
            if node_of[row] != node:
                node_of[row], running[row] = node, 0.0
            term = predicted[cell] * loading[level, leaf[cell]]
            total[first + row] += term * (2 * running[row] + term)
            running[row] += term
