"""An estimator's record against the truth, over many samples."""

from typing import Any

import numpy as np

from industrial_sae.estimation.method import RowEstimates
from industrial_sae.estimation.survey import NORMAL_95
from industrial_sae.support.types import Flags, Floats

ROUNDING = 1e-9


class Score:
    def __init__(self, truth: Floats) -> None:
        self._truth, self._draws = truth, 0
        self._error, self._square = np.zeros((2, *truth.shape))
        self._stated, self._covered = np.zeros((2, 2, *truth.shape))  # own, then robust

    def add(self, outcome: RowEstimates) -> None:
        error = outcome.total - self._truth
        stated = np.stack([outcome.rmse, outcome.robust_rmse])
        self._draws += 1
        self._error += error
        self._square += error**2
        self._stated += stated**2
        self._covered += np.abs(error) <= NORMAL_95 * stated + ROUNDING * np.abs(self._truth)

    def summary(self, variable: int, rows: Flags) -> dict[str, Any]:
        size = np.abs(self._truth[variable, rows])
        true_rmse = np.sqrt(self._square[variable, rows] / self._draws)
        bias = self._error[variable, rows] / self._draws / size
        figures = {
            "totals": len(size),
            "relative_bias": bias.mean(),
            "absolute_relative_bias": np.abs(bias).mean(),
            "relative_rmse": (true_rmse / size).mean(),
            "median_relative_rmse": np.median(true_rmse / size),
        }
        wrong = true_rmse > ROUNDING * size
        for kind, prefix in enumerate(("", "robust_")):
            stated = np.sqrt(self._stated[kind, variable, rows] / self._draws)
            known = not np.isnan(stated).any()
            coverage = self._covered[kind, variable, rows].mean() / self._draws
            ratio = np.median(stated[wrong] / true_rmse[wrong]) if known and wrong.any() else None
            figures[f"{prefix}coverage"] = coverage if known else None
            figures[f"{prefix}stated_over_true"] = ratio
        return figures
