"""The robust error of an area-level model, for sampling variances that are estimates."""

from dataclasses import replace

import numpy as np
import polars as pl
from scipy.special import stdtrit

from industrial_sae.companions.models.design import Design
from industrial_sae.companions.models.likelihood import RHO, SV, Point
from industrial_sae.companions.models.prediction import g1, g2, g3, largest_g3, predict
from industrial_sae.companions.models.reml import fit_reml
from industrial_sae.companions.models.smoothing import missed_error
from industrial_sae.companions.settings import AreaSettings
from industrial_sae.estimation.data.names import NORMAL_95
from industrial_sae.support.types import Floats

FEWEST_DEGREES = 3


def are_estimated(rows: pl.DataFrame, settings: AreaSettings) -> bool:
    """Variances beside sample sizes come from those samples."""
    return not settings.known_variances and rows["sampled"].count() > 0


def robust_mse(mse: Floats, rows: pl.DataFrame, design: Design, point: Point, log: bool) -> Floats:
    """[area, period], and never below ``mse``."""
    robust = mse + missed_error(rows, design, point, log)
    if (wider := _with_area_effect(point)) is None:
        return robust
    of_wider = g1(wider) + g2(wider) + 2 * np.minimum(g3(wider), largest_g3(wider))
    bias = predict(point) - predict(wider)
    return np.maximum(robust, of_wider + missed_error(rows, design, wider, log) + bias**2)


def _with_area_effect(point: Point) -> Point | None:
    """AR(1) alone takes an area's lasting effect for a lasting error, and so is too sure."""
    panel = point.panel
    if panel.linked is None or not panel.free[RHO] or panel.free[SV]:
        return None
    periods = panel.observed.sum(axis=1)
    if periods.max() < len(panel.free) or np.count_nonzero(periods) < 2:
        return None
    fit = fit_reml(replace(panel, free=np.ones_like(panel.free)))
    return fit.point if fit.converged else None


def multiplier(design: Design, estimated: bool) -> float:
    """Of a 95% interval. Smoothed variances rest on the areas, whose periods repeat each other."""
    areas = int(design.panel.observed.any(axis=1).sum())
    return float(stdtrit(max(areas - 1, FEWEST_DEGREES), 0.975)) if estimated else NORMAL_95
