"""A fitted area-level model as users meet it, with its tables in the data's own units."""

from dataclasses import dataclass
from os import PathLike
from pathlib import Path

import numpy as np
import polars as pl
from scipy.special import ndtr

from industrial_sae.companions.models.design import ScaledPanel
from industrial_sae.companions.models.prediction import predict, variance_covariance
from industrial_sae.companions.models.reml import RHO, TAU2, Fit
from industrial_sae.companions.settings import AreaSettings
from industrial_sae.display.text import Page, Printable, figure, percent
from industrial_sae.errors import counted
from industrial_sae.support.arrays import divide, share_gap, sum_by
from industrial_sae.support.types import Floats, Integers
from industrial_sae.support.writing import new_folder, write_csv
from industrial_sae.survey.names import NORMAL_95

VARIANCES = ("sigma2_u", "rho", "sigma2_v")


def _inference(names: list[str], value: Floats, covariance: Floats) -> pl.DataFrame:
    """Tabulate estimates with their standard errors, 95% intervals and p-values."""
    se = np.sqrt(np.where(np.diag(covariance) > 0, np.diag(covariance), np.nan))
    columns = {"name": names, "value": value, "se": se}
    columns |= {"lower": value - NORMAL_95 * se, "upper": value + NORMAL_95 * se}
    return pl.DataFrame(columns | {"p_value": 2 * ndtr(-np.abs(value) / se)}, nan_to_null=True)


def coefficients_table(design: ScaledPanel, fit: Fit) -> pl.DataFrame:
    """Tabulate the regression coefficients, with their errors and intervals."""
    back = design.to_coefficients
    return _inference(design.names, back @ fit.point.beta, back @ fit.point.q @ back.T)


def variances_table(design: ScaledPanel, fit: Fit) -> pl.DataFrame:
    """Tabulate the variances and the autocorrelation that were estimated, with their intervals."""
    (tau2, rho, sigma2_v), unit = fit.point.theta, design.scale**2
    jacobian = np.diag([unit * (1 - rho**2), 1, unit])
    jacobian[TAU2, RHO] = -2 * unit * tau2 * rho
    value = np.array([unit * tau2 * (1 - rho**2), rho, unit * sigma2_v])
    covariance = jacobian @ variance_covariance(fit.point) @ jacobian.T
    lowest, highest = pl.Series([0.0, -1, 0]), pl.Series([np.inf, 1, np.inf])
    return (
        _inference(list(VARIANCES), value, covariance)
        .with_columns(pl.col("lower", "upper").clip(lowest, highest), boundary=fit.at_bound)
        .filter(design.panel.free)
    )


def estimates_table(
    rows: pl.DataFrame,
    design: ScaledPanel,
    fit: Fit,
    terms: Floats,
    errors: tuple[Floats, Floats],
    log: bool,
) -> pl.DataFrame:
    """Tabulate each row's direct estimate and EBLUP, with their errors, in the data's units.

    ``terms`` are g1 to g3. They and the residuals stay on the scale that was fitted. ``errors`` are
    the stated and the robust mean squared error.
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
    """Add the totals, calibrated to any controls by the yearly run's rule, and their errors.

    A census cell moves only if nothing else can.
    """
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
    """Add 95% intervals around ``total``, which are symmetric on the scale that was fitted."""
    total, margin = pl.col("total"), multiplier * pl.col("robust_rmse")
    on_logs, factor = (total > 0) & log, (margin / total).exp()
    return estimates.with_columns(
        lower=pl.when(on_logs).then(total / factor).otherwise(total - margin),
        upper=pl.when(on_logs).then(total * factor).otherwise(total + margin),
    )


TABLES = ("estimates", "coefficients", "variances", "notes")
PUBLISHABLE_CV = 0.2


@dataclass(frozen=True, repr=False, eq=False)
class AreaFit(Printable):
    """A fitted area-level model holds its estimates, coefficients, variances and notes.

    The tables are described in docs/companions.md. Print it for a summary.
    """

    estimates: pl.DataFrame
    coefficients: pl.DataFrame
    variances: pl.DataFrame
    notes: pl.DataFrame
    settings: AreaSettings
    converged: bool
    condition_number: float
    failed_replicates: int

    @property
    def title(self) -> str:
        """The model's name, with its time effects and its scale."""
        name = "Rao-Yu" if self.settings.area_effect else "Fay-Herriot"
        timed = " with AR(1) time effects" if self.settings.time_effects == "ar1" else ""
        return f"{name} model{timed}{', on the log scale' * self.settings.log}"

    @property
    def summary(self) -> list[str]:
        """The lines that give the panel's size, the fit's convergence, and the CVs."""
        rows = self.estimates
        direct = (rows["variance"].sqrt() / rows["direct"].abs()).fill_nan(None)
        lines = [
            f"{counted(rows['area'].n_unique(), 'area')},"
            f" {counted(rows['period'].n_unique(), 'period')},"
            f" {counted(rows['direct'].count(), 'direct estimate')}."
            f" REML {'converged' if self.converged else 'DID NOT CONVERGE'};"
            f" {self.settings.mse} MSE."
        ]
        for name, cv in (("Direct", direct), ("Model", rows["cv"])):
            lines.append(
                f"{name} estimates: median CV {percent(cv.quantile(0.5, 'linear')) or 'none'};"
                f" {(cv < PUBLISHABLE_CV).sum():,} of {len(rows):,} under {PUBLISHABLE_CV:.0%}."
            )
        return lines

    def page(self) -> Page:
        """Return the summary and the estimated parameters as text for the terminal."""
        page = Page()
        page.heading(self.title)
        page.say("\n".join([*self.summary, ""]))
        both = pl.concat([self.coefficients, self.variances], how="diagonal")
        page.table(
            ["parameter", "value", "se", "95% from", "to", "p", ""],
            (
                [
                    name,
                    *map(figure, numbers),
                    "" if p is None else f"{p:.3f}",
                    "boundary" * bool(edge),
                ]
                for name, *numbers, p, edge in both.rows()
            ),
            text=(0, 6),
        )
        return page

    def save(self, path: str | PathLike[str]) -> None:
        """Write the four tables as CSV, and diagnostics.html, to the new folder ``path``.

        >>> import tempfile
        >>> import industrial_sae as sae
        >>> fit = sae.area_model(sae.synthetic_panel(areas=10, periods=2))
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     fit.save(f"{folder}/fit")
        """
        from industrial_sae.companions.models.diagnostics import write_diagnostics

        with new_folder(Path(path)) as draft:
            for name in TABLES:
                write_csv(getattr(self, name), draft / f"{name}.csv")
            write_diagnostics(draft / "diagnostics.html", self.estimates, {"fit": self})
