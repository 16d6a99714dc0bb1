"""The hierarchy's recursions against the same Gaussian model in dense matrices."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import industrial_sae as sae
from industrial_sae.inputs.encode import encode
from industrial_sae.models.choosing import choose_estimator
from industrial_sae.models.legacy.pooled import AREA, RATE, pooled_trees, shrink
from industrial_sae.pipeline import fit_eustat
from industrial_sae.settings.yearly import Settings
from industrial_sae.survey.hierarchies import hierarchy
from industrial_sae.survey.sizes import POOLED_CLASS
from tests.surveys import random_survey


def dense_posterior(tree, tau2, leaf, values, precision):
    """The leaves' means and covariance, with a flat prior on the root."""
    design = np.zeros((tree.path.shape[1], len(tree.parent)))
    for nodes in tree.path:
        design[np.arange(len(nodes)), nodes] = 1
    prior = np.append(0, 1 / np.repeat(tau2, np.diff(tree.start))[1:])
    observed = design[leaf]
    covariance = np.linalg.inv(observed.T @ (precision[:, None] * observed) + np.diag(prior))
    return design @ covariance @ observed.T @ (precision * values), design @ covariance @ design.T


@given(st.integers(0, 10_000))
def test_values_and_variances_are_the_dense_posterior(seed):
    rng = np.random.default_rng(seed)
    tree = hierarchy(40, rng.integers(0, 3, 40), rng.integers(0, 4, 40))
    leaf = rng.integers(0, 32, 120)
    values, precision = rng.gamma(4, size=40)[leaf] * rng.gamma(3, size=120), rng.uniform(1, 5, 120)
    found = shrink(tree, leaf, values, precision)
    mean, covariance = dense_posterior(tree, found.tau2, leaf, values, precision)
    assert found.value[tree.leaves] == pytest.approx(mean, rel=1e-9)
    assert found.whole_variance[tree.leaves] == pytest.approx(np.diag(covariance), rel=1e-9)


def test_the_variance_between_groups_is_recovered():
    rng = np.random.default_rng(1)
    leaf = np.repeat(np.arange(2000), 5)
    values = 70 * (1 + rng.normal(0, 0.2, 2000)[leaf] + rng.normal(0, 0.1, len(leaf)))
    assert shrink(hierarchy(2000), leaf, values, np.full(len(leaf), 100.0)).tau2[
        1
    ] == pytest.approx(0.04, rel=0.1)


def test_the_error_of_every_total_is_the_dense_quadratic_form():
    run = sae.estimate(*random_survey(2, sectors=True, non_response=False, blanks=False))
    survey = encode(run.inputs, run.settings).survey
    pooled, trees = (
        choose_estimator(fit_eustat(survey, Settings(estimator="pooled"))),
        pooled_trees(survey.layout),
    )
    member = survey.layout.domains.add_up(np.eye(survey.layout.cells))  # [cell, row]
    leaves = {RATE: survey.layout.cell_subclass, AREA: np.arange(survey.layout.cells)}
    for variable, fit in enumerate(pooled.fits):
        left = survey.unobserved(variable)
        sizes = (part.size[POOLED_CLASS[left.size]] * left.x for part in fit.parts)
        parts = [
            part.by_cell * np.bincount(left.cell, size, survey.layout.cells)
            for part, size in zip(fit.parts, sizes, strict=True)
        ]
        expected = np.zeros(member.shape[1])
        for part, predicted in zip(fit.parts, parts, strict=True):
            loads = predicted[:, None] * member
            expected -= loads.sum(axis=0) ** 2 / part.precision
            for which, leaf in leaves.items():
                tree, factor = trees[which], part.factors[which]
                z = factor.credibility[tree.leaves]
                precision, every = z / (1 - z) / factor.tau2[-1], np.arange(len(z))
                _, covariance = dense_posterior(tree, factor.tau2, every, z, precision)
                expected += np.einsum("cr,cd,dr->r", loads, covariance[np.ix_(leaf, leaf)], loads)
        sums = survey.layout.domains.sums.of(left.cell)
        terms = pooled.unlinked(variable).unbiased.error_terms(left, np.ones(len(left.x)), sums)
        assert terms[:2].sum(axis=0) == pytest.approx(expected, rel=1e-7)
