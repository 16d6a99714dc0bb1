"""The published figures that a sample is planned for, as sums of sectors by district."""

import numpy as np
import polars as pl

from industrial_sae.errors import Fault, InputError, suggest
from industrial_sae.estimation.data.layout import Layout
from industrial_sae.inputs.encode import encode_layout
from industrial_sae.inputs.read import calibration_grouping
from industrial_sae.planning.frame import Frame
from industrial_sae.reading.values.keys import match_name
from industrial_sae.runs.making.tables import domain_keys
from industrial_sae.settings.base import LARGEST
from industrial_sae.support.types import Floats

# How much each level's mean CV counts. A cell is a sector in any area.
LEVELS = {"district": 0.4, "province": 0.1, "region": 0.4, "cell": 0.1}


class PublishedFigures:
    """The sectors and all activities, by district, province and region."""

    def __init__(self, frame: Frame) -> None:
        inputs, name = frame.inputs, calibration_grouping(frame.inputs.sectors, frame.settings)
        layout, cell = encode_layout(inputs.directory, inputs.sectors.select("nace", name))
        sectors, districts = layout.groupings[name], len(layout.districts)
        keys, of_cell = np.unique(
            sectors.of_subclass[layout.cell_subclass] * districts + layout.cell_district,
            return_inverse=True,
        )
        # A layout in which the sectors take the subclasses' place.
        areas = layout.districts, layout.provinces, layout.district_province
        coarse = Layout(sectors.labels, *areas, {}, *np.divmod(keys, districts))
        self.cell, self.sums = of_cell[cell], coarse.domains.sums
        self.keys = pl.DataFrame(domain_keys(coarse)).with_columns(
            pl.col("activity_level").replace("subclass", name)
        )
        self.level = np.where(coarse.domains.activity_level == 0, 3, coarse.domains.area_level)
        self.division, self.district = (
            layout.division[layout.cell_subclass][cell],
            layout.cell_district[cell],
        )

    def add_up(self, by_unit: Floats) -> Floats:
        """[V, figure]"""
        return self.sums.add_up(np.stack([np.bincount(self.cell, each) for each in by_unit]))


def weights(priorities: dict[str, float], variables: list[str]) -> Floats:
    """[V, level]"""
    known = [*LEVELS, *variables]
    factors = dict.fromkeys(known, 1.0)
    for name, factor in priorities.items():
        if not (own := match_name(name, known)):
            raise InputError(
                Fault("priorities", f"'{name}' is no level or variable", suggest(name, known))
            )
        factors[own] = factor
    weight = np.outer(
        [factors[name] for name in variables], [factors[name] * own for name, own in LEVELS.items()]
    )
    if not weight.any():
        raise InputError(Fault("priorities", "leave nothing to plan for", "Give one above 0."))
    return weight if weight.max() >= 1 / LARGEST else weight / weight.max()
