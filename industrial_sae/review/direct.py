"""A run's direct estimates of the districts' totals: the design's weighted sums of the answers."""

import numpy as np
import polars as pl

from industrial_sae.inputs.survey.directory import directory_rows
from industrial_sae.inputs.survey.status import read_design, unit_status
from industrial_sae.reading.values.spelling import factorize
from industrial_sae.runs.record import RunRecord
from industrial_sae.support.types import Flags, Floats
from industrial_sae.survey.design import NO_CHANCE
from industrial_sae.totals.direct import expansion_weights, horvitz_thompson, variance_strata


class DirectEstimator:
    """The Horvitz-Thompson estimator under one run's design."""

    def __init__(self, run: RunRecord) -> None:
        directory, sample = run.inputs.directory, run.inputs.sample
        self.run, rows = run, directory_rows(directory, sample["id"])
        self.design, selection = read_design(directory, sample, rows, run.settings)
        self._status, labels = unit_status(sample, run.settings), factorize(directory["district"])
        self._district, count = labels.index[rows].astype(np.int64), len(labels.names)
        small = directory["employment"].to_numpy() < run.settings.take_all_from
        no_chance = np.bincount(labels.index, selection == NO_CHANCE, count)
        self._districts = pl.DataFrame(
            {
                "district": labels.names,
                "small": np.bincount(labels.index, small, count),
                "is_covered": (no_chance == 0) & (not self.design.uncovered.share),
            }
        )

    def answers(self, variable: str) -> pl.DataFrame:
        """Return each answer's ``id``, ``district``, value ``y``, ``weight`` and ``stratum``."""
        y, serves = self._values(variable)
        return (
            self.run.inputs.sample.select(pl.col("id", "district").cast(pl.String))
            .with_columns(
                y=y,
                weight=expansion_weights(self.design, y, serves),
                stratum=variance_strata(self.design),
                response_group=self.design.response_group,
            )
            .filter(~np.isnan(y))
        )

    def districts(self, variable: str) -> pl.DataFrame:
        """Return each district's ``total`` and its sampling ``variance``.

        ``fixed`` is the part that is not expanded: large and atypical units as reported, and large
        non-respondents as predicted. ``sampled`` counts the other answers, and ``observed`` all.
        There is no total where small units are unobserved and no answer stands for any.
        Unless a district ``is_covered``, its total lacks units that had no chance of selection.
        """
        (y, serves), count = self._values(variable), len(self._districts)

        def by_district(values: Floats | Flags) -> pl.Series:
            return pl.Series(np.bincount(self._district, values, count))

        sums = horvitz_thompson(self.design, y, serves, self._district, count)
        observed, small = ~np.isnan(y), ~self.design.large
        stands_for_others = by_district(expansion_weights(self.design, y, serves) > 1) > 0
        has_total = stands_for_others | (by_district(observed & small) == pl.col("small"))
        cells = self.run.cells.filter(pl.col("large_units") > 0, variable=variable)
        predicted = pl.col("district").replace_strict(
            dict(cells.group_by("district").agg(pl.sum("large_predicted")).rows()),
            default=0.0,
            return_dtype=pl.Float64,
        )
        return self._districts.select(
            "district",
            "is_covered",
            sampled=by_district(serves & small).cast(pl.Int64),
            observed=by_district(observed).cast(pl.Int64),
            total=pl.when(has_total).then(predicted + pl.Series(sums.total)),
            variance=pl.when(has_total).then(pl.Series(sums.variance)),
            fixed=predicted + by_district(np.nan_to_num(y) * ~(serves & small)),
        ).sort("district")

    def _values(self, variable: str) -> tuple[Floats, Flags]:
        """Return the answers, and which of them may stand for others.

        A closed unit is a zero like any other.
        """
        status, row = self._status, self.run.variables.index(variable)
        y = status.values[row]
        serves, assigned = ~np.isnan(y) & ~status.atypical[row], status.assigned[row]
        return y, (serves & ~assigned.imputed if assigned else serves) | status.closed
