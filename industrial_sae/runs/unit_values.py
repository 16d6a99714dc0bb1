"""A value for each establishment of a run: its answer, or else the estimator's prediction."""

import numpy as np

from industrial_sae.estimation.method import Fits
from industrial_sae.inputs.encode import encode, encode_covariates
from industrial_sae.runs.record import RunRecord
from industrial_sae.support.arrays import share_gap, sum_by
from industrial_sae.support.types import Floats, Integers


class UnitValues:
    """In the directory's order. The models are fitted again from the run's own inputs."""

    def __init__(self, run: RunRecord) -> None:
        self._run, self.survey = run, encode(run.inputs, run.settings)
        self.listed = encode_covariates(run.inputs, self.survey, run.settings)

    def of(self, variable: str) -> Floats:
        """Before calibration."""
        return self._values(variable)[0]

    def calibrated(self, variable: str) -> Floats:
        """These add up to the run's totals. A cell's shift goes where the run's rule puts it."""
        values, observed, x = self._values(variable)
        cell, sign = self.listed.units.cell, self.survey.sign[self.survey.variables.index(variable)]
        cells = self._run.cells.filter(variable=variable)
        total = (cells["kept"] + cells["predicted"] + cells["shift"]).to_numpy()
        gap = total - sum_by(cell, values, len(total))
        gap[np.abs(gap) <= 1e-12 * np.abs(total)] = 0
        if not gap.any():
            return values
        if self._run.settings.calibration == "ratio":
            return values + share_gap(gap, cell, values, x)
        left = np.ones(len(values))
        left[observed] = 0
        predicted, room = sum_by(cell, np.stack([left * values, left]), len(total))
        taken = np.where(
            (sign * predicted >= 0) & (sign * (predicted + gap) < 0), -predicted, gap
        ) * (room > 0)
        values = values + share_gap(taken, cell, sign * left * values, left * x)
        return values + share_gap(gap - taken, cell, values, x) if (gap != taken).any() else values

    def _values(self, variable: str) -> tuple[Floats, Integers, Floats]:
        """With the rows that were observed, and every row's size."""
        survey, terms = self.listed.sized(self.survey, self.survey.variables.index(variable))
        units, answers = (
            survey.directory.entries if terms else self.listed.units,
            survey.sample.values[0],
        )
        observed = self.listed.sampled[~np.isnan(answers)]
        values = np.empty(len(units.x))
        if len(observed) < len(values):
            values = Fits(survey, self._run.settings).chosen.predict(0, units)
        values[observed] = answers[~np.isnan(answers)]
        return values, observed, units.x
