"""What the models across activities share: overrides, their tables, and one answer's influence."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from industrial_sae.eustat.estimator import FACTORS_SCHEMA, EustatEstimator, fits_table
from industrial_sae.eustat.rules import REASONS, Rule
from industrial_sae.support.arrays import end_to_end, sum_by
from industrial_sae.support.frames import named
from industrial_sae.support.types import Flags, Floats, Integers
from industrial_sae.survey.arrays import Survey, Units
from industrial_sae.survey.estimator import Estimator
from industrial_sae.survey.hierarchies import Hierarchy, trees_of
from industrial_sae.survey.layout import Layout
from industrial_sae.survey.names import ALL, SMALL, STRATA
from industrial_sae.survey.predictor import Predictor
from industrial_sae.survey.sums import Sums


@dataclass(frozen=True)
class Overridden(Predictor):
    """A model across activities, with some subclasses' small units taken back to their own fits.

    Its error is that of an unbiased predictor, and its distance from that.
    """

    model: Predictor
    own_fits: Predictor
    takes_own_fit: Flags  # [C]
    unbiased: Predictor

    def predict(self, units: Units) -> Floats:
        values = self.model.predict(units)
        if self.takes_own_fit.any():
            served = self.takes_own_fit[units.cell] & (units.stratum == SMALL)
            values[served] = self.own_fits.predict(units.take(served))
        return values

    def error_terms(self, units: Units, weight: Floats, sums: Sums) -> Floats:
        terms = self.unbiased.error_terms(units, weight, sums)
        gap = self.predict(units) - self.unbiased.predict(units)
        terms[1] += sums.add_up(weight * gap) ** 2
        return terms


def predicted_across(estimator: Estimator, eustat: EustatEstimator) -> Floats:
    """Sum what a model across activities predicts from this period alone. [V, stratum, C]"""
    survey, sample = estimator.survey, estimator.survey.sample

    def by_cell(variable: int) -> Floats:
        kept = ~np.isnan(sample.values[variable])
        if estimator.settings.prediction == "projective":
            kept &= sample.atypical[variable] | sample.large
        units = survey.all_but(kept)
        return units.sum_by_cell(estimator.unlinked(variable).predict(units), survey.layout.cells)

    predicted = np.stack(survey.each_variable(by_cell))
    # The overridden subclasses get their own fits' totals to the last digit.
    served = eustat.serves[:, survey.layout.cell_subclass]
    np.copyto(predicted[:, SMALL], eustat.from_this_period[:, SMALL], where=served)
    return predicted


def with_gap(terms: Floats, eustat: EustatEstimator, gap: Floats) -> Floats:
    """Add to an unbiased predictor's g2 the squared bias of cells that lie ``gap`` from it."""
    cells, terms = eustat.cells, terms.copy()
    terms[1] += eustat.survey.layout.domains.add_up(cells.kept - cells.known + gap) ** 2
    return terms


PARTS = {1: "gains", -1: "losses"}
Level = tuple[str, pl.Series | None, pl.Series | None]  # for each leaf


def fits_across(eustat: EustatEstimator, rule: Rule, rates: Floats, pool: Flags) -> pl.DataFrame:
    """Return the fits table of a model that has ``rates[V, stratum, S]`` for the first strata.

    ``pool[V, stratum, n]`` marks the answers that it was fitted to.
    """
    table, levels, name = fits_table(eustat), eustat.levels, rule.name.lower()
    pool = pool.reshape(-1, pool.shape[-1])
    districts = np.array([len(np.unique(eustat.survey.sample_district[units])) for units in pool])
    at = 2 * levels.variable + levels.stratum
    stratum = np.minimum(levels.stratum, rates.shape[1] - 1)
    columns: dict[str, Any] = dict.fromkeys(table.columns[table.get_column_index("intercept") :])
    columns |= {"fitted_on": ALL, "model": name, "rule": name, "reason": REASONS[rule]}
    columns |= {"intercept": 0.0, "slope": rates[levels.variable, stratum, levels.subclass]}
    columns |= {"units": pool.sum(axis=1)[at], "districts": districts[at]}
    overridden = (levels.stratum == SMALL) & eustat.serves[levels.variable, levels.subclass]
    taken = pl.Series((levels.stratum == stratum) & ~overridden)
    return table.with_columns(
        pl.when(taken).then(pl.lit(values)).otherwise(name).alias(name)
        for name, values in columns.items()
    )


def labelled(rows: list[pl.DataFrame], variable: str, stratum: int) -> pl.DataFrame:
    """Join rows of the table of factors, and label them with their variable and stratum."""
    table = pl.concat([pl.DataFrame(schema=FACTORS_SCHEMA), *rows], how="diagonal")
    return table.with_columns(variable=pl.lit(variable), stratum=pl.lit(STRATA[stratum]))


def _nodes(tree: Hierarchy, levels: list[Level]) -> pl.DataFrame:
    frames = []
    for path, (level, activity, area) in zip(tree.path, levels, strict=True):
        _, leaf = np.unique(path, return_index=True)
        columns = {
            "level": [level] * len(leaf),
            "activity": [None] * len(leaf) if activity is None else activity.gather(leaf),
            "area": [None] * len(leaf) if area is None else area.gather(leaf),
        }
        frames.append(pl.DataFrame(columns, schema=dict.fromkeys(columns, pl.String)))
    return pl.concat(frames)


def node_rows(
    keys: pl.DataFrame, factor: str, mean: Floats, credibility: Floats, value: Floats
) -> pl.DataFrame:
    """Return a row of the table of factors for each node of one hierarchy."""
    figures = {
        "mean": np.where(credibility > 0, mean, np.nan),
        "credibility": credibility,
        "value": value,
    }
    return keys.hstack(pl.DataFrame(figures, nan_to_null=True)).with_columns(factor=pl.lit(factor))


class NodeKeys(NamedTuple):
    """The level, activity and area of each node of a hierarchy."""

    rates: pl.DataFrame
    areas: tuple[pl.DataFrame, pl.DataFrame]  # down to the cell, and down to the district


def node_keys(layout: Layout) -> NodeKeys:
    """Label the nodes of the hierarchies that the models across activities share."""
    of_small, of_large = layout.derived(trees_of)
    tree = layout.activity_tree
    chain = [named(tree.codes, nodes) for nodes in tree.chain.T[::-1]]
    rates: list[Level] = [(ALL, chain[0], None)]
    rates += [(f"{digits} digits", codes, None) for digits, codes in enumerate(chain[1:-1], 2)]
    rates.append(("subclass", chain[-1], None))

    def down_to_district(district: Integers) -> list[Level]:
        province = named(layout.provinces, layout.district_province[district])
        return [
            (ALL, None, None),
            ("province", None, province),
            ("district", None, named(layout.districts, district)),
        ]

    by_cell = down_to_district(layout.cell_district)
    for level, codes in (("division", chain[1]), ("subclass", chain[-1])):
        by_cell.append((level, codes.gather(layout.cell_subclass), by_cell[2][2]))
    by_district = down_to_district(np.arange(len(layout.districts)))
    areas = _nodes(of_small.areas, by_cell), _nodes(of_large.areas, by_district)
    return NodeKeys(_nodes(of_small.rates, rates), areas)


LEAST_FREEDOM = 1e-3
DISTRICT_LEVEL = 2  # of a hierarchy of areas, below the region and the provinces


class CaseInfluence(NamedTuple):
    """The precision and fit of some sampled units, as one part of the model saw them."""

    units: Integers
    precision: Floats
    ratio: Floats  # to the fitted value


class NodeVariances(NamedTuple):
    """The credibility and error variances of each node of a fitted hierarchy."""

    tree: Hierarchy
    credibility: Floats
    variance: Floats  # beyond what it inherits
    whole_variance: Floats


def first_order_moves(
    survey: Survey,
    rates: NodeVariances,
    areas: NodeVariances,
    area_of_cell: Integers,
    answers: CaseInfluence,
    predicted: Floats,
) -> Floats:
    """Return how ``predicted[C]`` moves by district without each answer, to first order.

    The moves are in the unit's own activity, and in the others. [2, unit, D]
    """
    layout, path = survey.layout, areas.tree.path[:, area_of_cell]
    near, beyond = moves = np.zeros((2, len(answers.units), len(layout.districts)))
    cell, subclass = survey.sample.cell[answers.units], survey.sample_subclass[answers.units]
    of_rate = rates.whole_variance[rates.tree.leaves][subclass]
    leverage = answers.precision * np.maximum(of_rate, areas.whole_variance[path[-1, cell]])
    pull = answers.precision * (1 - answers.ratio) / np.maximum(1 - leverage, LEAST_FREEDOM)

    row, sibling = end_to_end(layout.cell_start[subclass], layout.cell_start[subclass + 1])
    near[row, layout.cell_district[sibling]] += (
        np.maximum(pull * of_rate, -1)[row] * predicted[sibling]
    )
    # A node passes on to its parent the share that its own credibility leaves.
    home = np.arange(len(cell)), layout.cell_district[cell]
    for level in range(len(path) - 1, DISTRICT_LEVEL - 1, -1):
        node, into = path[level, cell], beyond if level == DISTRICT_LEVEL else near
        below = sum_by(path[level], predicted, len(areas.variance))[node]
        into[home] += np.maximum(pull * areas.variance[node], -1) * below
        predicted = predicted * (1 - areas.credibility[path[level]])
        pull = pull * (1 - areas.credibility[node])
    return moves
