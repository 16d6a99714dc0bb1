"""A run's sums by cell, held to its stored fit's predictions and errors unit by unit."""

import numpy as np
import polars as pl
import pytest

import industrial_sae as sae
from industrial_sae.runs.fitted import RunEstablishments
from industrial_sae.survey.predictor import TERMS, prasad_rao_mse
from industrial_sae.survey.sums import Sums
from tests.surveys import random_survey

pytestmark = pytest.mark.usefixtures("no_influential_units")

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


def run_with(settings, has_past=False, has_covariate=False):
    tables = random_survey(2, sectors=True, weights=has_covariate)
    if has_covariate:
        units = tables.directory.join(tables.sample, on="id", how="left")
        tax = pl.col("sales").fill_null(50 * pl.col("employment")) // 100
        settings = settings | {"register": units.select("id", tax=tax)}
    if has_past:  # in which some of the units that are now unobserved answered
        noise = np.random.default_rng(0).lognormal(0, 0.3, len(tables.directory))
        others = tables.directory.select("id", sales=50 * pl.col("employment") * noise)[::3]
        earlier = pl.concat([tables.sample, others], how="diagonal").drop("weight", strict=False)
        earlier = earlier.unique("id", keep="first", maintain_order=True)
        settings = settings | {"previous": sae.estimate(tables.directory, earlier, **settings)}
    return sae.estimate(*tables, **settings)


def unobserved(model):
    return model.units.take(model.unobserved.x > 0)


@pytest.mark.mostly_slow(quick_one_in=9)
@pytest.mark.parametrize("settings", SETTINGS + ROBUST)
@pytest.mark.parametrize("has_past", [False, True])
@pytest.mark.parametrize("has_covariate", [False, True])
def test_the_runs_tables_are_what_its_fit_gives_unit_by_unit(settings, has_past, has_covariate):
    run = run_with(settings, has_past, has_covariate)
    assert (run.cells["carried"] != 0).any() == has_past
    assert run.size_measures.is_empty() != has_covariate
    fitted = RunEstablishments(run)
    for variable in run.variables:
        model, cells = fitted.model(variable), run.cells.filter(variable=variable)
        rows, units = run.estimates.filter(variable=variable), unobserved(model)
        sums, chosen = fitted.layout.domains.sums.of(units.cell), model.predictor
        by_cell = np.bincount(units.cell, chosen.predict(units), len(cells))
        assert by_cell == pytest.approx(cells["predicted"].to_numpy(), rel=1e-10)
        stored = pl.concat([cells[TERMS], run.error_terms.filter(variable=variable)[TERMS]])
        terms = chosen.error_terms(units, units.number, sums)
        assert terms == pytest.approx(stored.to_numpy().T, rel=1e-9, abs=1e-9)

        reference = model.reference
        expected = (rows["reference_total"] - rows["observed"]).to_numpy()
        assert sums.add_up(reference.predict(units)) == pytest.approx(expected, rel=1e-9, abs=1e-9)
        error = np.sqrt(prasad_rao_mse(reference.error_terms(units, units.number, sums)))
        assert error == pytest.approx(rows["reference_rmse"].to_numpy(), rel=1e-9, abs=1e-9)


@pytest.mark.parametrize("settings", SETTINGS)
def test_the_error_of_a_weighted_sum_is_a_quadratic_form(settings):
    """Its matrix follows from sums of one and of two units, which need no weights."""
    model = RunEstablishments(run_with(settings)).model("sales")
    units = unobserved(model)
    chosen = np.union1d(np.arange(0, len(units.x), 6), np.flatnonzero(units.stratum))
    units, count = units.take(chosen), len(chosen)

    def mse(weight, row):
        sums = Sums(np.array([row], np.int64), 2)
        return prasad_rao_mse(model.predictor.error_terms(units, weight, sums))[1]

    alone, ones = np.eye(count, dtype=bool), np.ones(count)
    pairs = np.array([[mse(ones, one | other) for other in alone] for one in alone])
    matrix = (pairs - np.add.outer(np.diag(pairs), np.diag(pairs))) / 2
    np.fill_diagonal(matrix, np.diag(pairs))
    weight = np.random.default_rng(0).normal(size=count)
    assert mse(weight, ones) == pytest.approx(weight @ matrix @ weight, rel=1e-9)
