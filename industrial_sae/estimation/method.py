"""A run's estimation: fit the chosen estimator, total and calibrate, and state the errors."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from industrial_sae.estimation.data.cells import CellSums
from industrial_sae.estimation.data.names import ROUNDING
from industrial_sae.estimation.data.survey import Survey
from industrial_sae.estimation.estimator import Estimator, Predictor
from industrial_sae.estimation.pooled.error import Unbiased
from industrial_sae.estimation.pooled.estimator import Pooled
from industrial_sae.estimation.pooled.model import fit_pooled
from industrial_sae.estimation.previous.fit import Link, fit_link
from industrial_sae.estimation.published.control_totals import SurveyEstimate, survey_estimate
from industrial_sae.estimation.published.steps import Published, fit_published
from industrial_sae.estimation.recommended.estimator import Robust
from industrial_sae.estimation.recommended.reference import Reference, fit_reference
from industrial_sae.estimation.totals.calibration import Calibration, calibrate
from industrial_sae.settings.yearly import Settings
from industrial_sae.support.threads import in_parallel
from industrial_sae.support.types import Floats, Integers


@dataclass(frozen=True)
class Fits:
    """A survey's models, each fitted when it is first asked for."""

    survey: Survey
    settings: Settings

    @cached_property
    def published(self) -> Published:
        return fit_published(self.survey, self.settings)

    @cached_property
    def _unlinked(self) -> Reference:
        return fit_reference(self.published)

    @cached_property
    def links(self) -> list[Link]:
        """[V], or none without a previous period."""
        if not (past := self.survey.past):
            return []
        return [fit_link(self._unlinked, at, past) for at in range(len(self.survey.variables))]

    @cached_property
    def reference(self) -> Reference:
        return replace(self._unlinked, exposed=[each.exposed for each in self.links] or None)

    def carried(self, predictor: Predictor) -> Floats:
        """[V, stratum, C] what the previous period adds to its predictions."""
        if not self.links:
            return np.zeros(predictor.predicted.shape)
        return np.stack(
            [
                link.by_cell(partial(predictor.predict, at), self.survey.layout.cells)
                for at, link in enumerate(self.links)
            ]
        )

    @cached_property
    def expected(self) -> Floats:
        """[V, C] the reference's prediction."""
        return (self.reference.predicted + self.carried(self.reference)).sum(axis=1)

    @cached_property
    def chosen(self) -> Estimator:
        if self.settings.estimator == "robust":
            return Robust(self.published, self.reference)
        if self.settings.estimator == "pooled":
            model = fit_pooled(self.survey, self.published.tree)
            return Pooled(self.published, Unbiased(self.published, model), model)
        return self.published


@dataclass(frozen=True)
class Totals:
    estimator: Estimator
    survey: Survey
    cells: CellSums
    predicted: Floats  # [V, C] both strata
    carried: Floats  # [V, stratum, C] the previous period's part of that
    own: SurveyEstimate
    calibration: Calibration | None
    balancing: Floats  # [V, C] what identities add

    @property
    def shift(self) -> Floats:
        """[V, C] what calibration and identities add to each cell."""
        return self.balancing + (self.calibration.shift if self.calibration else 0)

    @property
    def by_cell(self) -> Floats:
        return self.cells.kept + self.predicted + self.shift


def estimate_totals(fits: Fits) -> Totals:
    survey, cells, carried = fits.survey, fits.published.cells, fits.carried(fits.chosen)
    by_stratum = fits.chosen.predicted + carried
    own = survey_estimate(survey, fits.published.tree, cells, by_stratum)
    predicted = by_stratum.sum(axis=1)
    totals = Totals(
        fits.chosen, survey, cells, predicted, carried, own, None, np.zeros(predicted.shape)
    )
    return calibrated(totals, fits.settings.calibration)


def calibrated(totals: Totals, rule: str, own_controls: Floats | None = None) -> Totals:
    if rule == "none":
        return replace(totals, calibration=None)
    controls = totals.own.controls if own_controls is None else own_controls
    return replace(
        totals, calibration=calibrate(totals.survey, totals.cells, totals.predicted, controls, rule)
    )


@dataclass(frozen=True)
class RowEstimates:
    """[V, row] for the survey's domains."""

    model_total: Floats
    model_mse: Floats
    total: Floats
    rmse: Floats
    robust_rmse: Floats
    lower: Floats
    upper: Floats
    reference_total: Floats
    reference_rmse: Floats
    reference_lower: Floats
    reference_upper: Floats


def row_estimates(fits: Fits, predicted: Floats, shift: Floats, mse: Floats) -> RowEstimates:
    """From the cells' predictions, what calibration adds to them, and the model's own error."""
    cells, expected = fits.published.cells, fits.expected
    # Differences are taken by cell, since those of large totals cancel.
    gap = cells.kept - cells.observed + predicted + shift - expected
    by_cell = cells.kept + predicted, shift, gap, cells.observed, expected
    by_row = in_parallel(fits.survey.layout.domains.add_up, by_cell, fits.survey.is_large)
    model_total, row_shift, gap, observed, expected = by_row
    total = model_total + row_shift
    reference = observed + expected
    reference_mse = fits.reference.mse()
    if fits.settings.calibration == "given":  # gains and losses that a control of 0 makes cancel
        total[np.abs(total) < ROUNDING * np.abs(model_total)] = 0
    lowest, highest = reference + fits.reference.bounds
    lower, upper = interval(total, observed, lowest, highest, fits.survey.sign[:, None])
    return RowEstimates(
        model_total=model_total,
        model_mse=mse,
        total=total,
        rmse=np.sqrt(mse + row_shift**2),
        robust_rmse=np.sqrt(reference_mse + gap**2),
        lower=lower,
        upper=upper,
        reference_total=reference,
        reference_rmse=np.sqrt(reference_mse),
        reference_lower=lowest,
        reference_upper=highest,
    )


def interval(
    total: Floats, observed: Floats, lowest: Floats, highest: Floats, sign: Integers
) -> tuple[Floats, Floats]:
    """What was observed is certain, and the interval always holds the figure beside it."""
    return (
        np.minimum(np.where(sign > 0, np.maximum(lowest, observed), lowest), total),
        np.maximum(np.where(sign < 0, np.minimum(highest, observed), highest), total),
    )
