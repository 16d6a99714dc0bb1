"""The yearly run, as plain calls in the method's order. Its formulas are in docs/methods.

The microdata come checked and coded from inputs/. What follows the figures is apart from them:
runs/tables.py lays them out, and diagnostics/ notes what deserves a look.
"""

from industrial_sae.eustat.battese_harter_fuller import fit_battese_harter_fuller
from industrial_sae.eustat.bootstrap import bootstrap_mse
from industrial_sae.eustat.estimator import EustatEstimator
from industrial_sae.eustat.fallback import nace_fallback
from industrial_sae.eustat.predictive_totals import predictive_totals
from industrial_sae.eustat.ratio_model import fit_ratio_model
from industrial_sae.eustat.subclass_sums import form_groups, sum_subclasses
from industrial_sae.eustat.survey_estimator import survey_estimate
from industrial_sae.models.choosing import choose_estimator, fit_reference
from industrial_sae.settings.yearly import Settings
from industrial_sae.survey.arrays import Survey, sum_observed
from industrial_sae.survey.predictor import prasad_rao_mse
from industrial_sae.totals.calibration import calibrate
from industrial_sae.totals.estimation import (
    Estimation,
    RowEstimates,
    model_totals,
    province_controls,
    row_estimates,
    with_assigned_errors,
)
from industrial_sae.totals.exact_controls import exact_controls
from industrial_sae.totals.identities import Ties, impose_identities


def fit_eustat(survey: Survey, settings: Settings) -> EustatEstimator:
    """Choose, fit and apply each subclass's model."""
    settings = settings.for_counts() if survey.is_count else settings
    cells = sum_observed(survey, settings.prediction == "projective")

    # 1. The NACE aggregation fallback, to the longest code with enough valid units.
    levels = nace_fallback(survey, cells, settings.min_units)

    # 2. The sums of each such code, by numba kernels.
    groups = form_groups(survey, levels)
    sums = sum_subclasses(groups)

    # 3. The heteroscedastic Battese-Harter-Fuller mixed model, and the fixed ratio model.
    mixed = fit_battese_harter_fuller(sums, settings.variance)
    ratio = fit_ratio_model(sums)

    # 4. Predictive totals: the answers, atypical ones included, and a prediction of the rest.
    totals = predictive_totals(survey, settings, cells, levels, groups, mixed, ratio)
    return EustatEstimator(levels, groups, sums, mixed, totals, survey=survey, settings=settings)


def estimate_survey(survey: Survey, settings: Settings) -> Estimation:
    """Take one survey from its microdata to calibrated totals."""
    eustat = fit_eustat(survey, settings)  # steps 1 to 4
    estimator = choose_estimator(eustat)  # the Eustat method itself, unless another is asked for
    reference = fit_reference(estimator)  # by default, only for the robust errors and the intervals

    # 5. The Prasad-Rao MSE, g1 + g2 + 2 g3 + g4 (the terms are in eustat/prasad_rao.py).
    terms = estimator.error_terms()
    mse = bootstrap_mse(eustat) if eustat.settings.mse == "bootstrap" else prasad_rao_mse(terms)
    terms, mse = with_assigned_errors(terms, mse, estimator, reference)  # shared or imputed values

    # 6. Calibration to the province totals: those given, or else the survey's own estimates.
    of_survey = survey_estimate(survey, eustat.cells, estimator.predicted)
    totals = model_totals(eustat.cells, estimator, of_survey)
    controls, assisted = province_controls(totals, reference)
    totals = calibrate(totals, eustat.settings.calibration, controls)
    exact = exact_controls(totals, reference)
    return Estimation(eustat, estimator, reference, terms, mse, assisted, exact, totals, totals)


def yearly_run(
    surveys: list[Survey], settings: Settings, ties: Ties
) -> list[tuple[Estimation, RowEstimates]]:
    """Estimate the surveys of variables that are tied together, and give every total its errors."""
    estimations = [estimate_survey(survey, settings) for survey in surveys]
    estimations = impose_identities(estimations, ties, settings.calibration)

    # 7. Each row of the estimates: total = model_total + shift, and rmse = sqrt(mse + shift^2).
    return [
        (made, row_estimates(made.totals, made.mse, made.reference, made.exact))
        for made in estimations
    ]
