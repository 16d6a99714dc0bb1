"""The pooled model, as a run's tables show it."""

from typing import Any

import numpy as np
import polars as pl

from industrial_sae.estimation.activity_tree import ActivityTree
from industrial_sae.estimation.estimator import FACTORS_SCHEMA
from industrial_sae.estimation.pooled.credibility import Hierarchy
from industrial_sae.estimation.pooled.model import AREA, FACTORS, RATE, SIZE, PooledModel
from industrial_sae.estimation.published.describe import fits_table
from industrial_sae.estimation.published.rules import REASONS, Rule
from industrial_sae.estimation.published.steps import Published
from industrial_sae.estimation.survey import ALL, SIZE_CLASSES, SMALL, Layout
from industrial_sae.support.frames import named

PARTS = {1: "gains", -1: "losses"}
Level = tuple[str | list[str], pl.Series | None, pl.Series | None]  # for each leaf


def pooled_fits(own: Published, model: PooledModel) -> pl.DataFrame:
    """The fits table; a pooled row's slope is its subclass's rate, gains less losses."""
    table, levels, pool = fits_table(own), own.levels, own.levels.pool[:, SMALL]
    rates = np.zeros(own.serves.shape)
    for variable, fit in enumerate(model.fits):
        for part in fit.parts:
            rates[variable] += part.sign * part.factors[RATE].value[model.trees[RATE].leaves]
    districts = np.array([len(np.unique(own.survey.sample_district[units])) for units in pool])
    columns: dict[str, Any] = dict.fromkeys(table.columns[table.get_column_index("intercept") :])
    columns |= {"fitted_on": ALL, "model": "pooled", "rule": "pooled", "intercept": 0.0}
    columns |= {"reason": REASONS[Rule.POOLED], "slope": rates[levels.variable, levels.subclass]}
    columns |= {"units": pool.sum(axis=1)[levels.variable], "districts": districts[levels.variable]}
    taken = (levels.stratum == SMALL) & ~own.serves[levels.variable, levels.subclass]
    return table.with_columns(
        pl.when(pl.Series(taken)).then(pl.lit(values)).otherwise(name).alias(name)
        for name, values in columns.items()
    )


def factors_table(own: Published, model: PooledModel) -> pl.DataFrame:
    """A row for each node of each hierarchy."""
    frames = [pl.DataFrame(schema=FACTORS_SCHEMA)]
    nodes = list(map(_nodes, model.trees, _levels(own.survey.layout, own.tree)))
    for variable, fit in zip(own.survey.variables, model.fits, strict=True):
        for part in fit.parts:
            for name, keys, factor in zip(FACTORS, nodes, part.factors, strict=True):
                mean = np.where(factor.credibility > 0, factor.mean, np.nan)
                figures = {"mean": mean, "credibility": factor.credibility, "value": factor.value}
                names = {"variable": variable, "part": PARTS[part.sign], "factor": name}
                frames.append(keys.hstack(pl.DataFrame(names | figures, nan_to_null=True)))
        own_rows = {"variable": variable, "factor": "dispersion", "value": fit.dispersion}
        frames.append(nodes[SIZE].tail(SIZE_CLASSES).hstack(pl.DataFrame(own_rows)))
    return pl.concat(frames, how="diagonal")


def _levels(layout: Layout, tree: ActivityTree) -> list[list[Level]]:
    district = named(layout.districts, layout.cell_district)
    chain = [named(tree.codes, nodes) for nodes in tree.chain.T[::-1]]
    levels: list[list[Level]] = [[], [], []]
    levels[SIZE] = [(ALL, None, None), ([f"size {k}" for k in range(SIZE_CLASSES)], None, None)]
    levels[RATE] = [(ALL, chain[0], None)]
    levels[RATE] += [(f"{n} digits", codes, None) for n, codes in enumerate(chain[1:-1], 2)]
    levels[RATE].append(("subclass", chain[-1], None))
    levels[AREA] = [
        (ALL, None, None),
        ("province", None, named(layout.provinces, layout.cell_province)),
        ("district", None, district),
        ("division", chain[1].gather(layout.cell_subclass), district),
        ("subclass", chain[-1].gather(layout.cell_subclass), district),
    ]
    return levels


def _nodes(tree: Hierarchy, levels: list[Level]) -> pl.DataFrame:
    frames = []
    for path, (level, activity, area) in zip(tree.path, levels, strict=True):
        _, leaf = np.unique(path, return_index=True)
        columns = {
            "level": [level] * len(leaf) if isinstance(level, str) else level,
            "activity": [None] * len(leaf) if activity is None else activity.gather(leaf),
            "area": [None] * len(leaf) if area is None else area.gather(leaf),
        }
        frames.append(pl.DataFrame(columns, schema=dict.fromkeys(columns, pl.String)))
    return pl.concat(frames)
