"""A value for each establishment of a run: its answer, or else the estimator's prediction."""

import numpy as np

from industrial_sae.estimation.estimator import Units
from industrial_sae.estimation.method import Fits
from industrial_sae.inputs.encode import encode, encode_units
from industrial_sae.runs.record import RunRecord
from industrial_sae.support.types import Floats


class UnitValues:
    """In the directory's order. The models are fitted again from the run's own inputs."""

    def __init__(self, run: RunRecord) -> None:
        directory, survey = run.inputs.directory, encode(run.inputs, run.settings)
        self._survey, self._estimator = survey, Fits(survey, run.settings).chosen
        self._units = encode_units(directory, survey.layout, survey.directory, run.settings)
        rows, ids = directory.select("id").with_row_index(), run.inputs.sample.select("id")
        self._sampled = ids.join(rows, on="id", maintain_order="left")["index"].to_numpy()

    def of(self, variable: str) -> Floats:
        """Before calibration."""
        at, values = self._survey.variables.index(variable), np.full(len(self._units.x), np.nan)
        values[self._sampled] = self._survey.sample.values[at]
        left = np.isnan(values)
        values[left] = self._estimator.predict(at, Units(*(each[left] for each in self._units)))
        return values
