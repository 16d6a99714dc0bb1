"""The correlations of each area's sampling errors between periods, as positive definite blocks."""

import numpy as np
import polars as pl

from industrial_sae.companions.lags import lag_column
from industrial_sae.companions.models.design import places
from industrial_sae.companions.settings import AreaSettings
from industrial_sae.errors import counted, listed
from industrial_sae.notes import Notes
from industrial_sae.support.types import Flags, Floats, Integers

# At zero, some change between periods would pass for being free of error.
LEAST_EIGENVALUE = 1e-3


def is_known(rows: pl.DataFrame, settings: AreaSettings) -> bool:
    """Whether the panel or the settings give the correlation, and it is not set aside."""
    given = settings.correlation is not None or (
        lag_column(1) in rows and rows[lag_column(1)].count() > 0
    )
    return given and settings.sampling_errors != "independent"


def linked_errors(rows: pl.DataFrame, settings: AreaSettings, notes: Notes) -> Floats | None:
    """[area, period, period]; None where the fit takes the errors as independent."""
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
    if settings.sampling_errors == "independent":
        return False
    across_periods = settings.time_effects == "ar1" or settings.area_effect
    wanted = across_periods or settings.sampling_errors == "correlated"
    if not is_known(rows, settings):
        if wanted:
            message = (
                "The sampling errors' correlation between periods is unknown, and taken as 0. If"
                " the same units answer each time, the estimates suffer and the intervals are too"
                " narrow. Give the column 'correlation' (area direct writes it for a sample with"
                " ids), or --correlation, which is 0 if each period has a new sample."
            )
            notes.add("warning", "correlation_unknown", message)
        return False
    if wanted or settings.correlation is not None:
        return True
    message = (
        "Fay-Herriot borrows nothing from an area's other periods, so the fit leaves out the"
        " correlation. --sampling-errors correlated uses it."
    )
    notes.add("info", "correlation_unused", message)
    return False


def _completed(
    rows: pl.DataFrame, own: Integers, counts: Flags, settings: AreaSettings, notes: Notes
) -> Floats:
    """Lag by lag. A blank gets its column's median, and a lag with no column is chained."""
    (area, period), periods = places(rows), len(own)
    blocks, blanks = np.zeros((len(counts), periods, periods)), 0
    for lag in range(1, periods):
        last = np.arange(lag, periods)
        given = np.full((len(counts), period.max() + 1), np.nan)
        if lag_column(lag) in rows:
            given[area, period] = rows[lag_column(lag)].to_numpy()
        given = given[:, own[last]]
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
        message = f"Given their column's median: {counted(blanks, 'blank correlation')}."
        notes.add("info", "correlation_blank", message)
    return blocks + blocks.transpose(0, 2, 1)


def _chained(so_far: Floats, step: Floats, settings: AreaSettings) -> Floats:
    """From lags of one alone, either rule is positive definite, if for the second none is < 0."""
    if settings.same_units:
        return np.where((so_far < 0) | (step < 0), so_far * step, np.minimum(so_far, step))
    return so_far * step


def _positive_definite(blocks: Floats, areas: pl.Series, notes: Notes) -> Floats:
    scales, axes = np.linalg.eigh(blocks)
    if names := areas.filter(scales[:, 0] < -LEAST_EIGENVALUE).to_list():
        message = "Correlations that cannot all hold at once were moved until they can"
        notes.add("info", "correlation_mended", f"{message}: {listed(names)}.")
    low = scales[:, 0] < LEAST_EIGENVALUE
    raised = np.maximum(scales[low], LEAST_EIGENVALUE)
    mended = (axes[low] * raised[:, None]) @ axes[low].transpose(0, 2, 1)
    deviation = np.sqrt(np.einsum("dii->di", mended))
    blocks[low] = mended / deviation[:, None] / deviation[..., None]
    return blocks
