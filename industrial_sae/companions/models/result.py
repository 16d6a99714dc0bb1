"""A fitted area-level model, as users meet it."""

from dataclasses import dataclass
from os import PathLike
from pathlib import Path

import polars as pl

from industrial_sae.companions.settings import AreaSettings
from industrial_sae.display.text import Page, Printable, figure, percent
from industrial_sae.errors import counted
from industrial_sae.support.writing import new_folder, write_csv

TABLES = ("estimates", "coefficients", "variances", "notes")
PUBLISHABLE_CV = 0.2


@dataclass(frozen=True, repr=False, eq=False)
class AreaFit(Printable):
    """The tables are described in docs/companions.md; print it for a summary."""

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
        name = "Rao-Yu" if self.settings.area_effect else "Fay-Herriot"
        timed = " with AR(1) time effects" if self.settings.time_effects == "ar1" else ""
        return f"{name} model{timed}{', on the log scale' * self.settings.log}"

    @property
    def summary(self) -> list[str]:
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
        """Write the four tables as CSV, and diagnostics.html, to a new folder.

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
