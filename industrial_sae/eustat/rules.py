"""The rules that decide a subclass's model, and how each is put to the user."""

from enum import IntEnum


class Rule(IntEnum):
    """Why a subclass has its model. ``fits.rule`` gives the name in lower case."""

    MIXED = 0
    CONSTANT_EMPLOYMENT = 1
    TOO_FEW_DISTRICTS = 2
    NO_RESIDUAL_FREEDOM = 3
    NO_UNIT_VARIANCE = 4
    NO_DISTRICT_VARIANCE = 5
    NEGATIVE_PREDICTION = 6
    OVERRIDE = 7
    RATIO_ESTIMATOR = 8
    NON_RESPONSE = 9
    POOLED = 10
    ROBUST = 11
    LOGISTIC = 12


REASONS = {
    Rule.MIXED: "both variances of the mixed model are positive",
    Rule.CONSTANT_EMPLOYMENT: "employment is constant, so the mixed model cannot be fitted",
    Rule.TOO_FEW_DISTRICTS: "too few districts to fit the mixed model",
    Rule.NO_RESIDUAL_FREEDOM: "too few units within districts to fit the mixed model",
    Rule.NO_UNIT_VARIANCE: "the mixed model's unit variance is zero",
    Rule.NO_DISTRICT_VARIANCE: "the mixed model's district variance is zero",
    Rule.NEGATIVE_PREDICTION: "the mixed model predicts a negative total for a district",
    Rule.OVERRIDE: "an override asks for the ratio model",
    Rule.RATIO_ESTIMATOR: "the estimator setting asks for the ratio model",
    Rule.NON_RESPONSE: "large non-respondents take the ratio model",
    Rule.POOLED: "the estimator setting asks for the pooled model",
    Rule.ROBUST: "the preset or the estimator setting asks for the robust model",
    Rule.LOGISTIC: "a count takes the logistic model",
}
