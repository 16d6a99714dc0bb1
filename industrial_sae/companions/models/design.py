"""Lay a checked panel out as arrays, with the correlations of its errors between periods."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from industrial_sae.companions.columns import lag_column
from industrial_sae.companions.models.panel import covariate_names
from industrial_sae.companions.models.reml import Panel
from industrial_sae.companions.settings import AreaSettings
from industrial_sae.errors import Fault, InputError, counted, listed
from industrial_sae.notes import Notes
from industrial_sae.support.types import Flags, Floats, Integers

COLLINEAR = 1e-10
# A census cell's variance, next to a typical one: V stays invertible when the effects vanish.
CENSUS = 1e-7
MOST_ENTRIES = 50_000_000


@dataclass(frozen=True)
class ScaledPanel:
    """This holds the scaled panel, and what it takes to return to the data's rows and units."""

    panel: Panel
    place: tuple[Integers, Integers]  # each row's area and period
    scale: float  # of y
    names: list[str]
    to_coefficients: Floats  # from those of the panel's orthonormal columns
    condition: float

    def with_linked(self, linked: Floats | None) -> "ScaledPanel":
        """Return the same panel with these correlations of its sampling errors."""
        return replace(self, panel=replace(self.panel, linked=linked))


def places(rows: pl.DataFrame) -> tuple[Integers, Integers]:
    """Return the position of each row's area and period."""
    return (
        rows["area"].rle_id().to_numpy().astype(np.int64),
        rows["period"].to_physical().fill_null(0).to_numpy().astype(np.int64),
    )


def lay_out(rows: pl.DataFrame, settings: AreaSettings) -> ScaledPanel:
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
    return ScaledPanel(panel, place, scale, names, rotation * scale, singular[0] / singular[-1])


def _require_enough(area: Integers, coefficients: int, settings: AreaSettings) -> None:
    """Refuse a panel with too few estimates, periods or areas for the model.

    ``area`` is that of each row with an estimate.
    """
    variances = 1 + (settings.time_effects == "ar1") + settings.area_effect
    longest = np.bincount(area, minlength=1).max()
    if not len(area):
        problem = "has no direct estimate in any area"
        remedy = "An area needs sampled units that stand for its others. Check the weights."
    elif longest < variances:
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


# At zero, some change between periods would pass for being free of error.
LEAST_EIGENVALUE = 1e-3


def correlation_is_known(rows: pl.DataFrame, settings: AreaSettings) -> bool:
    """Say whether the panel or the settings give the correlation, and it is not set aside."""
    given = settings.correlation is not None or (
        lag_column(1) in rows and rows[lag_column(1)].count() > 0
    )
    return given and settings.sampling_errors != "independent"


def linked_errors(rows: pl.DataFrame, settings: AreaSettings, notes: Notes) -> Floats | None:
    """Return the correlations of the sampling errors, as [area, period, period].

    The result is None where the fit takes the errors as independent.
    """
    noisy = rows.select(pl.col("estimate").is_not_null() & (pl.col("variance") > 0)).to_series()
    if not rows.filter(noisy)["area"].is_duplicated().any() or not _is_used(rows, settings, notes):
        return None
    area, period = places(rows)
    counts = np.zeros((area[-1] + 1, period.max() + 1), bool)
    counts[area, period] = noisy
    # Lags count the panel's own periods, not those that an auxiliary table adds.
    panel_periods = np.unique(period[rows["in_panel"].fill_null(False).to_numpy()])
    blocks = np.zeros((*counts.shape, counts.shape[1]))
    blocks[:, panel_periods[:, None], panel_periods] = _completed(
        rows, panel_periods, counts[:, panel_periods], settings, notes
    )
    blocks *= counts[:, None] & counts[..., None]
    np.einsum("dii->di", blocks)[:] = 1
    return _positive_definite(blocks, rows["area"].unique(maintain_order=True), notes)


def _is_used(rows: pl.DataFrame, settings: AreaSettings, notes: Notes) -> bool:
    """Say whether the fit uses the correlations, and note if they are lacking or left out."""
    if settings.sampling_errors == "independent":
        return False
    across_periods = settings.time_effects == "ar1" or settings.area_effect
    wanted = across_periods or settings.sampling_errors == "correlated"
    if not correlation_is_known(rows, settings):
        if wanted:
            notes.add("correlation_unknown")
        return False
    if wanted or settings.correlation is not None:
        return True
    notes.add("correlation_unused")
    return False


def _completed(
    rows: pl.DataFrame, panel_periods: Integers, counts: Flags, settings: AreaSettings, notes: Notes
) -> Floats:
    """Fill in each area's correlations between periods, lag by lag.

    A blank gets its column's median, and a lag with no column is chained.
    """
    (area, period), periods = places(rows), len(panel_periods)
    blocks, blanks = np.zeros((len(counts), periods, periods)), 0
    for lag in range(1, periods):
        last = np.arange(lag, periods)
        given = np.full((len(counts), period.max() + 1), np.nan)
        if lag_column(lag) in rows:
            given[area, period] = rows[lag_column(lag)].to_numpy()
        given = given[:, panel_periods[last]]
        is_blank = np.isnan(given)
        if lag == 1 and settings.correlation is not None:
            usual: Floats | float = settings.correlation
        elif lag > 1 and is_blank.all():
            usual = _chained(blocks[:, last - lag, last - 1], blocks[:, last - 1, last], settings)
        else:
            matters = counts[:, last] & counts[:, last - lag]
            known = given[matters & ~is_blank]
            usual = float(np.median(known)) if len(known) else 0.0
            blanks += int((is_blank & matters).sum())
        blocks[:, last - lag, last] = np.where(is_blank, usual, given)
    if blanks:
        notes.add("correlation_blank", count=blanks)
    return blocks + blocks.transpose(0, 2, 1)


def _chained(so_far: Floats, step: Floats, settings: AreaSettings) -> Floats:
    """Return the correlation at a longer lag, from that ``so_far`` and that of one more ``step``.

    It is their product, or under ``same_units`` the smaller if neither is negative. From lags of
    one alone, either rule is positive definite, provided that for the second none is below zero.
    """
    if settings.same_units:
        return np.where((so_far < 0) | (step < 0), so_far * step, np.minimum(so_far, step))
    return so_far * step


def _positive_definite(blocks: Floats, areas: pl.Series, notes: Notes) -> Floats:
    """Raise each block's eigenvalues to the least allowed, and rescale it to correlations."""
    scales, axes = np.linalg.eigh(blocks)
    if names := areas.filter(scales[:, 0] < -LEAST_EIGENVALUE).to_list():
        notes.add("correlation_mended", names=names)
    low = scales[:, 0] < LEAST_EIGENVALUE
    raised = np.maximum(scales[low], LEAST_EIGENVALUE)
    mended = (axes[low] * raised[:, None]) @ axes[low].transpose(0, 2, 1)
    deviation = np.sqrt(np.einsum("dii->di", mended))
    blocks[low] = mended / deviation[:, None] / deviation[..., None]
    return blocks
