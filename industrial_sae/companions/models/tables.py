"""The tables of a fitted area-level model, in the data's own units."""

import numpy as np
import polars as pl
from scipy.special import ndtr

from industrial_sae.companions.models.design import Design
from industrial_sae.companions.models.likelihood import RHO, TAU2
from industrial_sae.companions.models.prediction import predict, variance_covariance
from industrial_sae.companions.models.reml import Fit
from industrial_sae.estimation.data.names import NORMAL_95
from industrial_sae.support.arrays import divide, share_gap, sum_by
from industrial_sae.support.types import Floats, Integers

VARIANCES = ("sigma2_u", "rho", "sigma2_v")


def _inference(names: list[str], value: Floats, covariance: Floats) -> pl.DataFrame:
    se = np.sqrt(np.where(np.diag(covariance) > 0, np.diag(covariance), np.nan))
    columns = {"name": names, "value": value, "se": se}
    columns |= {"lower": value - NORMAL_95 * se, "upper": value + NORMAL_95 * se}
    return pl.DataFrame(columns | {"p_value": 2 * ndtr(-np.abs(value) / se)}, nan_to_null=True)


def coefficients_table(design: Design, fit: Fit) -> pl.DataFrame:
    """The regression coefficients, with their errors and intervals."""
    back = design.to_coefficients
    return _inference(design.names, back @ fit.point.beta, back @ fit.point.q @ back.T)


def variances_table(design: Design, fit: Fit) -> pl.DataFrame:
    """The variances and the autocorrelation that were estimated, with their intervals."""
    (tau2, rho, sv), unit = fit.point.theta, design.scale**2
    jacobian = np.diag([unit * (1 - rho**2), 1, unit])
    jacobian[TAU2, RHO] = -2 * unit * tau2 * rho
    value = np.array([unit * tau2 * (1 - rho**2), rho, unit * sv])
    covariance = jacobian @ variance_covariance(fit.point) @ jacobian.T
    lowest, highest = pl.Series([0.0, -1, 0]), pl.Series([np.inf, 1, np.inf])
    return (
        _inference(list(VARIANCES), value, covariance)
        .with_columns(pl.col("lower", "upper").clip(lowest, highest), boundary=fit.at_bound)
        .filter(design.panel.free)
    )


def estimates_table(
    rows: pl.DataFrame,
    design: Design,
    fit: Fit,
    terms: Floats,
    errors: tuple[Floats, Floats],
    log: bool,
) -> pl.DataFrame:
    """``terms`` are g1 to g3. They and the residuals stay on the scale that was fitted.

    ``errors`` are the stated and the robust mean squared error.
    """
    point, at, unit = fit.point, design.place, design.scale**2
    direct, variance = rows["estimate"].to_numpy(), rows["variance"].to_numpy()
    census = ~np.isnan(direct) & (variance == 0)
    terms = terms[:, *at] * unit * ~census
    mse, robust = (error[at] * unit * ~census for error in errors)
    eblup = predict(point)[at] * design.scale
    if log:
        eblup = np.exp(eblup + terms[0] / 2)
        mse, robust = mse * eblup**2, robust * eblup**2
    eblup = np.where(census, direct, eblup)
    deviation = np.sqrt(point.g[0, 0] + design.panel.psi)
    figures = {
        "direct": direct,
        "variance": variance,
        "eblup": eblup,
        "mse": mse,
        "cv": divide(np.sqrt(mse), np.abs(eblup), np.nan),
        **dict(zip(("g1", "g2", "g3"), terms, strict=True)),
        "residual": np.where(np.isnan(direct), np.nan, (point.residual / deviation)[at]),
        "robust_mse": robust,
    }
    keys = rows.select("area", pl.col("period").cast(pl.String), "province", "sampled")
    return keys.hstack(pl.DataFrame(figures, nan_to_null=True))


def with_totals(estimates: pl.DataFrame, controls: tuple[Integers, Floats] | None) -> pl.DataFrame:
    """Calibrated by the yearly run's rule. A census cell moves only if nothing else can."""
    eblup = estimates["eblup"].to_numpy()
    shift = np.zeros(len(eblup))
    if controls is not None:
        control, totals = controls
        gap = np.append(totals - sum_by(control, eblup, len(totals) + 1)[:-1], 0)
        movable = estimates["mse"].to_numpy() > 0
        movable |= (sum_by(control, movable, len(gap)) == 0)[control]
        shift = share_gap(np.nan_to_num(gap), control, eblup * movable, movable.astype(np.float64))
    return estimates.with_columns(
        total=eblup + shift,
        total_rmse=(pl.col("mse") + pl.Series(shift**2)).sqrt(),
        robust_rmse=(pl.col("robust_mse") + pl.Series(shift**2)).sqrt(),
    ).drop("robust_mse")


def with_intervals(estimates: pl.DataFrame, multiplier: float, log: bool) -> pl.DataFrame:
    """95%, around ``total``, and symmetric on the scale that was fitted."""
    total, margin = pl.col("total"), multiplier * pl.col("robust_rmse")
    on_logs, factor = (total > 0) & log, (margin / total).exp()
    return estimates.with_columns(
        lower=pl.when(on_logs).then(total / factor).otherwise(total - margin),
        upper=pl.when(on_logs).then(total * factor).otherwise(total + margin),
    )
