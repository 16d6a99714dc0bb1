"""Lay a checked panel out as arrays, scaled so that no figure depends on the data's units."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from industrial_sae.companions.models.likelihood import Panel
from industrial_sae.companions.models.panel import covariate_names
from industrial_sae.companions.settings import AreaSettings
from industrial_sae.errors import Fault, InputError, counted, listed
from industrial_sae.support.types import Floats, Integers

COLLINEAR = 1e-10
# A census cell's variance, next to a typical one: V stays invertible when the effects vanish.
CENSUS = 1e-7
MOST_ENTRIES = 50_000_000


@dataclass(frozen=True)
class Design:
    """The scaled panel, and what it takes to return to the data's own rows and units."""

    panel: Panel
    place: tuple[Integers, Integers]  # each row's area and period
    scale: float  # of y
    names: list[str]
    to_coefficients: Floats  # from those of the panel's orthonormal columns
    condition: float

    def with_linked(self, linked: Floats | None) -> "Design":
        return replace(self, panel=replace(self.panel, linked=linked))


def places(rows: pl.DataFrame) -> tuple[Integers, Integers]:
    """Each row's area and period."""
    return (
        rows["area"].rle_id().to_numpy().astype(np.int64),
        rows["period"].to_physical().fill_null(0).to_numpy().astype(np.int64),
    )


def lay_out(rows: pl.DataFrame, settings: AreaSettings) -> Design:
    """Turn checked rows into the arrays that the fit works on."""
    place = places(rows)
    y, psi = rows["estimate"].to_numpy(), rows["variance"].to_numpy()
    if settings.log:
        y, psi = np.log(y), psi / y**2
    seen, names = ~np.isnan(y), ["intercept"]
    names += [f"log({n})" if n in settings.log_covariates else n for n in covariate_names(settings)]
    x = np.column_stack([np.ones(len(y)), *(rows[f"x{at}"] for at in range(len(names) - 1))])
    _require_enough(place[0][seen], len(names), settings)

    lengths = np.linalg.norm(x[seen], axis=0)
    lengths[lengths == 0] = 1
    _, singular, axes = np.linalg.svd(x[seen] / lengths, full_matrices=False)
    if (null := singular < COLLINEAR * singular[0]).any():
        tied = np.array(names)[np.abs(axes[null]).max(axis=0) > 1e-6].tolist()
        problem = f"these are collinear in the rows that have an estimate: {listed(tied)}"
        raise InputError(Fault("covariates", problem, "Leave one of those covariates out."))
    rotation = axes.T / singular / lengths[:, None]
    x = x @ rotation

    spread = np.mean((y[seen] - x[seen] @ (x[seen].T @ y[seen])) ** 2)
    sampling = psi[seen & (psi > 0)]
    spread = max(spread, 1e-20 * np.mean(y[seen] ** 2)) or 1.0
    typical = float(np.median(sampling)) if len(sampling) else spread
    scale = float(np.sqrt(max(spread, typical)))
    psi = np.where(psi > 0, psi, CENSUS * min(typical, spread))

    shape = (place[0].max() + 1, place[1].max() + 1)
    if shape[0] * shape[1] ** 2 > MOST_ENTRIES:
        problem = f"has {shape[0]:,} areas by {shape[1]:,} periods, too many to hold in memory"
        raise InputError(Fault("panel", problem, "Check the period column, or fit fewer periods."))
    free = np.array([True, settings.time_effects == "ar1", settings.area_effect])
    panel = Panel(
        np.zeros(shape), np.ones(shape), np.zeros((*shape, len(names))), np.zeros(shape, bool), free
    )
    panel.y[place] = np.where(seen, y / scale, 0)
    panel.psi[place] = np.where(seen, psi / scale**2, 1)
    panel.x[place], panel.observed[place] = x, seen
    return Design(panel, place, scale, names, rotation * scale, singular[0] / singular[-1])


def _require_enough(area: Integers, coefficients: int, settings: AreaSettings) -> None:
    """``area`` is that of each row with an estimate."""
    variances = 1 + (settings.time_effects == "ar1") + settings.area_effect
    longest = np.bincount(area, minlength=1).max()
    if len(area) and longest < variances:
        problem = f"has too few periods: this model needs {variances} with estimates in some area"
        remedy = f"It has at most {longest}. Use independent time effects, or no area effect."
    elif len(area) < coefficients + variances:
        problem = f"has {counted(len(area), 'estimate')} for {coefficients + variances} parameters"
        remedy = "Use fewer covariates, or more areas or periods."
    elif settings.area_effect and len(np.unique(area)) < 2:
        problem, remedy = "has estimates for one area only", "Leave the area effect out."
    else:
        return
    raise InputError(Fault("panel", problem, remedy))
