"""How the district totals would move with each of a few units marked atypical.

Only the unit's own fits, control and sector are worked out again, so the cost does not grow with
the survey. That leaves out weak links.
"""

import numpy as np

from industrial_sae.estimation.data.names import SMALL
from industrial_sae.estimation.published.steps import Published
from industrial_sae.estimation.totals.cell_totals import Totals
from industrial_sae.support.arrays import divide, share_gap, sum_by
from industrial_sae.support.types import Floats, Integers


def forecast_moves(totals: Totals, variable: int, units: Integers) -> Floats:
    """The move of each district's final total, with each of these units out of the fits. [unit,
    D]"""
    survey, settings = totals.survey, totals.estimator.published.settings
    layout, sample = survey.layout, survey.sample
    if not len(units):
        return np.zeros((0, len(layout.districts)))
    small, large, beyond = totals.estimator.moves_without(variable, units)
    predicted, kept = small + large, np.zeros_like(small)
    if settings.prediction == "projective":
        home = np.arange(len(units)), survey.sample_district[units]
        kept[home] = sample.values[variable, units] * ~sample.large[units]
    if totals.calibration is None:
        return predicted + kept + beyond

    calibration, province = totals.calibration, layout.district_province
    sectors, provinces = survey.controls.shape[1:]
    sector = survey.sectors.of_subclass[survey.sample_subclass[units]]
    pair = survey.sectors.of_subclass[layout.cell_subclass] * len(province) + layout.cell_district

    def in_sector(by_cell: Floats) -> Floats:
        return sum_by(pair, by_cell, sectors * len(province)).reshape(sectors, -1)[sector]

    gap = np.zeros((sectors, provinces))
    gap[calibration.sector, calibration.province] = (
        calibration.control[variable] - calibration.model_total[variable]
    )
    control = _control_moves(totals.estimator.published, variable, units)
    control += sum_by(province, large, provinces)
    left = in_sector(totals.cells.x[variable].sum(axis=0))
    unobserved = in_sector(survey.directory.units.sum(axis=0) - totals.cells.sampled[variable])
    control *= sum_by(province, unobserved, provinces) > 0
    control *= np.isnan(survey.controls[variable, sector])
    change = predicted + kept
    new_gap = gap[sector] + control - sum_by(province, change, provinces)

    if settings.calibration == "given":
        new_gap *= ~np.isnan(survey.controls[variable, sector])
    if settings.calibration in ("unobserved", "given"):
        size, resized = in_sector(totals.predicted[variable]), predicted
    else:
        size, resized = in_sector(totals.predicted[variable] + totals.cells.kept[variable]), change
    before = share_gap(gap[sector], province, size, left)
    return change + share_gap(new_gap, province, size + resized, left) - before + beyond


def _control_moves(fits: Published, variable: int, units: Integers) -> Floats:
    """[unit, P] the change in the survey's own estimate of the small units."""
    survey = fits.survey
    layout, sample, provinces = survey.layout, survey.sample, len(survey.layout.provinces)
    subclass, columns = survey.sample_subclass[units], len(layout.subclasses) * provinces
    of_cell = layout.cell_subclass * provinces + layout.cell_province
    of_unit, small = of_cell[sample.cell], ~sample.large
    valid = sample.valid[variable] & small
    weight = valid if sample.weight is None else valid * np.nan_to_num(sample.weight)
    y = np.where(valid, sample.values[variable], 0)
    in_province = (np.arange(provinces) == of_unit[units, None] % provinces) & small[units, None]

    def weighted(all_x: Floats, sum_y: Floats, sum_x: Floats) -> Floats:
        """The two sums of the survey's rate, over the provinces."""
        if sample.weight is None:
            sum_y, sum_x = divide(all_x, sum_x) * sum_y, all_x * (sum_x > 0)
        return np.stack([sum_y, sum_x]).sum(axis=-1)

    set_aside = sample.x * (sample.atypical[variable] & small)
    by_unit = np.stack([set_aside, weight * y, weight * sample.x])
    sums = sum_by(of_unit, by_unit, columns)
    sums[0] = sum_by(of_cell, survey.directory.x[SMALL], columns) - sums[0]
    sums, by_unit[0] = sums.reshape(3, -1, provinces), sample.x
    left = sums[:, subclass] - in_province * by_unit[:, units, None]
    left *= np.abs(left) > 1e-12 * np.abs(sums[:, subclass])

    # The rate of each code above the unit, which the subclasses without a valid unit borrow.
    tree, counts = fits.tree, fits.levels.counts[variable, SMALL].astype(np.float64)
    chain, source, by_subclass = tree.chain[subclass], tree.first_with(counts, 1), weighted(*sums)
    above = tree.sum_nodes(by_subclass)[:, chain]
    old = divide(*above)
    new = divide(*(above + (weighted(*left) - by_subclass[:, subclass])[..., None]))
    remains = np.maximum.accumulate(counts[chain] > 1, axis=1)
    new = np.where(remains, new, new[np.arange(len(units)), remains.argmax(axis=1), None])
    at_rate = sum_by(source, sums[0].T, len(tree.codes))[:, chain]
    distinct = np.diff(chain, axis=1, prepend=-1) != 0
    moves = (at_rate * (new - old) * distinct).sum(axis=-1).T * small[units, None]
    return moves + in_province * (y[units] - sample.x[units] * new[:, 0])[:, None]
