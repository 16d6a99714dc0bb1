"""The fits of runs from before format 4, which kept none.

Their predictions are recovered from their tables. The frozen first method gives what those cannot:
the link to a previous period, and how identities share a cell's gap among its establishments.
Errors of other sums than the stored ones are derived anew, by today's method.
"""

import math
from dataclasses import dataclass

import numpy as np
import polars as pl

from industrial_sae.eustat.prasad_rao import on_lines
from industrial_sae.inputs.encode import encode, encode_covariates
from industrial_sae.models.choosing import choose_estimator, fit_reference
from industrial_sae.models.legacy.first_method import FirstMethod, fit_first_method
from industrial_sae.pipeline import fit_eustat
from industrial_sae.runs.record import RunRecord, measure_of
from industrial_sae.runs.store.packing import Places
from industrial_sae.runs.views import ACROSS, SIGN, with_factors
from industrial_sae.support.types import Floats
from industrial_sae.survey.arrays import Survey, Units
from industrial_sae.survey.link import Linked
from industrial_sae.survey.names import STRATA
from industrial_sae.survey.predictor import Predictor
from industrial_sae.survey.sizes import SIZE_CLASSES, size_names
from industrial_sae.survey.sums import Sums
from industrial_sae.totals.unit_values import KeptFit, fit_to_keep


class FirstFits:
    """The frozen first method, fitted to a run's own inputs. It gives the same figures for good."""

    def __init__(self, run: RunRecord) -> None:
        encoded = encode(run.inputs, run.settings)
        self._run, self._survey = run, encoded.survey
        self.listed = encode_covariates(
            run.inputs, encoded, run.settings.model_copy(update={"estimator": "standard"})
        )
        self._methods: dict[str, FirstMethod] = {}

    def survey(self, variable: str) -> Survey:
        """Return one variable's survey, with an entry for each row and the run's stored measure."""
        at, measure = self._survey.variables.index(variable), measure_of(self._run, variable)
        return self.listed.by_row(self._survey, at, measure)

    def method(self, variable: str) -> FirstMethod:
        """Fit the first method to one variable's survey.

        Only the last few fits are kept, since each is as long as the directory.
        """
        if (method := self._methods.pop(variable, None)) is None:
            survey = self.survey(variable)
            method = fit_first_method(survey, fit_eustat(survey, self._run.settings).levels)
        self._methods = dict(list(self._methods.items())[-3:]) | {variable: method}
        return method


class EarlierFits:
    """What stands in for the stored fits in a run that kept none."""

    def __init__(self, run: RunRecord) -> None:
        self._run, self.first = run, FirstFits(run)
        listed = self.first.listed
        self.places = Places(listed.sampled, listed.units.selection, np.zeros(0, np.int32))

    def fit(self, variable: str) -> KeptFit:
        """Return the run's own predictions, with today's errors."""
        first = self.first.method(variable)
        survey = first.survey
        estimator = choose_estimator(fit_eustat(survey, self._run.settings))
        today = fit_to_keep(estimator, fit_reference(estimator), 0)
        chosen: Predictor = _recovered(self._run, survey, today.predictor)
        if survey.past:
            chosen = Linked(chosen, first.link_fits[0].link, survey.past.rate)
        return today._replace(predictor=chosen)


@dataclass(frozen=True)
class Recovered(Predictor):
    """A predictor recovered from a run's tables.

    It has a line for each stratum and cell, or else a model across activities.
    """

    intercept: Floats  # [stratum, C]
    slope: Floats  # [stratum, C]
    by_cell: Floats  # [part, stratum, C] 0 where there is a line
    by_size: Floats  # [part, stratum, class]
    for_errors: Predictor

    def predict(self, units: Units) -> Floats:
        values = on_lines(units, self.intercept, self.slope)
        for by_cell, by_size in zip(self.by_cell, self.by_size, strict=True):
            if by_cell.any():
                values += (
                    units.x
                    * by_cell[units.stratum, units.cell]
                    * by_size[units.stratum, units.size]
                )
        return values

    def error_terms(self, units: Units, weight: Floats, sums: Sums) -> Floats:
        return self.for_errors.error_terms(units, weight, sums)


def _recovered(run: RunRecord, survey: Survey, for_errors: Predictor) -> Recovered:
    variable, shape = survey.variables[0], (len(STRATA), survey.layout.cells)
    cells = run.cells.filter(variable=variable).select("subclass", "district", "district_effect")
    cells = pl.DataFrame({"stratum": STRATA}).join(cells, how="cross", maintain_order="left_right")
    cells = cells.join(
        run.fits.filter(variable=variable),
        on=["stratum", "subclass"],
        how="left",
        maintain_order="left",
    )
    has_line = ~pl.col("model").is_in(ACROSS).fill_null(True)
    effect = pl.col("district_effect").fill_null(0) * (pl.col("stratum") == "small")
    lines = cells.select(
        pl.when(has_line).then(pl.col("intercept") + effect).otherwise(0.0),
        pl.when(has_line).then("slope").otherwise(0.0),
    )
    intercept, slope = lines.to_numpy().T.reshape(2, *shape)

    factors = run.factors.filter(variable=variable)
    names = size_names(survey.directory.largest_small, run.settings.traits.coarse_sizes)[
        :SIZE_CLASSES
    ]
    across = cells.with_row_index("at").filter(pl.col("model").is_in(ACROSS))
    by_cell, by_size = np.zeros((2, math.prod(shape))), np.zeros((2, len(STRATA), len(names)))
    rows = with_factors(
        factors, across.select("at", "stratum", "subclass", "district", size=pl.lit(names[0]))
    )
    amount = SIGN * pl.col("rate") * pl.col("u") * pl.col("of_division")
    for at, part in enumerate(("gains", "losses")):
        place, value = rows.filter(part=part).select("at", amount)
        by_cell[at, place] = value
        for stratum, name in enumerate(STRATA):
            of_part = factors.filter(part=part, stratum=name)
            size, allowance = (
                dict(of_part.filter(factor=factor).select("level", "value").rows())
                for factor in ("size", "allowance")
            )
            by_size[at, stratum] = [size.get(band, 0) * allowance.get(band, 1) for band in names]
    return Recovered(intercept, slope, by_cell.reshape(2, *shape), by_size, for_errors)
