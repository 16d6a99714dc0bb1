"""Fay-Herriot and Rao-Yu models, from a panel of direct estimates to a fit and its bootstrap."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Unpack

import numpy as np
import polars as pl

from industrial_sae.companions.models import result as tables
from industrial_sae.companions.models.design import (
    ScaledPanel,
    correlation_is_known,
    lay_out,
    linked_errors,
)
from industrial_sae.companions.models.panel import (
    covariate_names,
    panel_from_runs,
    read_controls,
    read_panel,
)
from industrial_sae.companions.models.prediction import (
    are_estimated,
    g1,
    g2,
    g3,
    interval_multiplier,
    largest_g3,
    predict,
    robust_mse,
)
from industrial_sae.companions.models.reml import RHO, TAU2, Fit, Likelihood, climb, fit_reml
from industrial_sae.companions.models.result import AreaFit
from industrial_sae.companions.settings import AreaSettings
from industrial_sae.display.text import tracked
from industrial_sae.errors import Fault, InputError
from industrial_sae.notes import Notes
from industrial_sae.reading.table import Findings, Source
from industrial_sae.runs.record import RunRecord, RunSource
from industrial_sae.runs.store.folder import opened
from industrial_sae.settings.base import validated
from industrial_sae.settings.keywords import AreaKeywords
from industrial_sae.settings.signatures import lists_settings
from industrial_sae.support.threads import in_parallel
from industrial_sae.support.types import Floats

CHUNK = 10
CLOSE_ENOUGH = 1e-6  # a thousandth of a standard error


@dataclass(frozen=True)
class Bootstrap:
    """A bootstrap gives the mean squared errors by each formula, and counts its failed refits."""

    mse: dict[str, Floats]  # by the name of the setting; empty if under two refits converged
    failed: int


def bootstrap(fitted: Likelihood, replicates: int, seed: int) -> Bootstrap:
    """Draw panels from the fitted model, refit each, and compare its predictions to its truth."""
    panel = fitted.panel
    scales, axes = np.linalg.eigh(fitted.g)
    root = (axes * np.sqrt(np.maximum(scales, 0))) @ axes.T
    trend = panel.x @ fitted.beta
    mixing = None if panel.linked is None else np.linalg.cholesky(panel.linked)

    def run(first: int) -> tuple[int, Floats]:
        done, sums = 0, np.zeros((3, *trend.shape))
        for replicate in range(first, min(first + CHUNK, replicates)):
            effects, errors = np.random.default_rng([seed, replicate]).normal(
                size=(2, *trend.shape)
            )
            if mixing is not None:
                errors = (mixing @ errors[..., None])[..., 0]
            truth = trend + effects @ root
            drawn = replace(panel, y=(truth + errors * np.sqrt(panel.psi)) * panel.observed)
            known = Likelihood(drawn, fitted.theta)
            refit = climb(known, CLOSE_ENOUGH)
            if refit.converged:
                eblup = predict(refit.point)
                terms = g1(refit.point) + g2(refit.point)
                sums += (eblup - truth) ** 2, (eblup - predict(known)) ** 2, terms
                done += 1
        return done, sums

    chunks, done, sums = range(0, replicates, CHUNK), 0, np.zeros((3, *trend.shape))
    for count, part in tracked(in_parallel(run, chunks), "Bootstrap", len(chunks)):
        done, sums = done + count, sums + part
    if done < 2:
        return Bootstrap({}, replicates - done)
    errors, of_variances, mean_terms = sums / done
    terms = g1(fitted) + g2(fitted)
    mse = {
        "bootstrap": errors,
        "bootstrap-terms": terms + of_variances,
        "bootstrap-corrected": 2 * terms - mean_terms + of_variances,
    }
    return Bootstrap(mse, replicates - done)


ILL_CONDITIONED = 30


@lists_settings(AreaSettings)
def area_model(
    panel: "Source | Sequence[RunSource]",
    auxiliary: "Source | None" = None,
    controls: "Source | None" = None,
    **settings: Unpack[AreaKeywords],
) -> AreaFit:
    """Fit an area-level model by REML, and predict every row with its mean squared error.

    ``panel`` has area, period, estimate, variance and the covariates, or is a list of yearly runs.
    A column ``correlation`` ties each row's sampling error to the previous period's. ``auxiliary``
    may hold the covariates instead, and ``controls`` totals to calibrate to.

    >>> import industrial_sae as sae
    >>> panel = sae.synthetic_panel(areas=20, periods=6)
    >>> fit = sae.area_model(panel, covariates=["x"], time_effects="ar1", area_effect=True)
    >>> fit.variances["name"].to_list()
    ['sigma2_u', 'rho', 'sigma2_v']
    """
    asked, findings = validated(AreaSettings, settings), Findings()
    if isinstance(panel, RunRecord) or (isinstance(panel, str | PathLike) and Path(panel).is_dir()):
        panel = [panel]
    if isinstance(panel, list | tuple):
        panel, earlier = panel_from_runs([opened(run) for run in panel], asked.variable)
        findings.notes = Notes(earlier)
        if not covariate_names(asked):
            asked = asked.model_copy(
                update={"log_covariates" if asked.log else "covariates": ("employment",)}
            )
    rows = read_panel(panel, auxiliary, asked, findings)
    wanted = None if controls is None else read_controls(controls, rows, asked, findings)

    design = lay_out(rows, asked)
    design = design.with_linked(linked_errors(rows, asked, findings.notes))
    fit = fit_reml(design.panel)
    if not np.isfinite(fit.point.log_likelihood):
        problem = "has variances too far apart in size for the model to be computed"
        raise InputError(Fault("panel", problem, "Check them, or fit on the log scale."))
    terms = np.stack([term(fit.point) for term in (g1, g2, g3)])
    terms[2] = _bounded(terms[2], fit, findings.notes)
    mse, failed = _mse(fit, terms, asked, findings.notes)
    estimated = are_estimated(rows, asked)
    robust = robust_mse(mse, rows, design, fit.point, asked.log) if estimated else mse
    # A panel that says nothing of the correlation keeps the model's own mse.
    if estimated and correlation_is_known(rows, asked):
        mse = robust
        findings.notes.add("robust_mse")
    estimates = tables.estimates_table(rows, design, fit, terms, (mse, robust), asked.log)
    totals = tables.with_totals(estimates, wanted)
    _note_fit(findings.notes, design, fit, estimates)
    return AreaFit(
        estimates=tables.with_intervals(totals, interval_multiplier(design, estimated), asked.log),
        coefficients=tables.coefficients_table(design, fit),
        variances=tables.variances_table(design, fit),
        notes=findings.notes.table(),
        settings=asked,
        converged=bool(fit.converged),
        condition_number=float(design.condition),
        failed_replicates=failed,
    )


def _bounded(g3: Floats, fit: Fit, notes: Notes) -> Floats:
    """Cut g3 to its upper bound, with a note where that matters.

    It is a Taylor term, and explodes where the effects' variance is near zero and unsure.
    """
    panel, most = fit.point.panel, largest_g3(fit.point)
    if (g3 > most)[panel.psi >= np.median(panel.psi[panel.observed]) * 1e-4].any():
        notes.add("g3_cut")
    return np.minimum(g3, most)


def _mse(fit: Fit, terms: Floats, settings: AreaSettings, notes: Notes) -> tuple[Floats, int]:
    """Return the mean squared error that was asked for, and the number of failed replicates."""
    if settings.mse == "analytic":
        return terms[0] + terms[1] + 2 * terms[2], 0
    replicated = bootstrap(fit.point, settings.replicates, settings.seed)
    failures = f"{replicated.failed:,} of {settings.replicates:,} bootstrap refits did not converge"
    if not replicated.mse:
        raise InputError(Fault("mse", failures, "Use the analytic MSE, or a simpler model."))
    if replicated.failed:
        notes.add("failed_replicates", failed=replicated.failed, replicates=settings.replicates)
    mse = replicated.mse[settings.mse]
    if count := int((mse < 0).sum()):
        notes.add("negative_mse", count=count)
    return np.where(mse < 0, replicated.mse["bootstrap-terms"], mse), replicated.failed


def _note_fit(notes: Notes, design: ScaledPanel, fit: Fit, estimates: pl.DataFrame) -> None:
    if not fit.converged:
        notes.add("not_converged.area_level")
    for at in np.flatnonzero(fit.at_bound):
        bound = f"{fit.point.theta[RHO]:+g}" if at == RHO else "0"
        voids_rho = at == TAU2 and design.panel.free[RHO]
        notes.add("boundary", parameter=tables.VARIANCES[at], bound=bound, voids_rho=voids_rho)
    if design.condition > ILL_CONDITIONED:
        notes.add("ill_conditioned", condition=design.condition)
    if count := estimates["direct"].null_count():
        notes.add("predicted", count=count)
    if count := len(estimates.drop_nulls("direct").filter(variance=0)):
        notes.add("census.area_level", count=count)
