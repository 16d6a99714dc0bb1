"""Give each figure the digits that its error warrants, and no error that gives a firm away.

An error gets two digits, and its total is rounded to the same place, as the Guide to the Expression
of Uncertainty in Measurement advises. Errors and intervals are rounded outwards.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from industrial_sae.publishing.marks import CONFIDENTIAL, NOISY, NOISY_CAUTION, SHOWN
from industrial_sae.settings.publishing import PublishSettings
from industrial_sae.support.arrays import divide
from industrial_sae.support.types import Flags, Floats
from industrial_sae.survey.names import NORMAL_95

FEWEST_DIGITS, MOST_DIGITS, DIGITS_IF_EXACT = 3, 6, 9
RESIDUE = 1e-9  # of a figure or a step: what is left of sums that cancel


class Exposure(NamedTuple):
    """How far the moves that protect the firms would alter each figure, which must not show."""

    shift: Floats  # what calibration added, which is part of the errors
    error: Floats  # as a share of the model's errors, which go with the predicted part


class _Errors:
    """The errors and the interval of some rows, as they would be after a move."""

    def __init__(self, rows: pl.DataFrame, of_shift: Floats, of_error: Floats) -> None:
        self._total, self._of_shift, self._of_error = rows["total"].to_numpy(), of_shift, of_error
        self._errors = rows["rmse", "robust_rmse"].to_numpy().T
        # Each error holds the distance of the total from the model's, or from the reference's.
        self._gaps = self._total - rows["model_total", "reference_total"].to_numpy().T
        self._centre = self._total - np.nan_to_num(self._gaps[1])
        # The run's own bounds stop at the observed sum, which may be one firm's answer.
        ends = rows["reference_lower", "reference_upper"].to_numpy().T
        self._margins = np.where(
            np.isnan(ends), NORMAL_95 * self._errors[1], np.abs(ends - self._centre)
        )

    def errors(self, way: int | Flags) -> Floats:
        """Return both errors after the move that raises most (1), lowers most (-1), or none (0)."""
        gaps = np.abs(np.nan_to_num(self._gaps))
        of_model = np.maximum(self._errors**2 - gaps**2, 0) * (1 + way * self._of_error) ** 2
        return np.sqrt(of_model + np.maximum(gaps + way * self._of_shift, 0) ** 2)

    def distances(self, way: int | Flags) -> Floats:
        """Return the distance from the total to each end of its interval."""
        margins = self._margins * (1 + way * self._of_error) + way * self._of_shift
        return np.maximum(margins + np.array([[1], [-1]]) * (self._total - self._centre), 0)

    def printed(self, way: int | Flags, place: Floats, coarsely: bool = False) -> Floats:
        """Return both CVs and both bounds, rounded outwards as they would be printed.

        ``coarsely`` keeps a raise from simply being taken off again.
        """
        total, size = self._total, np.abs(self._total)
        cvs, distances = divide(self.errors(way), size, np.nan), self.distances(way)
        if coarsely:
            cvs = _in_steps(cvs, cvs - divide(self.errors(0), size, np.nan))
            distances = _in_steps(distances, distances - self.distances(0))
        of_cv = np.maximum(np.clip(first_place(cvs) - 1, -4, -3), first_place(cvs) - 2)
        lower, upper = (
            to_place(total - distances[0], place, _floor),
            to_place(total + distances[1], place, _ceil),
        )
        return np.stack([*to_place(cvs, of_cv, _ceil), lower, upper])


def rounded(
    rows: pl.DataFrame,
    sign: int,
    exposure: Exposure | None = None,
    step_error: Floats | None = None,
    units: Floats | None = None,
) -> pl.DataFrame:
    """Round the estimates into the columns of SHOWN, with no flag yet.

    ``step_error`` sets the digits where the rows' own errors cannot. With each row's ``units``, it
    is a count: a whole number, and never above those.
    """
    total = rows["total"].to_numpy()
    of_shift, of_error = exposure or np.zeros((2, len(total)))
    of_shift = np.where(of_shift > RESIDUE * np.abs(total), of_shift, 0)
    errors = _Errors(rows, of_shift, of_error)
    error = np.nan_to_num(np.fmax(*errors.errors(1))) if step_error is None else step_error
    place = _place_of(total, error, is_whole=units is not None)
    is_raised: Any = ~np.isclose(
        errors.printed(1, place), errors.printed(-1, place), 1e-12, 0, True
    ).all(axis=0)
    cvs, bounds = np.split(errors.printed(is_raised, place, coarsely=True), 2)
    shown = to_place(total, place)
    # The interval of an exact figure is that figure.
    bounds = np.where(error == 0, shown + 0 * bounds, bounds)
    bounds = np.where((sign * bounds < 0) & (sign * total >= 0), 0.0, bounds)
    if units is not None:
        shown, bounds = np.minimum(shown, units), np.minimum(bounds, units)
    cvs = np.where(shown == 0, np.nan, cvs)
    columns = [shown, *cvs, *bounds, np.where(np.isnan(total), np.nan, to_place(10**place, place))]
    frame = pl.DataFrame(dict(zip(SHOWN, [*columns, is_raised], strict=False)), nan_to_null=True)
    return frame.with_columns(flag=pl.lit(None, pl.String))


def _place_of(total: Floats, error: Floats, is_whole: bool) -> Floats:
    """Return the power of ten to round to."""
    first = first_place(np.fmax(np.abs(total), error))
    coarsest = first - FEWEST_DIGITS + 1
    place = np.where(
        error > 0,
        np.clip(first_place(error) - 1, first - MOST_DIGITS + 1, coarsest),
        first - DIGITS_IF_EXACT + 1,
    )
    place[((total == 0) & (error == 0)) | is_whole] = 0
    return place


def first_place(values: Floats) -> Floats:
    """Return the power of ten of each value's first digit, or 0 for a value that has none."""
    return np.floor(np.log10(np.where(values > 0, values, 1)) + RESIDUE)


def to_place(values: Floats, place: Floats, how: Callable[[Floats], Floats] = np.round) -> Floats:
    """Round to multiples of ``10**place``, with no residue in the last digits or negative zero."""
    up, down = 10 ** np.maximum(place, 0), 10 ** np.maximum(-place, 0)
    return how(values * down / up) * up / down + 0.0


def _ceil(values: Floats) -> Floats:
    return np.ceil(values - RESIDUE * np.maximum(np.abs(values) / 1000, 1))


def _floor(values: Floats) -> Floats:
    return -_ceil(-values)


def _in_steps(values: Floats, raised_by: Floats) -> Floats:
    """Round up, in the widest steps of 1, 2 or 5 that are at most half the raise."""
    power = 10 ** first_place(raised_by / 2)
    step = power * np.select([raised_by >= 10 * power, raised_by >= 4 * power], [5, 2], 1)
    return np.where(raised_by > 0, _ceil(values / step) * step, values)


def flagged(
    rows: pl.DataFrame, hidden: Flags, settings: PublishSettings, noisy: Flags | None = None
) -> pl.DataFrame:
    """Give each row its one flag, and blank everything else in a hidden row."""
    is_wide = pl.col("upper") > pl.col("lower")
    worst = pl.max_horizontal("cv", "robust_cv").fill_null(pl.when(is_wide).then(np.inf))
    is_hidden = pl.lit(pl.Series(hidden))
    is_noisy = pl.lit(False if noisy is None else pl.Series(noisy))
    marks = {
        CONFIDENTIAL: is_hidden,
        "unreliable": (worst > settings.unreliable) | (pl.col("flag") == "unreliable"),
        NOISY_CAUTION: is_noisy & (worst > settings.caution),
        NOISY: is_noisy,
        "caution": worst > settings.caution,
    }
    flag = pl.coalesce(pl.when(applies).then(pl.lit(name)) for name, applies in marks.items())
    return rows.select(
        *(pl.when(~is_hidden).then(name) for name in SHOWN if name != "flag"), flag=flag
    )
