"""The models across activities, as a run's tables show them."""

from typing import Any

import numpy as np
import polars as pl

from industrial_sae.estimation.data.names import ALL, SMALL, STRATA
from industrial_sae.estimation.data.sizes import GROUPS
from industrial_sae.estimation.pooled.credibility import Hierarchy, Shrunk
from industrial_sae.estimation.pooled.factors import AREA, FACTORS, RATE, SIZE
from industrial_sae.estimation.published.describe import fits_table
from industrial_sae.estimation.published.rules import REASONS, Rule
from industrial_sae.estimation.published.steps import Published
from industrial_sae.support.frames import named
from industrial_sae.support.types import Floats

FACTORS_SCHEMA = {
    **dict.fromkeys(("variable", "part", "factor", "level", "activity", "area"), pl.String),
    **dict.fromkeys(("mean", "credibility", "value"), pl.Float64),
    "stratum": pl.String,
}
PARTS = {1: "gains", -1: "losses"}
Level = tuple[str | list[str], pl.Series | None, pl.Series | None]  # for each leaf


def fits_across(published: Published, rule: Rule, rates: Floats) -> pl.DataFrame:
    """The fits table, where the model has ``rates[V, stratum, S]`` for the first strata."""
    table, levels, name = fits_table(published), published.levels, rule.name.lower()
    pool = levels.pool.reshape(-1, levels.pool.shape[-1])
    districts = np.array(
        [len(np.unique(published.survey.sample_district[units])) for units in pool]
    )
    at = 2 * levels.variable + levels.stratum
    stratum = np.minimum(levels.stratum, rates.shape[1] - 1)
    columns: dict[str, Any] = dict.fromkeys(table.columns[table.get_column_index("intercept") :])
    columns |= {"fitted_on": ALL, "model": name, "rule": name, "reason": REASONS[rule]}
    columns |= {"intercept": 0.0, "slope": rates[levels.variable, stratum, levels.subclass]}
    columns |= {"units": pool.sum(axis=1)[at], "districts": districts[at]}
    overridden = (levels.stratum == SMALL) & published.serves[levels.variable, levels.subclass]
    taken = pl.Series((levels.stratum == stratum) & ~overridden)
    return table.with_columns(
        pl.when(taken).then(pl.lit(values)).otherwise(name).alias(name)
        for name, values in columns.items()
    )


def factor_rows(nodes: list[pl.DataFrame], factors: list[Shrunk]) -> pl.DataFrame:
    """A row for each node of each hierarchy."""
    frames = []
    for name, keys, factor in zip(FACTORS, nodes, factors, strict=True):
        mean = np.where(factor.credibility > 0, factor.mean, np.nan)
        figures = {"mean": mean, "credibility": factor.credibility, "value": factor.value}
        frames.append(keys.hstack(pl.DataFrame({"factor": name} | figures, nan_to_null=True)))
    return pl.concat(frames)


def labelled(rows: list[pl.DataFrame], variable: str, stratum: int) -> pl.DataFrame:
    """One variable's and stratum's rows of the table of factors."""
    table = pl.concat([pl.DataFrame(schema=FACTORS_SCHEMA), *rows], how="diagonal")
    return table.with_columns(variable=pl.lit(variable), stratum=pl.lit(STRATA[stratum]))


def node_keys(published: Published, trees: list[Hierarchy], sizes: list[str]) -> list[pl.DataFrame]:
    """For each factor, the level, activity and area of each node."""
    layout = published.survey.layout
    chain = [named(published.tree.codes, nodes) for nodes in published.tree.chain.T[::-1]]
    levels: list[list[Level]] = [[(ALL, None, None), (sizes, None, None)], [(ALL, chain[0], None)]]
    levels[RATE] += [(f"{n} digits", codes, None) for n, codes in enumerate(chain[1:-1], 2)]
    levels[RATE].append(("subclass", chain[-1], None))
    if len(trees[SIZE].path) > 2:
        levels[SIZE].insert(1, (list(GROUPS), None, None))
    by_cell = len(trees[AREA].path) > 3
    of_leaf = layout.cell_district if by_cell else np.arange(len(layout.districts))
    district = named(layout.districts, of_leaf)
    province = named(layout.provinces, layout.district_province[of_leaf])
    levels.append([(ALL, None, None), ("province", None, province), ("district", None, district)])
    if by_cell:
        levels[AREA].append(("division", chain[1].gather(layout.cell_subclass), district))
        levels[AREA].append(("subclass", chain[-1].gather(layout.cell_subclass), district))
    return list(map(_nodes, trees, levels))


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
