"""The parametric bootstrap MSE of every total.

Each fit in use gets its own copy of its group. A replicate draws the copies' values from the
fitted models, and then fits, chooses and predicts by the same steps as the run itself.

Random numbers are a function of the seed, the fit's name and the replicate, so they depend
neither on the threads nor on the other fits. See "Bootstrap" in docs/methods/published.md.
"""

from collections.abc import Iterable
from hashlib import blake2b
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from industrial_sae.display.text import tracked
from industrial_sae.eustat.battese_harter_fuller import fit_battese_harter_fuller
from industrial_sae.eustat.estimator import EustatEstimator
from industrial_sae.eustat.predictive_totals import predictive_totals
from industrial_sae.eustat.ratio_model import fit_ratio_model
from industrial_sae.eustat.subclass_sums import FitGroups, Records, copy_groups, sum_subclasses
from industrial_sae.support.compiled import kernel
from industrial_sae.support.threads import in_parallel
from industrial_sae.support.types import Floats, Integers
from industrial_sae.survey.layout import DISTRICT, PROVINCE, Domains
from industrial_sae.survey.names import SMALL

Keys = NDArray[np.uint64]

# Replicates to a task. Fixed, so that sums are rounded alike on any number of threads.
CHUNK = 25
# The constants of the SplitMix64 generator.
STRIDE = np.uint64(0x9E3779B97F4A7C15)
MIX_1, MIX_2 = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)


class World(NamedTuple):
    """The fitted models, and the parts that they predict."""

    fits: Records
    fit_keys: Keys
    district_keys: Keys
    part_start: Integers  # [fit + 1]
    district: Integers  # [part]
    units: Floats  # [part]
    x: Floats  # [part]


def bootstrap_mse(eustat: EustatEstimator) -> Floats:
    """Simulate the mean squared error of the totals before calibration. [V, row]"""
    survey, settings, layout = eustat.survey, eustat.settings, eustat.survey.layout
    domains, cells, levels, prediction = (
        layout.domains,
        eustat.cells,
        eustat.levels,
        eustat.totals,
    )
    used, leader, of_target = np.unique(prediction.fit, return_index=True, return_inverse=True)
    copies, fits = copy_groups(eustat.groups, used // 2, of_target), eustat.totals.fits[used]
    fit_keys = _keys(
        (
            settings.seed,
            survey.variables[variable],
            stratum,
            eustat.survey.layout.activity_tree.codes[node],
            fit % 2,
        )
        for variable, stratum, node, fit in np.stack(
            [levels.variable, levels.stratum, levels.node, prediction.fit], axis=1
        )[leader].tolist()
    )

    # A part is one stratum of one cell with units to predict; parts are listed by fit.
    fit_of = np.full((*cells.units.shape[:2], len(layout.subclasses)), -1)
    fit_of[levels.variable, levels.stratum, levels.subclass] = of_target
    variable, stratum, cell = np.nonzero(cells.units > 0)
    part_fit = fit_of[variable, stratum, layout.cell_subclass[cell]]
    order = np.argsort(part_fit, kind="stable")
    variable, stratum, cell, part_fit = (a[order] for a in (variable, stratum, cell, part_fit))
    part_start = np.searchsorted(part_fit, np.arange(len(used) + 1))
    units, x = cells.units[variable, stratum, cell], cells.x[variable, stratum, cell]
    keys = _keys(layout.districts)
    world = World(fits, fit_keys, keys, part_start, layout.cell_district[cell], units, x)
    in_predicted = np.ravel_multi_index((variable, stratum, cell), cells.units.shape)
    in_cells = variable * layout.cells + cell

    def by_row(by_part: Floats) -> Floats:
        by_cell = np.asarray(np.bincount(in_cells, by_part, cells.kept.size), np.float64)
        return domains.add_up(by_cell.reshape(cells.kept.shape))

    def squared_errors(first: int) -> Floats:
        squares = np.zeros((len(survey.variables), len(domains)))
        drawn, truth = copies._replace(member_y=copies.member_y.copy()), np.empty(len(units))
        for replicate in range(first, min(first + CHUNK, settings.replicates)):
            _simulate(replicate, world, drawn, truth)
            sums = sum_subclasses(drawn)
            models = fit_battese_harter_fuller(sums, settings.variance), fit_ratio_model(sums)
            again = predictive_totals(survey, settings, cells, levels, drawn, *models)
            squares += by_row(again.predicted.take(in_predicted) - truth) ** 2
        return squares

    chunks = range(0, settings.replicates, CHUNK)
    mse = np.zeros((len(survey.variables), len(domains)))
    for squares in tracked(in_parallel(squared_errors, chunks), "Bootstrap", len(chunks)):
        mse += squares
    mse /= settings.replicates
    if settings.aggregate_error == "independent":
        mse = _add_as_independent(domains, mse)

    # The predicted units' own noise is independent of all else, so its variance is exact.
    noisy = (stratum != SMALL) | (settings.prediction != "projective")
    return mse + by_row(noisy * fits["sigma2_e"][part_fit] * x)


def _keys(names: Iterable[object]) -> Keys:
    digests = (blake2b(ascii(name).encode(), digest_size=8).digest() for name in names)
    return np.array([int.from_bytes(digest, "little") for digest in digests], np.uint64)


def _add_as_independent(domains: Domains, mse: Floats) -> Floats:
    """Keep the MSEs within a subclass and province, and sum them above that."""
    cell_row, province_row = domains.row_of_cell[0, DISTRICT], domains.row_of_cell[0, PROVINCE]
    rows, first_cell = np.unique(province_row, return_index=True)
    once = np.zeros((len(mse), len(cell_row)))
    once[:, first_cell] = mse[:, rows]
    return np.where(
        domains.area_level == DISTRICT, domains.add_up(mse[:, cell_row]), domains.add_up(once)
    )


@kernel
def _mix(state: np.uint64) -> np.uint64:
    state = (state ^ (state >> np.uint64(30))) * MIX_1
    state = (state ^ (state >> np.uint64(27))) * MIX_2
    return state ^ (state >> np.uint64(31))


@kernel
def _normals(state: np.uint64) -> tuple[float, float, np.uint64]:
    """Draw two standard normals by the polar method, and return the generator's next state too."""
    while True:
        a = np.int64(_mix(state + STRIDE)) * 2.0**-63
        state += STRIDE + STRIDE
        b = np.int64(_mix(state)) * 2.0**-63
        radius = a * a + b * b
        if 0 < radius < 1:
            scale = np.sqrt(-2 * np.log(radius) / radius)
            return a * scale, b * scale, state


@kernel
def _simulate(replicate: int, world: World, groups: FitGroups, truth: Floats) -> None:
    """Draw the members' values, and each part's true total less its units' own noise."""
    slot, x, y, keys = groups.member_slot, groups.member_x, groups.member_y, world.district_keys
    for index, fit in enumerate(world.fits):
        stream = state = _mix(world.fit_keys[index] + np.uint64(replicate) * STRIDE)
        first, spare, level = groups.member_start[index], 0.0, 0.0
        for j in range(first, groups.member_start[index + 1]):
            if j == first or slot[j] != slot[j - 1]:
                level = _level(fit, stream, keys[groups.slot_district[slot[j]]])
            if (j - first) % 2:
                noise = spare
            else:
                noise, spare, state = _normals(state)
            y[j] = (
                level
                + fit["slope"] * (x[j] - fit["centre"])
                + noise * np.sqrt(fit["sigma2_e"] * x[j])
            )
        for part in range(world.part_start[index], world.part_start[index + 1]):
            count = world.units[part]
            truth[part] = count * _level(fit, stream, keys[world.district[part]])
            truth[part] += fit["slope"] * (world.x[part] - count * fit["centre"])


@kernel
def _level(fit: np.void, stream: np.uint64, district_key: np.uint64) -> float:
    """Draw the level plus the district's effect, which is the same wherever the fit asks for it."""
    if fit["sigma2_v"] == 0:
        return fit["level"]
    return fit["level"] + np.sqrt(fit["sigma2_v"]) * _normals(_mix(stream ^ district_key))[0]
