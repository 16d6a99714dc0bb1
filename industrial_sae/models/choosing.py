"""Go on from the Eustat fits to the estimator that the settings name, and to the reference."""

from dataclasses import replace

from industrial_sae.eustat.estimator import EustatEstimator
from industrial_sae.models.credibility_estimator import CredibilityEstimator, fit_credibility
from industrial_sae.models.legacy.first_method import fit_first_method
from industrial_sae.models.legacy.pooled_estimator import fit_pooled_estimator
from industrial_sae.survey.estimator import Estimator


def choose_estimator(eustat: EustatEstimator) -> Estimator:
    """Return the estimator that gives the totals. By default that is the Eustat method itself."""
    survey, settings = eustat.survey, eustat.settings
    if settings.estimator == "robust":
        return fit_credibility(survey, settings, eustat)
    estimator = fit_pooled_estimator(eustat) if settings.estimator == "pooled" else eustat
    if not survey.past:
        return estimator
    # These totals must never change, so they follow the previous period by the frozen model.
    first = fit_first_method(survey, eustat.levels)
    return replace(estimator, link_fits=first.link_fits, first_method=first)


def fit_reference(estimator: Estimator) -> CredibilityEstimator:
    """Return the credibility model, from which every estimator's robust errors are measured."""
    if isinstance(estimator, CredibilityEstimator):
        return estimator
    return fit_credibility(estimator.survey, estimator.settings)
