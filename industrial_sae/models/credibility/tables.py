"""The recommended model, as the run's table of factors shows it."""

import numpy as np
import polars as pl

from industrial_sae.models.across_activities import PARTS, node_keys, node_rows
from industrial_sae.models.credibility.factors import PartFit
from industrial_sae.models.credibility.fitting import StratumFit
from industrial_sae.models.credibility.smoothing import Nodes
from industrial_sae.models.credibility.uncertainty import StratumModel
from industrial_sae.models.logistic.fitting import LogisticFit
from industrial_sae.support.arrays import divide
from industrial_sae.survey.arrays import Survey
from industrial_sae.survey.names import LOG_ODDS, SMALL
from industrial_sae.survey.sizes import class_names


def usual_rate(part: PartFit) -> float:
    """The mean of the size factors. In the table the rates carry it, and so the variable's unit."""
    return float(np.average(part.size, weights=part.by_class.weight))


def factor_table(survey: Survey, fit: StratumFit, model: StratumModel) -> list[pl.DataFrame]:
    """The rows of one variable and stratum."""
    layout, keys = survey.layout, survey.layout.derived(node_keys)
    sizes = pl.DataFrame({"level": class_names(survey.directory.largest_small)})
    divisions = pl.DataFrame(
        {"level": "division", "activity": sorted({code[:2] for code in layout.subclasses})}
    )
    rows = []
    for part in fit.parts:
        unit, by_class = usual_rate(part), part.by_class
        credibility = by_class.weight * by_class.leverage
        of_part = [
            node_rows(
                sizes,
                "size",
                divide(by_class.sums, by_class.weight) / unit,
                credibility,
                part.size / unit,
            ),
            _hierarchy_rows(keys.rates, "rate", part.rates.nodes, unit),
            _hierarchy_rows(keys.areas[model.stratum], "area", part.areas.nodes, 1.0),
            divisions.with_columns(factor=pl.lit("allowance"), value=1 + part.sign * model.level),
        ]
        places = (
            ("subclass", "activity", layout.subclasses),
            ("district", "area", layout.districts),
        )
        for (level, column, names), logs, power in zip(
            places, part.lent, part.borrowing.power, strict=False
        ):
            figures = {"mean": np.exp(logs), "credibility": power, "value": np.exp(power * logs)}
            of_part.append(
                pl.DataFrame({"level": level, column: names, "factor": "borrowed"} | figures)
            )
        rows += [frame.with_columns(part=pl.lit(PARTS[part.sign])) for frame in of_part]
    for places_of, values in ((sizes, model.dispersion), (divisions, model.by_division)):
        rows.append(places_of.with_columns(factor=pl.lit("dispersion"), value=values))
    return rows


def chance_table(survey: Survey, fit: LogisticFit) -> list[pl.DataFrame]:
    """The rows of a model of chances, whose values add up to the log odds.

    It serves both strata.
    """
    keys, coefficients = survey.layout.derived(node_keys), fit.coefficients
    terms = {"level": list(coefficients), "factor": "term", "value": list(coefficients.values())}
    rows = [pl.DataFrame(terms)]
    rows += [
        node_rows(nodes, factor, np.nan * own.by_node, own.errors.credibility, own.by_node)
        for nodes, factor, own in (
            (keys.rates, "rate", fit.rates),
            (keys.areas[SMALL], "area", fit.areas),
        )
    ]
    return [frame.with_columns(part=pl.lit(LOG_ODDS)) for frame in rows]


def _hierarchy_rows(keys: pl.DataFrame, factor: str, nodes: Nodes, unit: float) -> pl.DataFrame:
    mean = divide(nodes.weighted_sum, nodes.precision) * (unit / nodes.value[0])
    return node_rows(keys, factor, mean, nodes.credibility, nodes.factor * unit)
