"""The reference as a run's own estimator."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from industrial_sae.estimation.data.names import LARGE, SMALL, STRATA
from industrial_sae.estimation.data.sizes import SIZE_CLASSES, class_names
from industrial_sae.estimation.estimators.across import Overridden, with_gap
from industrial_sae.estimation.estimators.base import Estimator
from industrial_sae.estimation.estimators.published import subclass_moves
from industrial_sae.estimation.estimators.references import References
from industrial_sae.estimation.pooled.describe import (
    FACTORS_SCHEMA,
    PARTS,
    factor_rows,
    fits_across,
    labelled,
    node_keys,
)
from industrial_sae.estimation.pooled.factors import RATE, SIZE
from industrial_sae.estimation.pooled.leave_one_out import Pull, first_order_moves
from industrial_sae.estimation.predictor import Predictor, Reference
from industrial_sae.estimation.previous.predictor import Linked
from industrial_sae.estimation.published.rules import Rule
from industrial_sae.estimation.published.steps import Published
from industrial_sae.estimation.recommended.model import StratumFit
from industrial_sae.support.types import Floats, Integers


@dataclass(frozen=True)
class Robust(Estimator):
    """Its own error is the robust one."""

    references: References
    effort = 16

    def unlinked(self, variable: int) -> Predictor:
        return self._overridden(variable, self.references.unlinked[variable], linked=False)

    def predictor(self, variable: int) -> Predictor:
        return self._overridden(variable, self.references.predictors[variable], linked=True)

    def _overridden(self, variable: int, reference: Reference, linked: bool) -> Predictor:
        served = self.published.serves[variable, self.survey.layout.cell_subclass]
        if not served.any():
            return reference
        own_fits: Predictor = self.published.predictor(variable)
        if linked and self.survey.past:
            own_fits = Linked(own_fits, self.links[variable], self.survey.past.rate)
        return Overridden(reference, own_fits, served, reference)

    @cached_property
    def terms(self) -> Floats:
        terms = np.stack([forecast.terms for forecast in self.references.forecasts], axis=1)
        gap = self.predicted.sum(axis=1) - self.references.expected
        return with_gap(terms, self.published, gap)

    def moves_without(self, variable: int, units: Integers) -> Floats:
        """Of the small units' model alone: a large answer is one of many behind any prediction."""
        moves, survey = subclass_moves(self.published, variable, units), self.survey
        moves[LARGE] = 0
        if fit := self.references.fits[variable][SMALL]:
            at = np.minimum(np.searchsorted(fit.members, units), len(fit.members) - 1)
            taken = ~self.published.serves[variable, survey.layout.cell_subclass]
            left = taken * self.published.cells.x[variable, SMALL]
            size, x = survey.sample.size[fit.members], survey.sample.x[fit.members]
            for part, by_cell, by_size in zip(fit.parts, fit.by_cell, fit.size, strict=True):
                own = Pull(units, part.precision[at] * (fit.members[at] == units), part.ratio[at])
                predicted = part.sign * by_cell * left * np.average(by_size[size], weights=x)
                moves[::2] += first_order_moves(
                    survey, fit.frame.trees, part.factors, own, predicted
                )
        return moves

    def tables(self) -> tuple[pl.DataFrame, pl.DataFrame]:
        own, frames, nodes = self.published, [pl.DataFrame(schema=FACTORS_SCHEMA)], {}
        rates = np.zeros((len(own.serves), len(STRATA), len(own.tree.chain)))
        names = class_names(own.survey.directory.largest_small)
        for variable, strata in enumerate(self.references.fits):
            for stratum, fit in enumerate(strata):
                if fit is None:
                    continue
                if stratum not in nodes:
                    nodes[stratum] = node_keys(own, fit.frame.trees, names)
                rows = _rows(own, fit, nodes[stratum])
                frames.append(labelled(rows, own.survey.variables[variable], stratum))
                for part in fit.parts:
                    rate = part.factors[RATE].value[fit.frame.trees[RATE].leaves]
                    rates[variable, stratum] += (
                        part.sign * rate * (part.borrowed[0].value if part.borrowed else 1)
                    )
        return fits_across(own, Rule.ROBUST, rates), pl.concat(frames)


def _rows(own: Published, fit: StratumFit, nodes: list[pl.DataFrame]) -> list[pl.DataFrame]:
    layout, sizes = own.survey.layout, nodes[SIZE].tail(SIZE_CLASSES)
    divisions = sorted({code[:2] for code in layout.subclasses})
    places = [
        pl.DataFrame({"level": "subclass", "activity": layout.subclasses}),
        pl.DataFrame({"level": "district", "area": layout.districts}),
    ]
    rows, by_division = [], pl.DataFrame({"level": "division", "activity": divisions})
    for part, allowance, tilt in zip(fit.parts, fit.allowance, fit.division_allowance, strict=True):
        found = [
            factor_rows(nodes, part.factors),
            sizes.with_columns(factor=pl.lit("allowance"), value=allowance),
            by_division.with_columns(factor=pl.lit("allowance"), value=tilt),
        ]
        found += [
            keys.with_columns(
                factor=pl.lit("borrowed"),
                mean=each.factors,
                credibility=each.power,
                value=each.value,
            )
            for keys, each in zip(places, part.borrowed, strict=False)
        ]
        rows += [each.with_columns(part=pl.lit(PARTS[part.sign])) for each in found]
    for keys, values in ((sizes, fit.dispersion), (by_division, fit.division_dispersion)):
        rows.append(keys.with_columns(factor=pl.lit("dispersion"), value=values))
    return rows
