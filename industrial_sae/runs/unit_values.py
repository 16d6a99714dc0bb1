"""A value for each establishment of a run: its answer, or else the estimator's prediction."""

import numpy as np

from industrial_sae.estimation.method import Fits
from industrial_sae.inputs.encode import encode, encode_covariates
from industrial_sae.runs.record import RunRecord
from industrial_sae.support.types import Floats


class UnitValues:
    """In the directory's order. The models are fitted again from the run's own inputs."""

    def __init__(self, run: RunRecord) -> None:
        self._settings, self._survey = run.settings, encode(run.inputs, run.settings)
        self._listed = encode_covariates(run.inputs, self._survey, run.settings)

    def of(self, variable: str) -> Floats:
        """Before calibration."""
        survey, terms = self._listed.sized(self._survey, self._survey.variables.index(variable))
        units = survey.directory.entries if terms else self._listed.units
        values = np.full(len(units.x), np.nan)
        values[self._listed.sampled] = survey.sample.values[0]
        left = np.isnan(values)
        values[left] = Fits(survey, self._settings).chosen.predict(0, units.take(left))
        return values
