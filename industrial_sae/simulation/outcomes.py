"""The estimators that an evaluation compares, each before and after calibration."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from industrial_sae.estimation.data.layout import DISTRICT
from industrial_sae.estimation.data.names import LARGE, SMALL
from industrial_sae.estimation.data.survey import Survey
from industrial_sae.estimation.errors.direct import Clusters, direct_variance
from industrial_sae.estimation.errors.intervals import Figures
from industrial_sae.estimation.errors.ratios import ratios_among
from industrial_sae.estimation.estimators.choosing import Fits
from industrial_sae.estimation.totals.cell_totals import Totals, calibrated, estimate_totals
from industrial_sae.estimation.totals.identities import with_identities
from industrial_sae.estimation.totals.rows import row_estimates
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
    """One estimator's figures for a variable or a ratio."""

    figures: Figures
    rmse: Floats  # its own error, which a ratio lacks


def outcomes(
    surveys: list[tuple[Survey, Survey]], strata: Strata, settings: Settings, identities: Floats
) -> Iterator[tuple[str, bool, dict[str, Outcome]]]:
    """By estimator, whether it is calibrated, and variable.

    Each pair of surveys differs only in its size measures; the second is the preset's.
    """
    # No control is given here, so the rule "given" would leave nothing to compare.
    calibration = "ratio" if settings.calibration == "given" else settings.calibration
    for drafts in zip(*(_drafts(*pair, strata, settings) for pair in surveys), strict=True):
        name, fits = drafts[0].name, [draft.fits for draft in drafts]
        for rule in dict.fromkeys(["none", "none" if name == "recommended" else calibration]):
            parts = [calibrated(draft.totals, rule) for draft in drafts]
            by_variable: dict[str, Outcome] = {}
            for draft, totals in zip(
                drafts, with_identities(identities, parts, fits, rule), strict=True
            ):
                rows = row_estimates(draft.fits, totals, draft.mse)
                results = map(Outcome, rows.figures, rows.rmse)
                by_variable.update(zip(totals.survey.variables, results, strict=True))
            yield name, rule != "none", by_variable


def with_ratios(
    variables: dict[str, Outcome], parts: dict[str, tuple[str, str]], staff: Floats
) -> dict[str, Outcome]:
    """The variables' outcomes, and then those of their ratios."""
    totals = {name: outcome.figures for name, outcome in variables.items()}
    ratios = ratios_among(totals | {EMPLOYMENT: Figures.exact(staff)}, parts)
    no_error = np.full(len(staff), np.nan)
    return variables | {name: Outcome(ratio.figures, no_error) for name, ratio in ratios.items()}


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
        own = replace(totals, predicted=each.chosen.predicted.sum(axis=1))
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
    own, sample, x = totals.of_survey, survey.sample, survey.directory.x[SMALL]
    large = sum_by(sample.cell, sample.values * sample.large, survey.layout.cells)
    large += totals.estimator.from_this_period[:, LARGE]
    small = own.total - sum_by(strata.of_cell, large, len(strata.size))
    rate = divide(small, sum_by(strata.of_cell, x, len(strata.size)))
    domains, share = survey.layout.domains, np.nan_to_num(own.mse) / np.bincount(strata.of_cell)
    mse = domains.add_up(share[:, strata.of_cell])  # right for sums of whole strata
    mse[:, domains.area_level == DISTRICT] = np.nan
    return large + rate[:, strata.of_cell] * x, mse
