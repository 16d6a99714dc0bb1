"""An estimator's record against the truth, over many samples."""

from typing import Any

import numpy as np

from industrial_sae.estimation.data.names import NORMAL_95
from industrial_sae.estimation.errors.intervals import Figures
from industrial_sae.support.types import Flags, Floats

ROUNDING = 1e-9
MISS = 2 / 0.05  # what the interval score charges for the distance to a truth outside


class Score:
    """Of one variable or ratio."""

    def __init__(self, truth: Floats) -> None:
        self._truth, self._draws = truth, 0
        self._error, self._square, self._score = np.zeros((3, len(truth)))
        self._stated, self._covered = np.zeros((2, 2, len(truth)))  # own, then robust

    def add(self, found: Figures, rmse: Floats) -> None:
        """A ratio's empty interval claims nothing, so it cannot miss; its score is unknown."""
        total, margin = found.estimate, NORMAL_95 * rmse
        lower = np.stack([total - margin, found.lower])
        upper = np.stack([total + margin, found.upper])
        miss = np.fmax(np.maximum(lower - self._truth, self._truth - upper), 0)
        self._draws += 1
        self._error += total - self._truth
        self._square += (total - self._truth) ** 2
        self._stated += np.stack([rmse, found.robust_rmse]) ** 2
        self._covered += miss <= ROUNDING * np.abs(self._truth)
        self._score += (upper - lower + MISS * miss)[1]

    def summary(self, rows: Flags) -> dict[str, Any]:
        rows = rows & np.isfinite(self._error)
        if not rows.any():
            return {"totals": 0}
        size = np.abs(self._truth[rows])
        true_rmse = np.sqrt(self._square[rows] / self._draws)
        bias, score = self._error[rows] / self._draws / size, self._score[rows] / self._draws / size
        figures = {
            "totals": len(size),
            "relative_bias": bias.mean(),
            "absolute_relative_bias": np.abs(bias).mean(),
            "relative_rmse": (true_rmse / size).mean(),
            "median_relative_rmse": np.median(true_rmse / size),
            "interval_score": score.mean(),
            "median_interval_score": np.median(score),
        }
        wrong = true_rmse > ROUNDING * size
        for kind, prefix in enumerate(("", "robust_")):
            stated = np.sqrt(self._stated[kind, rows] / self._draws)
            known = not np.isnan(stated).any()
            coverage = self._covered[kind, rows].mean() / self._draws
            ratio = np.median(stated[wrong] / true_rmse[wrong]) if known and wrong.any() else None
            figures[f"{prefix}coverage"] = coverage if known else None
            figures[f"{prefix}stated_over_true"] = ratio
        return figures
