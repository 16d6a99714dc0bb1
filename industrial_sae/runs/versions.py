"""How another version of a period's run differs from this one: in which firms, and which factors.

A recompute records that in its history, so that a revision can be protected without the old run.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import reduce
from operator import or_
from pathlib import Path
from typing import Any, NamedTuple

import polars as pl

from industrial_sae.errors import InputError
from industrial_sae.reading.values.keys import match_names
from industrial_sae.runs.record import RunRecord, RunSource
from industrial_sae.runs.store.folder import MANIFEST, opened, read_manifest

PLACE = {"nace": pl.String, "province": pl.String, "district": pl.String, "employment": pl.Float64}
BLOCK = ["variable", "sector", "province"]
FACTORS = dict.fromkeys(BLOCK, pl.String) | {"factor": pl.Float64}
FOR_VERSIONS = ("estimates", "calibration")


class Version(NamedTuple):
    """Another run of the same period, as far as it differs from this one."""

    units: pl.DataFrame  # its rows for the establishments that differ; blank where it lacked one
    factors: pl.DataFrame  # its calibration's
    sector_of: dict[str, str]  # each subclass's sector in that calibration


def version_of(other: RunRecord, run: RunRecord) -> Version:
    """Return the establishments in which ``other`` differs from the run, and its factors."""
    ids = []
    for name, columns in (("directory", list(PLACE)), ("sample", ["closed", *run.variables])):
        then, now = (getattr(version.inputs, name) for version in (other, run))
        if then is not now:
            then, now = (_rows(table, run.variables)[["id", *columns]] for table in (then, now))
            if then["id"].equals(now["id"]):  # so most rows are soon seen to be the same
                differs = reduce(or_, map(pl.Series.ne_missing, then, now))
                then, now = then.filter(differs), now.filter(differs)
            both = pl.concat([then, now])
            if name == "sample":  # a row of blanks says no more than no row
                both = both.filter(pl.any_horizontal("closed", pl.col(run.variables).is_not_null()))
            ids.append(both.filter(both.is_unique())["id"])
    units = pl.concat([pl.Series("id", [], pl.String), *ids]).unique().sort().to_frame()
    for name, columns in (("directory", list(PLACE)), ("sample", ["closed", *run.variables])):
        rows = getattr(other.inputs, name).filter(pl.col("id").is_in(units["id"].implode()))
        units = units.join(
            _rows(rows, run.variables).select("id", *columns),
            on="id",
            how="left",
            maintain_order="left",
        )
    return Version(units, other.calibration.select(list(FACTORS)), _sector_of(other))


def _rows(table: pl.DataFrame, variables: list[str]) -> pl.DataFrame:
    """Return the table with every column that is compared, under the run's names."""
    spellings = match_names(variables, table.columns)
    values = {
        name: pl.lit(table[spelling]) if spelling else pl.lit(None, pl.Float64)
        for name, spelling in zip(variables, spellings, strict=True)
    }
    closed = pl.col("closed") if "closed" in table else pl.lit(False)
    return table.cast(pl.Schema(PLACE)).with_columns(closed=closed).with_columns(**values)


def _sector_of(run: RunRecord) -> dict[str, str]:
    return dict(run.inputs.sectors.select("nace", run.calibrate_by).rows())


def history_entry(parent: RunRecord, run: RunRecord) -> dict[str, Any]:
    """Return what the run's history keeps of its parent: the rows and factors that differ."""
    units, factors, _ = version_of(parent, run)
    factors = factors.join(run.calibration, on=list(FACTORS), how="anti")
    return {"units": units.to_dict(as_series=False), "factors": factors.rows()}


def find_version(run: RunRecord, run_id: str, at_hand: Sequence[RunSource]) -> Version | None:
    """Find the version with that id, in the run's history or else among the runs ``at_hand``."""
    history = run.provenance["history"]
    parents = [step["parent"] for step in history]
    steps = history[parents.index(run_id) :] if run_id in parents else []
    if not steps or not all("before" in step for step in steps):
        other = find_run(run, run_id, at_hand)
        return version_of(opened(other, FOR_VERSIONS), run) if other else None
    schema = {"id": pl.String, **PLACE, "closed": pl.Boolean} | dict.fromkeys(
        run.variables, pl.Float64
    )
    units = pl.concat(pl.DataFrame(step["before"]["units"], schema) for step in steps)
    factors = [pl.DataFrame(step["before"]["factors"], FACTORS, orient="row") for step in steps]
    factors.append(run.calibration.select(list(FACTORS)))
    return Version(
        units.unique("id", keep="first", maintain_order=True),
        pl.concat(factors).unique(BLOCK, keep="first"),
        _sector_of(run),
    )


def find_run(run: RunRecord, run_id: str, at_hand: Sequence[RunSource]) -> RunSource | None:
    """Find the run with that id, among those ``at_hand``, this one's parents and its neighbours."""
    beside = (
        sorted(path.parent for path in run.folder.resolve().parent.glob(f"*/{MANIFEST}"))
        if run.folder
        else []
    )
    return next(
        (
            other
            for other_id, other in identified([*at_hand, *parent_folders(run), *beside])
            if other_id == run_id
        ),
        None,
    )


def parent_folders(run: RunRecord) -> list[Path]:
    """List the folders that the run's parents were in when it was recomputed from them."""
    return [
        Path(step["parent_folder"])
        for step in run.provenance["history"]
        if step.get("parent_folder")
    ]


def identified(runs: Sequence[RunSource]) -> Iterator[tuple[str, RunSource]]:
    """Yield each run with its id. A folder that no longer holds a run is passed over."""
    for run in runs:
        with suppress(InputError):
            yield (
                (run.provenance if isinstance(run, RunRecord) else read_manifest(Path(run)))["id"],
                run,
            )
