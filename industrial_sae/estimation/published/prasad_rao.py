"""The Prasad-Rao terms g1 to g4 of every total.

The units that one fit predicts within one activity form a *block*. With R_d units and
employment X_d in district d:

    a  = sum_d ((R_d, X_d) - R_d gamma_d (1, xbar_d))
    g1 = sum_d R_d^2 (1 - gamma_d) sv           g2 = a' Phi a
    g3 = sum_d R_d^2 c_d h / (c_d sv + se)^3    g4 = se sum_d X_d

Blocks are independent, so their terms add.
"""

import numpy as np

from industrial_sae.estimation.cells import CellSums
from industrial_sae.estimation.domains import DISTRICT, PROVINCE, REGION, Domains
from industrial_sae.estimation.published.fallback import Levels
from industrial_sae.estimation.published.groups import Groups, Records
from industrial_sae.estimation.published.models import Models
from industrial_sae.estimation.survey import Layout
from industrial_sae.support.compiled import kernel
from industrial_sae.support.types import Flags, Floats, Integers

TERMS = ("g1", "g2", "g3", "g4")


def error_terms(
    layout: Layout,
    domains: Domains,
    cells: CellSums,
    levels: Levels,
    groups: Groups,
    models: Models,
    fit_of: Integers,
    projective: bool,
    independent: bool,
    only: Flags | None = None,
) -> Floats:
    """The terms as [term, V, row], of all targets or ``only`` some."""
    terms = np.zeros((len(TERMS), len(cells.units), len(domains)))
    districts = len(layout.districts)
    targets = np.arange(len(fit_of)) if only is None else np.flatnonzero(only)
    for level, grouping in enumerate(domains.activity_levels.values()):
        activity = levels.subclass if independent else grouping.of_subclass[levels.subclass]
        order, block_start = blocks(fit_of[targets], activity[targets])
        _add_terms(
            targets[order], block_start, levels.variable, levels.stratum, levels.subclass, fit_of,
            layout.cell_start, layout.cell_district, layout.district_province,
            domains.row_of_cell[level], cells.units, cells.x, models.fits, models.sums.slot,
            groups.slot_start, groups.slot_district, projective, independent,
            np.zeros((4, districts)), np.zeros((2, len(layout.provinces))),
            np.zeros((2, districts), np.int64), terms,
        )  # fmt: skip
    return terms


def mean_squared_error(terms: Floats) -> Floats:
    g1, g2, g3, g4 = terms
    return g1 + g2 + 2 * g3 + g4


def blocks(fit_of: Integers, activity: Integers) -> tuple[Integers, Integers]:
    """The targets ordered by block, and where each block starts."""
    order = np.lexsort((activity, fit_of))
    changes = (np.diff(fit_of[order], prepend=-1) != 0) | (
        np.diff(activity[order], prepend=-1) != 0
    )
    return order, np.append(np.flatnonzero(changes), len(order))


@kernel
def _add_terms(
    order: Integers, block_start: Integers, variables: Integers, strata: Integers,
    subclasses: Integers, fit_of: Integers, cell_start: Integers, cell_district: Integers,
    district_province: Integers, row_of_cell: Integers, units: Floats, x: Floats, fits: Records,
    slots: Records, slot_start: Integers, slot_district: Integers, projective: bool,
    independent: bool, by_district: Floats, by_province: Floats, places: Integers, terms: Floats,
) -> None:  # fmt: skip
    block_units, block_x, c, x_mean = by_district[0], by_district[1], by_district[2], by_district[3]
    province_a0, province_a1 = by_province[0], by_province[1]
    # One cell of each district in the block stands for it: they all belong to the same rows.
    members, province_cell = places[0], places[1]
    for block in range(len(block_start) - 1):
        leader = order[block_start[block]]
        variable, stratum, fit = variables[leader], strata[leader], fits[fit_of[leader]]
        sv, se, group = fit["sv"], fit["se"], fit_of[leader] // 2
        found = 0
        for target in order[block_start[block] : block_start[block + 1]]:
            for cell in range(cell_start[subclasses[target]], cell_start[subclasses[target] + 1]):
                if units[variable, stratum, cell] > 0:
                    district = cell_district[cell]
                    if block_units[district] == 0:
                        members[found], c[district] = cell, 0
                        found += 1
                    block_units[district] += units[variable, stratum, cell]
                    block_x[district] += x[variable, stratum, cell]
        if sv > 0:
            for slot in range(slot_start[group], slot_start[group + 1]):
                c[slot_district[slot]] = slots[slot]["c"]
                x_mean[slot_district[slot]] = slots[slot]["x_mean"]

        for cell in members[:found]:
            district = cell_district[cell]
            count, g1, g3 = block_units[district], 0.0, 0.0
            a0, a1 = count, block_x[district] - count * fit["centre"]
            if sv > 0:
                scale = c[district] * sv + se
                a0 = count * se / scale
                a1 -= count * c[district] * sv / scale * (x_mean[district] - fit["centre"])
                g1 = count * a0 * sv
                g3 = count**2 * c[district] * fit["h"] / scale**3
            g4 = 0.0 if projective and stratum == 0 else se * block_x[district]
            for area_level in range(3):
                row = row_of_cell[area_level, cell]
                terms[0, variable, row] += g1
                terms[2, variable, row] += g3
                terms[3, variable, row] += g4
            g2 = a0**2 * fit["var_level"] + a1**2 * fit["var_slope"]
            terms[1, variable, row_of_cell[DISTRICT, cell]] += g2
            province = district_province[district]
            province_a0[province] += a0
            province_a1[province] += a1
            province_cell[province] = cell
            block_units[district] = block_x[district] = 0

        region_a0 = region_a1 = region_g2 = 0.0
        for province in range(len(province_a0)):
            a0, a1 = province_a0[province], province_a1[province]
            if a0 != 0 or a1 != 0:
                g2 = a0**2 * fit["var_level"] + a1**2 * fit["var_slope"]
                terms[1, variable, row_of_cell[PROVINCE, province_cell[province]]] += g2
                region_a0, region_a1, region_g2 = region_a0 + a0, region_a1 + a1, region_g2 + g2
                province_a0[province] = province_a1[province] = 0
        if not independent:
            region_g2 = region_a0**2 * fit["var_level"] + region_a1**2 * fit["var_slope"]
        terms[1, variable, row_of_cell[REGION, members[0]]] += region_g2
