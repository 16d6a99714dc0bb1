"""A value for each establishment of a run: its answer, or else the estimator's prediction."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from industrial_sae.estimation.data.survey import Units
from industrial_sae.estimation.method import Fits
from industrial_sae.estimation.totals.balancing import Accounts, balance, residue_of
from industrial_sae.inputs.encode import encode, encode_covariates
from industrial_sae.inputs.formulas.finding import linked_groups
from industrial_sae.inputs.formulas.parsing import identities_among, identity_signs
from industrial_sae.runs.record import RunRecord
from industrial_sae.runs.views import terms_of
from industrial_sae.support.arrays import share_gap, sum_by
from industrial_sae.support.compiled import kernel
from industrial_sae.support.threads import in_parallel
from industrial_sae.support.types import Floats, Integers

ROUNDING = 1e-12  # of a sum, relative to it


@dataclass(frozen=True)
class UnitModel:
    """One variable's models, and the directory's rows as they see them."""

    fits: Fits
    units: Units
    sampled: Integers  # [n] each sampled unit's row

    @cached_property
    def observed(self) -> Integers:
        return self.sampled[~np.isnan(self.fits.survey.sample.values[0])]

    @cached_property
    def answers(self) -> Floats:
        values = self.fits.survey.sample.values[0]
        return values[~np.isnan(values)]

    @property
    def sign(self) -> int:
        return int(self.fits.survey.sign[0])

    @cached_property
    def unobserved(self) -> Units:
        """Every row, the observed ones with no size."""
        x = self.units.x.copy()
        x[self.observed] = 0
        return self.units._replace(x=x, squares=x * x)

    @property
    def exposed(self) -> Units:
        """As ``unobserved``, each size scaled to the error that the unit still has."""
        return self.fits.links[0].exposed if self.fits.links else self.unobserved

    def values(self, reference: bool = False) -> Floats:
        """Answers and predictions, before calibration."""
        values = np.empty(len(self.units.x))
        if len(self.observed) < len(values):
            values = (self.fits.reference if reference else self.fits.chosen).predict(0, self.units)
            for link in self.fits.links:
                values = link.keep * values + link.add
        values[self.observed] = self.answers
        return values


class UnitValues:
    """In the directory's order. The models are fitted again from the run's own inputs."""

    def __init__(self, run: RunRecord) -> None:
        self.run, self.survey = run, encode(run.inputs, run.settings)
        self.listed = encode_covariates(run.inputs, self.survey, run.settings)

    def groups(self, variables: Collection[str]) -> list[list[str]]:
        """Those that hold these variables, and that no identity reaches across."""
        names = self.survey.variables
        groups = linked_groups(identity_signs(self.run.settings.identities, names))
        return [own for group in groups if set(own := [names[at] for at in group]) & set(variables)]

    def model(self, variable: str) -> UnitModel:
        terms = terms_of(self.run.size_measures.filter(variable=variable))
        survey = self.listed.sized(self.survey, self.survey.variables.index(variable), terms)[0]
        units = survey.directory.entries if terms else self.listed.units
        return UnitModel(Fits(survey, self.run.settings), units, self.listed.sampled)

    def calibrated(self, variables: Collection[str]) -> dict[str, Floats]:
        """These add up to the run's totals."""
        found = in_parallel(
            lambda group: self.of_group({name: self.model(name) for name in group}),
            self.groups(variables),
            self.survey.is_large,
        )
        return {name: own for each in found for name, own in each.items()}

    def of_group(self, models: dict[str, UnitModel]) -> dict[str, Floats]:
        values = {name: self._shifted(name, model) for name, model in models.items()}
        identities = identities_among(
            self.run.settings.identities, self.survey.variables, list(models)
        )
        if not len(identities):
            return values
        balanced = _balanced(identities, list(models.values()), np.stack(list(values.values())))
        return dict(zip(models, balanced, strict=True))

    def _shifted(self, variable: str, model: UnitModel) -> Floats:
        """A cell's shift goes where the run's rule puts it."""
        cells = self.run.cells.filter(variable=variable)
        total, shift = (cells["kept"] + cells["predicted"]).to_numpy(), cells["shift"].to_numpy()
        if self.run.settings.calibration != "ratio":
            return _brought_to(total + shift, model)
        values = _brought_to(total, model)
        _share(shift.copy(), model.units.cell, model.units.x, False, values)
        return values


def _brought_to(total: Floats, model: UnitModel) -> Floats:
    """Moves the predictions, and the answers only by what those cannot take."""
    cell, x, sign, values = model.units.cell, model.unobserved.x, model.sign, model.values()
    values[model.observed] = 0
    wanted = total - sum_by(cell[model.observed], model.answers, len(total))
    wanted[np.abs(wanted) <= ROUNDING * np.abs(total)] = 0
    if sign:  # a line with an intercept may cross zero for tiny units
        crossed = np.flatnonzero(values < 0 if sign > 0 else values > 0)
        values[crossed[sign * wanted[cell[crossed]] >= 0]] = 0
    predicted, room = sum_by(cell, values, len(total)), sum_by(cell, x, len(total))
    exhausted = (room == 0) | ((sign * predicted >= 0) & (sign * wanted <= 0) & (sign != 0))
    gap = wanted - predicted
    gap[exhausted | (np.abs(gap) <= ROUNDING * np.abs(wanted))] = 0
    if gap.any():
        _share(gap, cell, x, not sign, values)
    if (exhausted & (room > 0)).any():
        values[exhausted[cell]] = 0
    rest = share_gap(
        wanted * exhausted, cell[model.observed], model.answers, model.units.x[model.observed]
    )
    values[model.observed] = model.answers + rest
    return values


def _balanced(identities: Floats, models: list[UnitModel], values: Floats) -> Floats:
    """Within each cell, whose totals obey the identities already."""
    survey, cell, sampled = models[0].fits.survey, models[0].units.cell, models[0].sampled
    variance, floor = np.zeros((2, *values.shape))
    for at, model in enumerate(models):
        own = model.fits.reference.deviation(0, model.exposed)
        variance[at] = own**2 + (values[at] - model.values(reference=True)) ** 2
        floor[at, model.observed] = model.sign * np.minimum(model.sign * model.answers, 0)
    residue = np.zeros((len(identities), len(cell)))
    residue[:, sampled] = residue_of(
        identities, np.concatenate([m.fits.survey.sample.values for m in models])
    )
    held = np.ones((len(models), survey.layout.cells), np.bool_)
    sign = np.array([model.sign for model in models])
    return balance(Accounts(values, variance, floor, residue, cell), identities, sign, held)


@kernel
def _share(gap: Floats, cell: Integers, x: Floats, by_x: bool, values: Floats) -> None:
    """Adds each cell's gap to its values: by their sizes, or else by x."""
    whole = np.zeros((len(gap), 2))
    for unit in range(len(cell)):
        whole[cell[unit], 0] += 0.0 if by_x else abs(values[unit])
        whole[cell[unit], 1] += x[unit]
    for unit in range(len(cell)):
        at = cell[unit]
        if gap[at]:
            share = abs(values[unit]) / whole[at, 0] if whole[at, 0] else x[unit] / whole[at, 1]
            values[unit] += gap[at] * share
