"""A run's stored fit, laid over its directory. Whatever follows a run does its arithmetic here."""

from collections.abc import Collection
from functools import cached_property
from itertools import product

import numpy as np
import polars as pl

from industrial_sae.inputs.auxiliary.covariates import covariate_arrays
from industrial_sae.inputs.auxiliary.previous import RATE, earlier_rates
from industrial_sae.inputs.encode import encode_layout, units_in
from industrial_sae.inputs.formulas.parsing import identities_among
from industrial_sae.inputs.formulas.parts import linked_groups, ties, wholes_of
from industrial_sae.inputs.survey.status import SOURCES, largest_small, unit_status
from industrial_sae.models.auxiliary import sized_by
from industrial_sae.runs.record import RunRecord, keeps_its_fit, sign_of
from industrial_sae.runs.store.earlier_fits import EarlierFits
from industrial_sae.runs.store.packing import read_places
from industrial_sae.runs.store.parameters import read_fit
from industrial_sae.support.threads import in_parallel
from industrial_sae.support.types import Flags, Floats, Integers
from industrial_sae.survey.names import LARGE
from industrial_sae.totals.identities import within
from industrial_sae.totals.unit_values import Fit, KeptFit, balanced_values, calibrated_values


class RunEstablishments:
    """A run whose fits are read back, not made again. Arrays follow the directory's rows."""

    def __init__(self, run: RunRecord) -> None:
        self.run, inputs = run, run.inputs
        self.layout, cell = encode_layout(inputs.directory, inputs.sectors)
        employment = inputs.directory["employment"].to_numpy()
        self.largest_small = largest_small(employment, run.settings)
        self._earlier = None if keeps_its_fit(run) else EarlierFits(run)
        self._places = self._earlier.places if self._earlier else read_places(run.parameters)
        self.units = units_in(cell, employment, self._places.selection, run.settings)
        self.status = unit_status(inputs.sample, run.settings)
        self._covariates = covariate_arrays(
            inputs.covariates, self.units.x, self.units.stratum == LARGE
        )

    @property
    def sampled(self) -> Integers:
        """Each sampled unit's row."""
        return self._places.sampled

    @property
    def is_large(self) -> bool:
        """Whether the directory is so long that threads pay."""
        return len(self.units.x) > 100_000

    @cached_property
    def blocks(self) -> tuple[Integers, list[tuple[str, str]]]:
        """Each establishment's position among the sectors and provinces that have a control."""
        layout, sectors = self.layout, self.layout.groupings[self.run.calibrate_by]
        of_cell = (
            sectors.of_subclass[layout.cell_subclass] * len(layout.provinces) + layout.cell_province
        )
        return of_cell[self.units.cell], list(product(sectors.labels, layout.provinces))

    def answered(self, variable: str) -> Flags:
        """Mark the establishments that have an answer."""
        answered = np.zeros(len(self.units.x), np.bool_)
        answered[self.sampled] = ~np.isnan(self.status.values[self.run.variables.index(variable)])
        return answered

    def model(self, variable: str) -> Fit:
        """Return one variable's fit, as the run made it."""
        fit = self._earlier.fit(variable) if self._earlier else self._stored_fit(variable)
        units = sized_by(fit.measure, self.units, self._covariates, self.largest_small)
        at, sign = self.run.variables.index(variable), sign_of(self.run, variable)
        reported, assigned = self.status.values[at], self.status.assigned[at]
        return Fit(*fit, units, self.sampled, reported, sign, self.layout, assigned)

    def sources(self, variable: str) -> pl.Series:
        """Say whether each establishment's value was answered, shared, imputed or predicted."""
        sources = pl.repeat(SOURCES[-1], len(self.units.x), dtype=pl.Enum(SOURCES), eager=True)
        of_sampled = self.status.sources(self.run.variables.index(variable)).fill_null(SOURCES[-1])
        return sources.scatter(self.sampled, of_sampled.cast(sources.dtype)).alias("source")

    def groups(self, variables: Collection[str]) -> list[list[str]]:
        """Return the least sets of variables that hold these and that no tie reaches across.

        A tie is an identity or a bound.
        """
        names = self.run.variables
        groups = linked_groups(ties(self.run.settings, names))
        named = ([names[at] for at in group] for group in groups)
        return [group for group in named if set(group) & set(variables)]

    def calibrated(self, variables: Collection[str]) -> dict[str, Floats]:
        """Return each establishment's final value of these variables, and of any tied to them."""
        by_group = in_parallel(
            lambda group: self.final_values({name: self.model(name) for name in group}),
            self.groups(variables),
            self.is_large,
        )
        return {name: values for group in by_group for name, values in group.items()}

    def final_values(self, models: dict[str, Fit]) -> dict[str, Floats]:
        """Calibrate, balance and bound each establishment's values for one of the ``groups``."""
        values = {name: self._calibrated(name, model) for name, model in models.items()}
        identities = identities_among(
            self.run.settings.identities, self.run.variables, list(models)
        )
        if len(identities):
            stacked = np.stack(list(values.values()))
            variance = np.stack([self._variance(n, models[n], values[n]) for n in models])
            balanced = balanced_values(
                identities, list(models.values()), stacked, variance, self.layout.cells
            )
            values = dict(zip(models, balanced, strict=True))
        for name, wholes in wholes_of(self.run.settings, self.run.variables).items():
            if name in models and (model := models[name]).sign > 0:
                ceiling = np.min([times * values[whole] for whole, times in wholes.items()], axis=0)
                ceiling = ceiling.clip(0, 1 if model.is_count else None)
                ceiling[model.observed] = values[name][model.observed]
                every_cell = np.ones(self.layout.cells, np.bool_)
                values[name] = within(values[name], ceiling, self.units.cell, every_cell)
        return values

    def _variance(self, variable: str, model: Fit, values: Floats) -> Floats:
        """Return the robust squared error of each establishment's value."""
        if self._earlier:
            first = self._earlier.first.method(variable)
            expected, deviation = (
                first.predict(0, model.units),
                first.deviation(0, model.unobserved),
            )
        else:
            expected, deviation = model.reference.predict(model.units), model.deviation()
        expected[model.observed] = model.answers
        return deviation**2 + (values - expected) ** 2

    def _stored_fit(self, variable: str) -> KeptFit:
        rate, previous = None, self.run.inputs.previous
        if previous is not None and variable + RATE in previous:
            rate = earlier_rates(previous[variable + RATE], self._places.earlier)
        return read_fit(self.run.parameters, variable, self.layout, rate)

    def _calibrated(self, variable: str, model: Fit) -> Floats:
        """Return each establishment's value, such that every cell adds up to its stored total."""
        count = self.layout.cells
        cells = self.run.cells.slice(self.run.variables.index(variable) * count, count)
        total, shift = (cells["kept"] + cells["predicted"]).to_numpy(), cells["shift"].to_numpy()
        return calibrated_values(model, total, shift, self.run.settings.calibration != "ratio")
