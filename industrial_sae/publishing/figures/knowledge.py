"""What there is to protect in a run, and what is public already."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import product

import numpy as np
import polars as pl

from industrial_sae.estimation.data.names import ALL
from industrial_sae.inputs.formulas.finding import find_identities, undeclared
from industrial_sae.inputs.formulas.parsing import EMPLOYMENT, identity_signs
from industrial_sae.publishing.confidentiality.attacker import Problem, way_of
from industrial_sae.publishing.confidentiality.contributions import (
    Contributions,
    Owned,
    contributions_of,
)
from industrial_sae.publishing.confidentiality.enterprises import find_enterprises
from industrial_sae.publishing.confidentiality.grid import lay_out
from industrial_sae.publishing.confidentiality.identities import ways_to_change
from industrial_sae.publishing.figures.already_public import Released, sectors_of
from industrial_sae.runs.fitted import FittedRun
from industrial_sae.runs.record import RunRecord, by_sector, sign_of
from industrial_sae.runs.views import ROBUST_COLUMNS
from industrial_sae.settings.publishing import PublishSettings
from industrial_sae.support.types import Flags, Floats


class Knowledge:
    """Variables go by their position; directory employment comes after the run's own."""

    def __init__(
        self, run: RunRecord, settings: PublishSettings, released: Sequence[Released]
    ) -> None:
        self._run, self._settings, self._names = run, settings, [*run.variables, EMPLOYMENT]
        self.same_period = [each for each in released if each.is_of(run.settings.period)]
        self._earlier = [each for each in released if each not in self.same_period]
        groupings = {run.calibrate_by: run.inputs.sectors[run.calibrate_by].to_list()}
        groupings |= {each.grouping: sectors_of(each, run) for each in self.same_period}
        with ThreadPoolExecutor(1) as pool:
            finding = pool.submit(find_enterprises, run, settings)
            self._fitted = FittedRun(run)
        self.enterprises, layout = finding.result(), self._fitted.layout
        self.grid = grid = lay_out(layout, groupings)
        self.published = grid.of_level(run.calibrate_by) | grid.of_level(ALL)
        declared = identity_signs(run.settings.identities, run.variables)
        found = undeclared(declared, find_identities(run.inputs.sample, run.variables))
        self.identities = np.vstack([declared, found])

        order = self.enterprises.order
        inner = grid.atom_of_subclass[layout.cell_subclass] * grid.shape[1] + layout.cell_district
        owner = self.enterprises.owner[order]
        self._units = Owned(
            inner[self._fitted.units.cell[order]], owner, self.enterprises.waived[owner]
        )

    def problems(self, group: list[int]) -> list[Problem]:
        """Variables that hide the same cells share their sensitive ones, and all that is public."""
        grid, settings = self.grid, self._settings
        values = self._fitted.calibrated([self._names[at] for at in group])
        found = {at: self._contributions(at, values) for at in group}
        sensitive = np.any([each.dominated | each.few for each in found.values()], axis=0)
        shown, _ = self._released(self.same_period, group)
        is_open = (found[group[0]].ranking.enterprises > 0) & ~shown
        if settings.controls_public and self._names[group[0]] != EMPLOYMENT:
            is_open &= grid.is_district | ~self.published
        tied = [
            at for at in group if at < self.identities.shape[1] and self.identities[:, at].any()
        ]
        problems = []
        for at, own in found.items():
            changes = ways_to_change(self.identities, at, tied) if at in tied else [{at: 1.0}]
            # The freest first.
            changes.sort(key=lambda way: sum(abs(found[each].sign) for each in way))
            ways = [
                way_of(grid, [(found[each], rate) for each, rate in way.items()]) for way in changes
            ]
            problems.append(
                Problem(grid, self._units, own, ways, is_open, sensitive, settings.p_percent)
            )
        return problems

    def always_hidden(self, group: list[int]) -> Flags:
        """What this release does not hold, and what one of the period has hidden."""
        shown, hidden = self._released(self.same_period, group)
        return (~self.published | hidden) & ~shown

    def hidden_earlier(self, group: list[int]) -> Flags:
        return self._released(self._earlier, group)[1]

    def rows(self, name: str) -> pl.DataFrame:
        """The run's estimates for every cell of the grid; empty where it has none."""
        keys, rows = self.grid.keys, rows_to_publish(self._run, name)
        return keys.join(rows, on=keys.columns, how="left", maintain_order="left")

    def _released(self, releases: list[Released], group: list[int]) -> Flags:
        """[2, cell] shown, and hidden, by any of them for any of these variables."""
        found = np.zeros((2, self.grid.size), np.bool_)
        for each, at in product(releases, group):
            rows = each.of_variable(self._names[at], self.grid)
            shown = rows["total"].is_not_null().to_numpy()
            found |= [shown, rows["listed"].to_numpy() & ~shown]
        return found

    def _contributions(self, at: int, calibrated: dict[str, Floats]) -> Contributions:
        name, order = self._names[at], self.enterprises.order
        if name == EMPLOYMENT:
            values, sign = self._run.inputs.directory[EMPLOYMENT].to_numpy(), 1
        else:
            values, sign = calibrated[name], sign_of(self._run, name)
        return contributions_of(self.grid, self._units, values[order], sign, self._settings)


def rows_to_publish(run: RunRecord, name: str) -> pl.DataFrame:
    """One variable's estimates, or the directory's employment in their form."""
    rows = by_sector(run).filter(
        variable=run.variables[0] if name == EMPLOYMENT else name,
    )
    if name != EMPLOYMENT:
        return rows
    none = dict.fromkeys(("rmse", *ROBUST_COLUMNS), pl.lit(None, pl.Float64))
    return rows.with_columns(
        variable=pl.lit(name), total=EMPLOYMENT, model_total=EMPLOYMENT, **none
    )
