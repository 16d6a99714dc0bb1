"""The two fits of a variable: one for the units taken with certainty, and one for the others.

The first predicts those of them that were silent, and lends its rates and district factors to the
second, which predicts every other unobserved unit.
"""

import numpy as np

from industrial_sae.estimation.data.sizes import Classes, with_certain
from industrial_sae.estimation.data.survey import Survey
from industrial_sae.estimation.recommended.fitting import StratumFit, fit_stratum
from industrial_sae.estimation.recommended.members import Members, trees_of
from industrial_sae.estimation.recommended.trimming import TINY
from industrial_sae.support.types import Floats

StratumFits = tuple[StratumFit | None, StratumFit | None]  # by SMALL and LARGE


def fit_both_strata(survey: Survey, variable: int, min_units: int) -> StratumFits:
    """A stratum has no fit where it has no value but zero."""
    design, sample = survey.design, survey.sample
    observed = ~np.isnan(sample.values[variable])
    serves = sample.valid[variable] | design.closed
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
    """The answers that stand for other units."""
    layout, sample, position = survey.layout, survey.sample, np.flatnonzero(standing > TINY)
    y, cell = sample.values[variable, position], sample.cell[position]
    subclass = layout.cell_subclass[cell]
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
    )
