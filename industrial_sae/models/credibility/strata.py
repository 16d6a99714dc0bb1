"""The two fits of a variable, from the choice of their answers to their level and tails.

One fit is for the units taken with certainty. It predicts those of them that were silent, and lends
its rates and district factors to the second, which predicts every other unobserved unit.

After the last round come the level, its variance and the tails. The level benchmarks the model to
the weighted sum of its residuals, which also puts back what was cut. Its variance is what remains
of the error when a covariate removes nearly all the noise.
"""

import numpy as np

from industrial_sae.models.credibility import constants
from industrial_sae.models.credibility.factors import PartFit
from industrial_sae.models.credibility.fitting import StratumFit, fit_stratum
from industrial_sae.models.credibility.members import Members, restored, trimmed
from industrial_sae.models.credibility.uncertainty import ParetoTail, PartModel, StratumModel
from industrial_sae.support.types import Floats
from industrial_sae.survey.arrays import Survey
from industrial_sae.survey.design import BY_CHANCE, NO_CHANCE
from industrial_sae.survey.hierarchies import trees_of
from industrial_sae.survey.layout import Layout
from industrial_sae.survey.names import ROUNDING, SMALL, TINY
from industrial_sae.survey.predictor import Residuals
from industrial_sae.survey.sizes import Classes, with_certain

StratumFits = tuple[StratumFit | None, StratumFit | None]  # by SMALL and LARGE


def fit_both_strata(survey: Survey, variable: int, min_units: int) -> StratumFits:
    """Fit one variable in both strata. A stratum has no fit where it has no value but zero."""
    design, sample = survey.design, survey.sample
    observed = ~np.isnan(sample.values[variable])
    if assigned := sample.assigned_of(variable):
        observed &= ~assigned.imputed
    serves = sample.weighed[variable] | design.closed
    of_small, of_large = survey.layout.derived(trees_of)
    divisions = int(survey.layout.division.max()) + 1

    # Where a model of chances tells who has any, this one is of the amounts other than zero.
    has_amount = sample.values[variable] != 0 if survey.trait else True
    live = serves & ~design.closed & has_amount
    has_large = np.count_nonzero(live & design.large) >= min_units
    needs_certain_small = (design.certain & ~design.large & ~observed).any()
    certain = (design.certain if needs_certain_small else design.large) | (not has_large)
    # A closed unit is always found, so it speaks only for those that were not selected.
    among_certain = certain * serves * (np.where(design.large, design.weight, 1) - design.closed)
    size = with_certain(sample.size, design.certain & ~design.large)
    large_fit = fit_stratum(
        of_large, divisions, members_of(survey, variable, among_certain * has_amount, size), None
    )

    standing = design.standing(observed, serves).for_unselected
    if (
        np.count_nonzero(standing * live) < min_units
    ):  # too few stand for others, so all of them must
        standing = np.maximum(standing, serves & ~design.large)
    members = members_of(survey, variable, standing * has_amount, sample.size)
    return fit_stratum(of_small, divisions, members, large_fit if has_large else None), large_fit


def members_of(survey: Survey, variable: int, standing: Floats, size: Classes) -> Members:
    """Gather the answers that stand for other units."""
    layout, sample, position = survey.layout, survey.sample, np.flatnonzero(standing > TINY)
    y, cell = sample.values[variable, position], sample.cell[position]
    subclass, (part, concentration) = layout.cell_subclass[cell], np.ones((2, len(standing)))
    if (assigned := sample.assigned_of(variable)) and (shares := assigned.shares):
        part[shares.unit], concentration[shares.unit] = (
            shares.part_by_model + TINY,
            shares.concentration(),
        )
    return Members(
        position=position,
        y=np.maximum(y, 0) if survey.sign[variable] > 0 else y,
        x=sample.x[position],
        size=size[position].astype(np.int64),
        band=survey.design.band[position],
        cell=cell,
        subclass=subclass,
        district=layout.cell_district[cell],
        division=layout.division[subclass],
        standing=standing[position],
        part=part[position],
        concentration=concentration[position],
    )


def finished(layout: Layout, stratum: int, fit: StratumFit, uncovered: float) -> StratumModel:
    """Add the level, its variance and the tails to a fit, which gives the model that a run keeps.

    ``uncovered`` is the share of the unselected units that the weights do not account for.
    """
    members, last, cv = fit.members, fit.last, fit.scatter.cv
    weight, values = fit.weights.smoothed, int(np.count_nonzero(members.y))
    residual, weighted_scale = members.y - last.fitted, weight * last.scale
    whole = weighted_scale.sum()
    # Outliers, and the bias of a selection, are greatest in the divisions that scatter most.
    share = fit.scatter.by_division
    level = (
        share
        * restored(weight * residual, values).sum()
        / (weighted_scale * share[members.division]).sum()
    )
    for part in fit.parts:  # no part changes its sign
        level = part.sign * np.maximum(part.sign * level, -1)

    usual, root = weighted_scale * cv, np.sqrt(last.freedom * members.concentration)
    left = weight * (residual - level[members.division] * last.scale) / root
    # The sandwich's variance or the model's, since each can be too hopeful.
    level_variance = max((trimmed(left, values) ** 2).sum(), (usual**2).sum()) / whole**2
    standardised, tail_weight = residual / (last.scale * cv * root), trimmed(usual, values)
    degrees = max((last.freedom * members.part).sum(), 3.0)
    extrapolation = np.zeros(3)
    if stratum == SMALL:
        extrapolation[[BY_CHANCE, NO_CHANCE]] = constants.EXTRAPOLATION * np.array([uncovered, 1])
    return StratumModel(
        stratum=stratum,
        parts=[
            _part_model(
                layout,
                part,
                pareto_tail(part.sign * standardised, tail_weight, values, np.median(cv)),
            )
            for part in fit.parts
        ],
        dispersion=fit.scatter.dispersion,
        by_division=fit.scatter.by_division,
        level=level,
        level_variance=float(level_variance),
        opposed=_opposed(layout, fit.parts),
        widening=float(degrees / (degrees - 2)),  # the variance of Student's t
        estimated=constants.ESTIMATED,
        extrapolation=extrapolation,
        residuals=Residuals(
            members.position.astype(np.int32), restored(left, values) / usual, usual
        ),
        weighted_scale=weighted_scale,
        prior=float(fit.parts[0].rates.prior[0]),
    )


def _opposed(layout: Layout, parts: list[PartFit]) -> float:
    """Estimate how far an area with more gains has fewer losses, from 0 to 1.

    The correlation of the two parts' area factors is doubled, since their noise dilutes it.
    """
    logs = np.log([part.with_borrowed(layout)[1] for part in parts])
    if len(parts) == 1 or logs.std(axis=1).min() < ROUNDING:
        return 1.0
    return float(np.clip(-2 * np.corrcoef(logs)[0, 1], 0, 1))


def _part_model(layout: Layout, part: PartFit, tail: ParetoTail) -> PartModel:
    rate, area = part.with_borrowed(layout)
    errors = part.rates.nodes.errors, part.areas.nodes.errors
    return PartModel(
        part.sign, part.size, rate, area, *errors, float(part.answers.precision.sum()), tail
    )


def pareto_tail(residual: Floats, weight: Floats, values: int, cv: float) -> ParetoTail:
    """Fit a tail to the largest residuals by Hill's estimator, weighing them as a total does.

    ``values`` counts the answers that are not zero.
    """
    count = int(min(constants.TAIL * np.sqrt(values), values / 2))
    if count >= 2:
        ordered = np.partition(residual, [-count - 1, -2])
        threshold = max(ordered[-count - 1], 0)
        top = residual > threshold + 1e-9  # answers that tie with it pass by rounding alone
        if top.any():
            scale = (
                threshold + 1 / cv
            )  # so that an answer over its fitted value follows Pareto's law
            # The largest counts as the second largest: one keying error must not decide the tail.
            excess = np.maximum(np.minimum(residual[top], ordered[-2]) - threshold, 0)
            index = min(
                np.average(np.log1p(excess / scale), weights=weight[top]), constants.HEAVIEST
            )
            share = weight[top].sum() / weight.sum()
            unseen = constants.UNSEEN * share * scale * index / (1 - index) ** 2
            return ParetoTail(float(share), float(scale), float(index), float(unseen))
    return ParetoTail(0.0, 0.0, 0.0, 0.0)
