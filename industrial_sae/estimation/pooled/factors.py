"""Lay the pooled model's factors out as a table."""

import numpy as np
import polars as pl

from industrial_sae.estimation.pooled.credibility import Hierarchy
from industrial_sae.estimation.pooled.model import AREA, FACTORS, RATE, SIZE
from industrial_sae.estimation.survey import ALL, SIZE_CLASSES, Survey
from industrial_sae.estimation.totals import Totals
from industrial_sae.runs.tables import named

KEYS = ("variable", "part", "factor", "level", "activity", "area")
SCHEMA = dict.fromkeys(KEYS, pl.String) | dict.fromkeys(
    ("mean", "credibility", "value"), pl.Float64
)
Level = tuple[str | list[str], pl.Series | None, pl.Series | None]  # for each leaf


def factors_table(survey: Survey, totals: Totals) -> pl.DataFrame:
    """A row for each node of each hierarchy; empty unless the estimator is the pooled one."""
    frames = [pl.DataFrame(schema=SCHEMA)]
    if totals.pooled is None:
        return frames[0]
    trees = totals.pooled.trees
    nodes = [
        _nodes(tree, levels) for tree, levels in zip(trees, _levels(survey, totals), strict=True)
    ]
    for variable, fit in zip(survey.variables, totals.pooled.fits, strict=True):
        for part in fit.parts:
            for name, keys, factor in zip(FACTORS, nodes, part.factors, strict=True):
                rows = keys.with_columns(
                    variable=pl.lit(variable),
                    part=pl.lit("gains" if part.sign > 0 else "losses"),
                    factor=pl.lit(name),
                    mean=pl.Series(
                        np.where(factor.credibility > 0, factor.mean, np.nan), nan_to_null=True
                    ),
                    credibility=factor.credibility,
                    value=factor.value,
                )
                frames.append(rows)
        sizes = nodes[SIZE].tail(SIZE_CLASSES)
        frames.append(
            sizes.with_columns(
                variable=pl.lit(variable), factor=pl.lit("dispersion"), value=fit.dispersion
            )
        )
    return pl.concat(frames, how="diagonal")


def _levels(survey: Survey, totals: Totals) -> list[list[Level]]:
    layout, tree = survey.layout, totals.tree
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
