"""A period's releases, the runs behind them, and the establishments in which those differ."""

import hashlib
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
import polars as pl

from industrial_sae.inputs.survey.directory import directory_rows
from industrial_sae.inputs.survey.status import ENTERPRISE
from industrial_sae.publishing.released.folders import Released
from industrial_sae.runs.record import RunRecord, RunSource
from industrial_sae.runs.store.folder import opened
from industrial_sae.runs.versions import (
    Version,
    find_version,
    identified,
    parent_folders,
    place_of,
    unit_rows,
)


def run_behind(released: Released, run: RunRecord, at_hand: Sequence[RunSource]) -> str | None:
    """Return the id of the run that was published, or None if it cannot be told.

    A folder that records no id is known by its figures.
    """
    if released.origin.run:
        return released.origin.run
    keys, shown = released.axes.keys, released.table.drop_nulls("total")
    for run_id, other in identified([run, *at_hand, *parent_folders(run)[::-1]]):
        both = shown.join(
            opened(other, ["estimates"]).estimates.select(*keys, now="total"), on=keys
        )
        if len(both) and np.allclose(both["total"], both["now"], rtol=1e-9, atol=0):
            return run_id
    return None


class Versions:
    """The releases of a run's period, and the other runs that were published before it."""

    def __init__(
        self, run: RunRecord, released: Sequence[Released], at_hand: Sequence[RunSource]
    ) -> None:
        self.run, own = run, run.provenance["id"]
        self.released = [release for release in released if release.is_of(run.settings.period)]
        behind = {release: run_behind(release, run, at_hand) for release in self.released}
        # A release that came after this run's has been protected against it already.
        self.has_later = any(own in release.origin.after for release in self.released)
        before = [release for release in self.released if own not in release.origin.after]
        before.sort(key=lambda release: len(release.origin.after))
        ids = (other for release in before for other in (*release.origin.after, behind[release]))
        self.ids = [other for other in dict.fromkeys(ids) if other != own]
        found = ((other, other and find_version(run, other, at_hand)) for other in self.ids)
        self._found = {other: version for other, version in found if version}
        # This run's own releases stand in for the earlier ones, if those are not named.
        self.earlier = [release for release in before if behind[release] != own] or before
        self.unknown = [r for r in before if behind[r] != own and behind[r] not in self._found]

    @property
    def found(self) -> list[Version]:
        """Those of the earlier runs that could be found, in the order of their releases."""
        return list(self._found.values())

    @cached_property
    def states(self) -> list[pl.DataFrame]:
        """Each version's rows for every establishment that differs in any; this run's come last.

        The place of one that did not exist is blank.
        """
        ids = [version.units["id"] for version in self.found]
        now = unit_rows(self.run, pl.concat([pl.Series("id", [], pl.String), *ids]), self.run)
        states = [
            now.update(self._on_todays_codes(version, now), on="id", include_nulls=True)
            for version in self.found
        ]
        return [*states, now]

    def _on_todays_codes(self, version: Version, now: pl.DataFrame) -> pl.DataFrame:
        """Replace the activity codes that this run lacks, or that mean something else in it.

        Under another classification, only a change of division is a change.
        """
        known, units = self.run.inputs.sectors["nace"].to_list(), version.units
        is_other = version.classification != self.run.settings.classification
        is_other &= None not in (version.classification, self.run.settings.classification)

        def nearest(code: str) -> str:
            prefixes = (code[:length] for length in range(2 if is_other else len(code), -1, -1))
            return next(other for prefix in prefixes for other in known if other.startswith(prefix))

        codes = {code: nearest(code) for code in units["nace"].drop_nulls().unique()}
        today = units.select("id").join(now, on="id", how="left", maintain_order="left")["nace"]
        is_same = (today.str.head(2) == units["nace"].str.head(2)) & is_other
        return units.with_columns(
            today.zip_with(is_same.fill_null(False), units["nace"].replace(codes))
        )

    @cached_property
    def former(self) -> pl.DataFrame:
        """Each place that an establishment has had and has no more, with its ``:row`` or -1."""
        *earlier, now = (
            state.select("id", *place_of(self.run)).drop_nulls() for state in self.states
        )
        rows = pl.concat([now.clear(), *earlier]).unique(maintain_order=True)
        return with_rows(
            rows.join(now, on=now.columns, how="anti", maintain_order="left"), self.run
        )

    def secrets(self) -> Iterator[bytes]:
        """Yield digests of confidential answers, of which the first is the first version's.

        Each is of one variable, so that a later run with other variables finds the same one.
        """
        sample, variables = self.run.inputs.sample, self.run.variables
        owners = sample.select("id", owner=pl.coalesce(pl.col(f"^{ENTERPRISE}$"), "id"))
        for state in self.states:
            rows = pl.concat(
                [sample.join(state, on="id", how="anti")["id", *variables], state["id", *variables]]
            )
            rows = rows.join(owners, on="id", how="left").with_columns(pl.coalesce("owner", "id"))
            columns = []
            for name in variables:  # shares move with each fit, but their sums do not
                sums = rows.drop_nulls(name).group_by("owner").agg(pl.sum(name).round_sig_figs(9))
                columns.append(sums[name].sort() + 0.0)
            for column in sorted(columns, key=lambda column: -column.n_unique()):
                yield hashlib.sha256(column.to_numpy().astype("<f8").tobytes()).digest()


def with_rows(rows: pl.DataFrame, run: RunRecord) -> pl.DataFrame:
    """Add each id's ``:row`` in the run's directory, or -1."""
    return rows.with_columns(**{":row": directory_rows(run.inputs.directory, rows["id"])})
