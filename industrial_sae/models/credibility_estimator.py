"""The credibility model, fitted to every variable of a survey.

It is the recommended preset's estimator, which the setting ``estimator`` calls "robust". Under any
other estimator it is still fitted, as the reference from which robust errors are measured.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np
import polars as pl

from industrial_sae.eustat.estimator import FACTORS_SCHEMA, EustatEstimator
from industrial_sae.eustat.rules import Rule
from industrial_sae.models.across_activities import (
    PARTS,
    Overridden,
    fits_across,
    labelled,
    node_keys,
    node_rows,
    predicted_across,
    with_gap,
)
from industrial_sae.models.credibility.factors import PartFit
from industrial_sae.models.credibility.fitting import StratumFit
from industrial_sae.models.credibility.leave_one_out import (
    PredictedSums,
    moves_without,
    predicted_sums,
    reach_of,
)
from industrial_sae.models.credibility.linking import fit_weights_of_past
from industrial_sae.models.credibility.model import CredibilityModel
from industrial_sae.models.credibility.smoothing import Nodes
from industrial_sae.models.credibility.strata import StratumFits, finished, fit_both_strata
from industrial_sae.models.credibility.uncertainty import Doubted, StratumModel
from industrial_sae.models.logistic.fitting import LogisticFit, fit_logistic
from industrial_sae.models.logistic.model import TwoPartModel
from industrial_sae.settings.yearly import Settings
from industrial_sae.support.arrays import divide
from industrial_sae.support.types import Floats, Integers
from industrial_sae.survey.arrays import Survey, Units
from industrial_sae.survey.design import CERTAIN
from industrial_sae.survey.estimator import Estimator
from industrial_sae.survey.link import CarryForwardState, LinkedReference
from industrial_sae.survey.names import LARGE, LOG_ODDS, ROUNDING, SMALL, STRATA
from industrial_sae.survey.predictor import AmountModel, Forecast, Predictor, Reference, with_shares
from industrial_sae.survey.sizes import class_names


def usual_rate(part: PartFit) -> float:
    """Return the mean of the size factors.

    In the table the rates carry it, and so the variable's unit.
    """
    return float(np.average(part.size, weights=part.by_class.weight))


def factor_table(survey: Survey, fit: StratumFit, model: StratumModel) -> list[pl.DataFrame]:
    """Return one variable's and stratum's rows of the table of factors."""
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
    """Return the logistic model's rows of the table of factors.

    Their values add up to the log odds, and they serve both strata.
    """
    keys, coefficients = survey.layout.derived(node_keys), fit.coefficients
    terms = {"level": list(coefficients), "factor": "term", "value": list(coefficients.values())}
    rows = [pl.DataFrame(terms)]
    rows += [
        node_rows(
            nodes, factor, np.nan * effects.by_node, effects.errors.credibility, effects.by_node
        )
        for nodes, factor, effects in (
            (keys.rates, "rate", fit.rates),
            (keys.areas[SMALL], "area", fit.areas),
        )
    ]
    return [frame.with_columns(part=pl.lit(LOG_ODDS)) for frame in rows]


def _hierarchy_rows(keys: pl.DataFrame, factor: str, nodes: Nodes, unit: float) -> pl.DataFrame:
    mean = divide(nodes.weighted_sum, nodes.precision) * (unit / nodes.value[0])
    return node_rows(keys, factor, mean, nodes.credibility, nodes.factor * unit)


def fit_credibility(
    survey: Survey, settings: Settings, eustat: EustatEstimator | None = None
) -> "CredibilityEstimator":
    """Fit each variable of the survey, and link it to the previous period if there is one.

    Only where it gives the totals does it need the ``eustat`` fits, for overridden subclasses.
    """
    variables = range(len(survey.variables))
    alone = [survey.of_variables(np.array([at])) for at in variables if survey.trait or survey.past]
    chances = [fit_logistic(variable) for variable in alone if survey.trait]
    stratum_fits: list[StratumFits] = (
        [(None, None)]
        if survey.is_count
        else survey.each_variable(lambda at: fit_both_strata(survey, at, settings.min_units))
    )
    fitted = (LogisticEstimator if survey.is_count else CredibilityEstimator)(
        survey=survey,
        settings=settings,
        overrides=eustat,
        stratum_fits=stratum_fits,
        chances=chances,
        amounts=survey.each_variable(lambda at: _finished_model(survey, stratum_fits[at])),
    )
    if not survey.past:
        return fitted
    link_fits = []
    for at, (small, _) in enumerate(stratum_fits):
        informative = small.weights.informative if small else 0.0
        model, usual = fitted.unlinked_references[at], fitted.left_out(at)
        link_fits.append(fit_weights_of_past(alone[at], model, usual, informative))
    return replace(fitted, link_fits=link_fits)


def _finished_model(survey: Survey, fits: StratumFits) -> CredibilityModel:
    """Add each stratum's level and tails, and what the doubted covariates would add."""
    uncovered = survey.design.uncovered.share
    strata = [finished(survey.layout, at, fit, uncovered) for at, fit in enumerate(fits) if fit]
    model = CredibilityModel(survey.layout, strata)
    if (units := survey.if_not_doubted) is None:
        return model
    more = model.predict(units) - model.predict(survey.directory.entries.take(units.row))
    return replace(model, doubted=Doubted(units.row, more))


@dataclass(frozen=True, kw_only=True)
class CredibilityEstimator(Estimator):
    """Each variable's credibility model, but for the subclasses that an override takes from it."""

    overrides: EustatEstimator | None  # which predicts those
    stratum_fits: list[StratumFits]  # [V] as their last rounds left them
    chances: list[LogisticFit]  # [V] for counts and mostly zero amounts, and else none
    amounts: list[CredibilityModel]  # [V] of the amounts other than zero, where there are chances
    _exposures: dict[tuple[int, int], PredictedSums] = field(default_factory=dict)

    effort = 16

    @property
    def eustat(self) -> EustatEstimator:
        """The subclasses' own fits."""
        assert self.overrides, "it was fitted only as a reference"
        return self.overrides

    @cached_property
    def unlinked_references(self) -> list[AmountModel]:
        """Each variable's model of an amount, from this period's sample alone."""
        pairs = zip(self.chances, self.amounts, strict=False)
        return [TwoPartModel(fit.model, amount) for fit, amount in pairs] or list(self.amounts)

    @cached_property
    def references(self) -> list[Reference]:
        """Each variable's reference, as the run keeps it."""
        if not (past := self.survey.past):
            return list(self.unlinked_references)
        pairs = zip(self.unlinked_references, self.link_fits, strict=True)
        return [LinkedReference(model, fit.link, past.rate) for model, fit in pairs]

    def unlinked(self, variable: int) -> Predictor:
        subclass_fits = partial(self.eustat.unlinked, variable)
        return self._overridden(variable, self.unlinked_references[variable], subclass_fits)

    def predictor(self, variable: int) -> Predictor:
        def subclass_fits() -> Predictor:
            return self.linked(variable, self.eustat.unlinked(variable))

        return self._overridden(variable, self.references[variable], subclass_fits)

    def _overridden(
        self, variable: int, reference: Reference, subclass_fits: Callable[[], Predictor]
    ) -> Predictor:
        served = self.eustat.serves[variable, self.survey.layout.cell_subclass]
        return (
            Overridden(reference, subclass_fits(), served, reference) if served.any() else reference
        )

    @cached_property
    def from_this_period(self) -> Floats:
        return predicted_across(self, self.eustat)

    def error_terms(self) -> Floats:
        terms = np.stack([forecast.terms for forecast in self.forecasts], axis=1)
        gap, cells = self.predicted.sum(axis=1) - self.expected, self.eustat.cells
        if self.survey.sample.assigned:
            gap += cells.known - cells.observed
            gap[np.abs(gap) <= ROUNDING * np.abs(self.expected)] = 0
        return with_gap(terms, self.eustat, gap)

    def cell_forecast(self, variable: int) -> tuple[Floats, Floats]:
        """Return what is expected of each cell's unobserved units, and its mean squared error."""
        forecast, cells = self.of_unobserved[variable], self.survey.layout.cells
        return forecast.expected[:cells], forecast.mse[:cells]

    def left_out(self, variable: int) -> Floats:
        """Predict each sampled unit, nearly as it would be without its own answer.

        One that answered counts as selected by chance, as it may be in the next period.
        """
        survey, sample = self.survey, self.survey.sample
        is_silent = survey.design.certain & ~sample.large & np.isnan(sample.values[variable])
        selection = is_silent * np.int8(CERTAIN)
        units = Units.single(sample.cell, sample.large, sample.size, sample.x, selection)
        usual, sign = self.amounts[variable].predict(units), survey.sign[variable]
        for stratum, fit in enumerate(self.stratum_fits[variable]):
            if fit:
                pull = fit.last.scale * fit.last.error * (1 / fit.last.freedom - 1)
                usual[fit.members.position] -= pull * (
                    sample.large[fit.members.position] == stratum
                )
        if self.chances:
            usual = self.chances[variable].model.chance[survey.sampled_rows] * (
                usual + survey.is_count
            )
        return sign * np.maximum(sign * usual, 0) if sign else usual

    def has_converged(self, variable: int) -> bool:
        """Say whether the rounds of all the variable's fits came to rest."""
        return all(
            fit.has_converged
            for fit in (*self.stratum_fits[variable], *self.chances[variable:][:1])
            if fit
        )

    def with_outliers(self, variable: int) -> float:
        """Return the factor on the units' variances for outliers, whether cut or not seen."""
        if not (strata := self.amounts[variable].strata):
            return 1.0
        (_, residuals, weight), tail = strata[0].residuals, strata[0].parts[0].tail
        unseen = tail.share * (tail.scale * tail.tail_index / (1 - tail.tail_index)) ** 2
        return max(float(np.average(residuals**2, weights=weight**2)), 1) * (1 + unseen)

    def carry_forward(self, variable: int) -> CarryForwardState:
        """Return what the next period needs of this fit."""
        survey = self.survey
        if self.link_fits:
            fit = self.link_fits[variable]
            return CarryForwardState(fit.usual[survey.sample.entry], fit.link.known_row, fit.share)
        return CarryForwardState(self.left_out(variable), np.zeros(0, np.int64), np.zeros(0))

    @cached_property
    def forecasts(self) -> list[Forecast]:
        """Each variable's forecast of all that is not an establishment's own answer.

        An imputed value is no evidence, so its unit is forecast like a silent one.
        """
        survey, sample, layout = self.survey, self.survey.sample, self.survey.layout
        forecasts = list(self.of_unobserved)
        for at, assigned in enumerate(sample.assigned):
            if assigned and assigned.imputed.any():
                units = survey.all_but(~np.isnan(sample.values[at]) & ~assigned.imputed)
                forecasts[at] = self.references[at].forecast(units, layout.slots_of(units.cell))
            if assigned and (shares := assigned.shares):
                cell, sign = sample.cell[shares.unit], int(survey.sign[at])
                sums = layout.domains.sums.of(cell)
                forecasts[at] = with_shares(forecasts[at], shares, sums, layout, cell, sign)
        return forecasts

    @cached_property
    def of_unobserved(self) -> list[Forecast]:
        """Each variable's forecast of the units without a value, for every total of the run."""
        survey, references = self.survey, self.references
        slots = survey.layout.slots_of(survey.directory.entries.cell)
        return survey.each_variable(
            lambda at: references[at].forecast(survey.unobserved(at), slots)
        )

    @property
    def expected(self) -> Floats:
        """What is expected of each cell, beyond its establishments' own answers. [V, C]"""
        cells = self.survey.layout.cells
        return np.stack([forecast.expected[:cells] for forecast in self.forecasts])

    def moves_without(self, variable: int, units: Integers) -> Floats:
        moves, survey = self.eustat.moves_without(variable, units), self.survey
        moves[LARGE] = 0
        for stratum, fit in enumerate(self.stratum_fits[variable]):
            if fit:
                moves[::2] += moves_without(survey, fit, self._exposure(variable, stratum), units)
        return moves

    def influence_scores(self, variable: int, per_size: Floats) -> Floats:
        score = np.zeros(len(self.survey.sample.x))
        for stratum, fit in enumerate(self.stratum_fits[variable]):
            if fit:
                exposure = self._exposure(variable, stratum)
                score[fit.members.position] += reach_of(self.survey.layout, fit, exposure, per_size)
        return score

    def _exposure(self, variable: int, stratum: int) -> PredictedSums:
        if (variable, stratum) not in self._exposures:
            layout, units = self.survey.layout, self.survey.unobserved(variable)
            if chances := self.chances:
                units = units.times(chances[variable].model.of(units))
            served = self.eustat.serves[variable, layout.cell_subclass]
            fit = self.stratum_fits[variable][stratum]
            assert fit
            self._exposures[variable, stratum] = predicted_sums(layout, fit, stratum, units, served)
        return self._exposures[variable, stratum]

    def tables(self) -> tuple[pl.DataFrame, pl.DataFrame]:
        survey, frames = self.survey, [pl.DataFrame(schema=FACTORS_SCHEMA)]
        rates = np.zeros((len(survey.variables), len(STRATA), len(survey.layout.subclasses)))
        pool = np.zeros(self.eustat.levels.pool.shape, np.bool_)
        for at, reference in enumerate(self.amounts):
            for model in reference.strata:
                fit = self.stratum_fits[at][model.stratum]
                assert fit
                rows = factor_table(survey, fit, model)
                frames.append(labelled(rows, survey.variables[at], model.stratum))
                pool[at, model.stratum, fit.members.position] = True
                for part, kept in zip(fit.parts, model.parts, strict=True):
                    rates[at, model.stratum] += part.sign * usual_rate(part) * kept.rate
        for name, chances in zip(survey.variables, self.chances, strict=False):
            frames.append(labelled(chance_table(survey, chances), name, SMALL))
        pool = np.where(pool.any(axis=-1, keepdims=True), pool, self.eustat.levels.pool)
        return fits_across(self.eustat, Rule.ROBUST, rates, pool), pl.concat(frames)


class LogisticEstimator(CredibilityEstimator):
    """The estimator of a count, under either preset: the sum of the unobserved units' chances."""

    @cached_property
    def references(self) -> list[Reference]:
        return [fit.model for fit in self.chances]

    def unlinked(self, variable: int) -> Predictor:
        return self.references[variable]

    def error_terms(self) -> Floats:
        return self.forecasts[0].terms[:, None]

    def moves_without(self, variable: int, units: Integers) -> Floats:
        """Return no moves, since no yes or no is an outlier."""
        return np.zeros((3, len(units), len(self.survey.layout.districts)))

    def tables(self) -> tuple[pl.DataFrame, pl.DataFrame]:
        survey, (fit,) = self.survey, self.chances
        pool = np.zeros((1, len(STRATA), len(survey.sample.x)), np.bool_)
        pool[..., fit.members] = True
        no_rates = np.zeros((1, len(STRATA), len(survey.layout.subclasses)))
        fits = fits_across(self.eustat, Rule.LOGISTIC, no_rates, pool).with_columns(
            pl.col("intercept", "slope") * None, pool=pl.lit("both")
        )
        return fits, labelled(chance_table(survey, fit), survey.variables[0], SMALL)
