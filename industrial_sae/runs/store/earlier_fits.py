"""The fits of runs from before format 4, which kept none."""

import numpy as np

from industrial_sae.estimation.estimators.choosing import Fits
from industrial_sae.estimation.fit import Fit, fit_to_keep
from industrial_sae.inputs.encode import encode, encode_covariates
from industrial_sae.runs.record import RunRecord, measure_of
from industrial_sae.runs.store.parameters import Places


class EarlierFits:
    def __init__(self, run: RunRecord) -> None:
        self._run, self._survey = run, encode(run.inputs, run.settings)
        self._listed = encode_covariates(run.inputs, self._survey, run.settings)
        self.places = Places(self._listed.sampled, np.zeros(0, np.int32))

    def fit(self, variable: str) -> Fit:
        measure = measure_of(self._run, variable)
        survey = self._listed.sized(self._survey, self._survey.variables.index(variable), measure)
        return fit_to_keep(Fits(survey, self._run.settings), 0)
