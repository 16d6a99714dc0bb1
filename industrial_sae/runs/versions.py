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
from industrial_sae.inputs.survey.groupings import NO_GROUP, grouping_columns
from industrial_sae.inputs.survey.status import ENTERPRISE, SHARED_FOR, unit_status
from industrial_sae.reading.values.keys import match_names
from industrial_sae.runs.record import RunRecord, RunSource
from industrial_sae.runs.store.folder import MANIFEST, opened, read_manifest

PLACE = {"nace": pl.String, "province": pl.String, "district": pl.String, "employment": pl.Float64}
BLOCK = ["variable", "sector", "province"]
FACTORS = dict.fromkeys(BLOCK, pl.String) | {"factor": pl.Float64}
FOR_VERSIONS = ("estimates", "calibration")


Controls = dict[tuple[str, ...], float]  # by variable, sector and province


class Version(NamedTuple):
    """Another run of the same period, as far as it differs from this one."""

    units: pl.DataFrame  # its rows for the establishments that differ; blank where it lacked one
    factors: pl.DataFrame  # its calibration's
    controls: Controls  # those that it was given, as far as they are known
    classification: str | None


def place_of(run: RunRecord) -> dict[str, Any]:
    """Return the columns that say where an establishment counts, the run's groupings included."""
    return PLACE | dict.fromkeys(grouping_columns(run.inputs.directory), pl.String)


def given_controls(run: RunRecord) -> Controls:
    """Return the controls that the run was given."""
    rows = run.calibration.filter(source="given").select(*BLOCK, "control").rows()
    return {row[:3]: row[3] for row in rows}


def version_of(other: RunRecord, run: RunRecord) -> Version:
    """Return the establishments in which ``other`` differs from the run, and its calibration."""
    variables, ids = run.variables, [pl.Series("id", [], pl.String)]
    pairs = [[_answers(version, variables, as_wholes=True) for version in (other, run)]]
    if other.inputs.directory is not run.inputs.directory:
        pairs.append([places_in(version.inputs.directory, run) for version in (other, run)])
    for then, now in pairs:
        if then["id"].equals(now["id"]):  # so most rows are soon seen to be the same
            differs = reduce(or_, map(pl.Series.ne_missing, then, now))
            then, now = then.filter(differs), now.filter(differs)
        both = pl.concat([then, now])
        ids.append(both.filter(both.is_unique())["id"])
    units, factors = unit_rows(other, pl.concat(ids), run), other.calibration[list(FACTORS)]
    return Version(units, factors, given_controls(other), other.settings.classification)


def unit_rows(run: RunRecord, ids: pl.Series, today: RunRecord) -> pl.DataFrame:
    """Return these establishments' places, marks and values, in the columns that ``today`` has."""
    units = ids.unique().sort().to_frame()
    places = places_in(run.inputs.directory.filter(pl.col("id").is_in(ids.implode())), today)
    for rows in (places, _answers(run, today.variables)):
        units = units.join(rows, on="id", how="left", maintain_order="left")
    return units


def places_in(directory: pl.DataFrame, run: RunRecord) -> pl.DataFrame:
    """Return each row's id and place. A grouping that only the run has is taken from there."""
    place = place_of(run)
    if lacking := [name for name in place if name not in directory]:
        today = run.inputs.directory.select("id", *lacking)
        directory = directory.join(today, on="id", how="left", maintain_order="left")
    blanks = (pl.col(name).fill_null(NO_GROUP) for name in place if name not in PLACE)
    return directory.select("id", *place).cast(pl.Schema(place)).with_columns(blanks)


def _answers(run: RunRecord, variables: list[str], as_wholes: bool = False) -> pl.DataFrame:
    """Return the sample's marks and values under these names, without the rows that say nothing.

    Shares move with every fit. ``as_wholes`` puts their enterprise's sum in their place.
    """
    sample, status = run.inputs.sample, unit_status(run.inputs.sample, run.settings)

    def values(spelling: str | None) -> pl.Expr:
        if spelling is None:
            return pl.lit(None, pl.Float64)
        if not (as_wholes and SHARED_FOR + spelling in sample):
            return pl.col(spelling)
        whole = pl.sum(spelling).over(ENTERPRISE).round_sig_figs(10)
        return pl.when(pl.col(SHARED_FOR + spelling).is_null()).then(spelling).otherwise(whole)

    spellings = zip(variables, match_names(variables, run.variables), strict=True)
    marks = {"closed": status.closed, "atypical": (status.atypical & ~status.closed).any(axis=0)}
    rows = sample.select(
        "id", *pl.DataFrame(marks), **{name: values(spelling) for name, spelling in spellings}
    )
    return rows.filter(pl.any_horizontal("closed", pl.col(variables).is_not_null()))


def history_entry(parent: RunRecord, run: RunRecord) -> dict[str, Any]:
    """Return what the run's history keeps of its parent: the rows and figures that differ."""
    units, factors, controls, _ = version_of(parent, run)
    factors, now = factors.join(run.calibration, on=list(FACTORS), how="anti"), given_controls(run)
    return {
        "units": units.to_dict(as_series=False),
        "factors": factors.rows(),
        "controls": [
            [*key, controls.get(key)]
            for key in sorted(now | controls)
            if now.get(key) != controls.get(key)
        ],
    }


def find_version(run: RunRecord, run_id: str, at_hand: Sequence[RunSource]) -> Version | None:
    """Find the version with that id, in the run's history or else among the runs ``at_hand``."""
    history = run.provenance["history"]
    parents = [step["parent"] for step in history]
    steps = history[parents.index(run_id) :] if run_id in parents else []
    if not steps or not all("before" in step for step in steps):
        other = find_run(run, run_id, at_hand)
        return version_of(opened(other, FOR_VERSIONS), run) if other else None
    schema = {"id": pl.String, **place_of(run)} | dict.fromkeys(("closed", "atypical"), pl.Boolean)
    schema |= dict.fromkeys(run.variables, pl.Float64)
    units, controls = [], given_controls(run)
    for step in steps:
        rows = step["before"]["units"]
        units.append(pl.DataFrame({"atypical": [None] * len(rows["id"])} | rows, schema))
    for step in reversed(steps):
        if "controls" in step and "controls" not in step["before"]:  # as format 4 has it
            controls = {}
        controls |= {tuple(row[:3]): row[3] for row in step["before"].get("controls", ())}
    factors = [pl.DataFrame(step["before"]["factors"], FACTORS, orient="row") for step in steps]
    factors.append(run.calibration.select(list(FACTORS)))
    return Version(
        pl.concat(units).unique("id", keep="first", maintain_order=True),
        pl.concat(factors).unique(BLOCK, keep="first"),
        controls,
        run.settings.classification,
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
