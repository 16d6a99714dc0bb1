"""The estimators that an evaluation compares, each before and after calibration."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from industrial_sae.estimation.data.layout import DISTRICT
from industrial_sae.estimation.data.names import LARGE, SMALL
from industrial_sae.estimation.data.survey import Survey
from industrial_sae.estimation.errors.direct import Clusters, direct_variance
from industrial_sae.estimation.method import (
    Fits,
    RowEstimates,
    Totals,
    calibrated,
    estimate_totals,
    row_estimates,
)
from industrial_sae.estimation.recommended.correlation import row_correlation, spread_of
from industrial_sae.estimation.recommended.reference import Reference
from industrial_sae.estimation.totals.identities import with_identities
from industrial_sae.estimation.totals.ratios import Figures, ratio_of
from industrial_sae.inputs.formulas.parsing import EMPLOYMENT
from industrial_sae.settings.yearly import PRESETS, Settings
from industrial_sae.support.arrays import divide, sum_by
from industrial_sae.support.types import Floats, Integers


@dataclass(frozen=True)
class Strata:
    """The design: subclass by province, in the order of the survey estimator's columns."""

    of_cell: Integers
    size: Floats  # [stratum] small units
    taken: Floats  # [stratum] how many of them are drawn


class Outcome(NamedTuple):
    """One estimator's figures for the variables that share a size measure."""

    reference: Reference
    rows: RowEstimates


def outcomes(
    surveys: list[tuple[Survey, Survey]], strata: Strata, settings: Settings, identities: Floats
) -> Iterator[tuple[str, bool, list[Outcome]]]:
    """By estimator, and whether it is calibrated.

    Each pair of surveys differs only in its size measures; the second is the preset's.
    """
    # No control is given here, so the rule "given" would leave nothing to compare.
    rule = "ratio" if settings.calibration == "given" else settings.calibration
    for drafts in zip(*(_drafts(*pair, strata, settings) for pair in surveys), strict=True):
        name, fits = drafts[0].name, [each.fits for each in drafts]
        for own in dict.fromkeys(["none", "none" if name == "recommended" else rule]):
            totals = [calibrated(each.totals, own) for each in drafts]
            totals = with_identities(identities, totals, fits, own)
            parts = [
                Outcome(
                    each.fits.reference,
                    row_estimates(each.fits, found.predicted, found.shift, each.mse),
                )
                for each, found in zip(drafts, totals, strict=True)
            ]
            yield name, own != "none", parts


def figures_in(
    parts: list[Outcome], ratios: dict[str, tuple[str, str]], staff: Floats
) -> Iterator[tuple[str, Figures, Floats]]:
    """Each variable and ratio, with its estimator's own error. A ratio has none."""
    figures, spreads = {EMPLOYMENT: Figures.exact(staff)}, {}
    for reference, rows in parts:
        for at, name in enumerate(reference.survey.variables):
            figures[name] = Figures(
                rows.total[at],
                rows.robust_rmse[at],
                rows.lower[at],
                rows.upper[at],
                rows.reference_total[at],
            )
            yield name, figures[name], rows.rmse[at]
            if ratios:
                spreads[name] = spread_of(reference, at, reference.at_risk[at])
    for name, (a, b) in ratios.items():
        shared = np.zeros(len(staff))
        if EMPLOYMENT not in (a, b):
            shared = row_correlation(
                spreads[a], spreads[b], parts[0].reference.survey.layout.domains.sums
            )
        yield name, ratio_of(figures[a], figures[b], shared), np.full(len(staff), np.nan)


class Draft(NamedTuple):
    name: str
    fits: Fits  # for the reference
    totals: Totals
    mse: Floats


def _drafts(
    survey: Survey, of_preset: Survey, strata: Strata, settings: Settings
) -> Iterator[Draft]:
    def fits(**changes: str) -> Fits:
        return Fits(survey, settings.model_copy(update=changes))

    analytic = {"mse": "analytic", "aggregate_error": "shared"}
    best, pooled = fits(**PRESETS["recommended"], **analytic), fits(estimator="pooled", **analytic)
    totals = estimate_totals(pooled)
    designed = {"direct": _direct(survey, strata), "survey": _synthetic(survey, strata, totals)}
    for name, (total, mse) in designed.items():
        yield Draft(name, best, replace(totals, predicted=total - totals.cells.kept), mse)
    for each in (fits(estimator="ratio"), fits(estimator="standard"), pooled):
        own = replace(
            totals, predicted=(each.chosen.predicted + each.carried(each.chosen)).sum(axis=1)
        )
        yield Draft(each.settings.estimator, best, own, each.chosen.mse())
    best = best if of_preset is survey else Fits(of_preset, best.settings)
    yield Draft("recommended", best, estimate_totals(best), best.chosen.mse())


def _direct(survey: Survey, strata: Strata) -> tuple[Floats, Floats]:
    """Each cell's weighted sum, and every total's variance under stratified sampling."""
    sample, sums = survey.sample, survey.layout.domains.sums.of(survey.sample.cell)
    stratum = np.where(sample.large, len(strata.size), strata.of_cell[sample.cell])
    of_large = survey.directory.units[LARGE].sum() / max(sample.large.sum(), 1)
    weight = np.append(divide(strata.size, strata.taken), of_large)[stratum]
    z, units = weight * sample.values, Clusters(stratum, 1 - 1 / weight)
    unit, row = np.indices(sums.row.shape)[1].ravel(), sums.row.ravel()
    # A single unit's whole square counts, which errs on the safe side.
    variance = [direct_variance(units, unit, row, own[unit], np.zeros(sums.rows)) for own in z]
    return sum_by(sample.cell, z, survey.layout.cells), np.stack(variance)


def _synthetic(survey: Survey, strata: Strata, totals: Totals) -> tuple[Floats, Floats]:
    """The survey's province totals, their small units' part spread by employment."""
    own, sample, x = totals.own, survey.sample, survey.directory.x[SMALL]
    large = sum_by(sample.cell, sample.values * sample.large, survey.layout.cells)
    large += totals.estimator.predicted[:, LARGE]
    small = own.total - sum_by(strata.of_cell, large, len(strata.size))
    rate = divide(small, sum_by(strata.of_cell, x, len(strata.size)))
    domains, share = survey.layout.domains, np.nan_to_num(own.mse) / np.bincount(strata.of_cell)
    mse = domains.add_up(share[:, strata.of_cell])  # right for sums of whole strata
    mse[:, domains.area_level == DISTRICT] = np.nan
    return large + rate[:, strata.of_cell] * x, mse
