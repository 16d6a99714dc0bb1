"""Every estimator's sums by cell, held to its predictions and errors unit by unit."""

import numpy as np
import pytest

import industrial_sae as sae
from industrial_sae.estimation.data.sums import Sums
from industrial_sae.estimation.estimator import mean_squared_error
from industrial_sae.estimation.method import Fits
from industrial_sae.inputs.encode import encode, encode_units
from tests.surveys import random_survey

SETTINGS = [
    {},
    {"estimator": "ratio"},
    {"aggregate_error": "independent", "variance": "reml"},
    {"estimator": "pooled"},
    {"estimator": "pooled", "override": {"subclass": "25110", "fit_digits": 3}},
]
ROBUST = [
    {"estimator": "robust"},
    {"estimator": "robust", "override": {"subclass": "10711", "model": "ratio"}},
]


def unobserved(settings):
    """The survey's models, and each variable's unobserved units."""
    run = sae.estimate(*random_survey(2, sectors=True), **settings)
    survey, directory = encode(run.inputs, run.settings), run.inputs.directory
    units = encode_units(directory, survey.layout, survey.directory.largest_small, run.settings)
    seen = (run.inputs.sample["id"].filter(~np.isnan(values)) for values in survey.sample.values)
    left = (~directory["id"].is_in(ids.implode()).to_numpy() for ids in seen)
    return Fits(survey, run.settings), list(map(units.take, left))


@pytest.mark.parametrize("settings", SETTINGS + ROBUST)
@pytest.mark.parametrize("which", ["chosen", "reference"])
def test_the_fast_path_is_the_plain_one(settings, which):
    fits, left = unobserved(settings)
    predictor, layout = getattr(fits, which), fits.survey.layout
    for variable, units in enumerate(left):
        by_cell = np.zeros((2, layout.cells))
        np.add.at(by_cell, (units.stratum, units.cell), predictor.predict(variable, units))
        assert by_cell == pytest.approx(predictor.predicted[variable], rel=1e-10)
        sums = layout.domains.sums.of(units.cell)
        terms = predictor.error_terms(variable, units, units.number, sums)
        assert terms == pytest.approx(predictor.terms[:, variable], rel=1e-9, abs=1e-9)


@pytest.mark.parametrize("settings", SETTINGS)
def test_the_error_of_a_weighted_sum_is_a_quadratic_form(settings):
    """Its matrix follows from sums of one and of two units, which need no weights."""
    fits, (units, *_) = unobserved(settings)
    chosen = np.union1d(np.arange(0, len(units.x), 6), np.flatnonzero(units.stratum))
    units, count = units.take(chosen), len(chosen)

    def mse(weight, row):
        sums = Sums(np.array([row], np.int64), 2)
        return mean_squared_error(fits.chosen.error_terms(0, units, weight, sums))[1]

    alone, ones = np.eye(count, dtype=bool), np.ones(count)
    pairs = np.array([[mse(ones, one | other) for other in alone] for one in alone])
    matrix = (pairs - np.add.outer(np.diag(pairs), np.diag(pairs))) / 2
    np.fill_diagonal(matrix, np.diag(pairs))
    weight = np.random.default_rng(0).normal(size=count)
    assert mse(weight, ones) == pytest.approx(weight @ matrix @ weight, rel=1e-9)
