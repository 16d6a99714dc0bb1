"""The cleaned inputs, which a run keeps."""

from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import polars as pl

from industrial_sae.inputs.survey.directory import directory_rows
from industrial_sae.inputs.survey.status import ENTERPRISE


class StoredTable(NamedTuple):
    """A stored table is a file in a run's folder, from which what is unchanged can be copied."""

    frame: pl.DataFrame
    path: Path
    sha256: str


@dataclass(frozen=True)
class Inputs:
    """The cleaned inputs are all that a run needs, once the original files have gone."""

    directory: pl.DataFrame
    sample: pl.DataFrame
    sectors: pl.DataFrame
    controls: pl.DataFrame | None
    notes: pl.DataFrame  # what reading them changed or left aside
    sources: dict[str, dict[str, str | None]]  # by table: its name, SHA-256 and form
    covariates: pl.DataFrame | None = None  # with the directory's rows
    previous: pl.DataFrame | None = None  # what was taken from that run: see auxiliary/previous.py
    known: pl.DataFrame | None = None
    labels: pl.DataFrame | None = None
    language: pl.DataFrame | None = None  # the entries of an office's own language file
    register: pl.DataFrame | None = None  # its key and covariates, as they were read
    # Where any enterprise answered as a whole: the two kinds of row, from which the sample is made.
    by_establishment: pl.DataFrame | None = None
    by_enterprise: pl.DataFrame | None = None
    correspondence: pl.DataFrame | None = None  # pairs of old and new activity codes
    # The run's files that these came with, so that what is unchanged need not be encoded again.
    stored: dict[str, "StoredTable"] = field(default_factory=dict, compare=False, repr=False)

    def clone(self) -> "Inputs":
        """Return the same tables, cheaply, out of reach of any change to these in place."""
        tables = {field.name: getattr(self, field.name) for field in fields(self)}
        frames = {name: table for name, table in tables.items() if isinstance(table, pl.DataFrame)}
        clones: dict[str, Any] = {name: frame.clone() for name, frame in frames.items()}
        return replace(self, **clones)

    @property
    def establishment_rows(self) -> pl.DataFrame:
        """The sample without what comes from enterprises' answers."""
        return self.sample if self.by_establishment is None else self.by_establishment

    def answers_behind(self, variable: str) -> pl.DataFrame:
        """Return the ``answer`` behind each sampled value, and any ``enterprise`` that gave it."""
        sample, wholes = self.sample, self.by_enterprise
        if wholes is None or variable not in wholes:
            return sample.select(enterprise=pl.lit(None, pl.String), answer=variable)
        is_own = pl.col("id").is_in(self.establishment_rows.drop_nulls(variable)["id"].implode())
        whole = pl.col(ENTERPRISE).replace_strict(wholes["id"], wholes[variable], default=None)
        whole = pl.when(~is_own, pl.col(variable).is_not_null()).then(whole)
        return sample.select(
            enterprise=pl.when(whole.is_not_null()).then(ENTERPRISE),
            answer=pl.coalesce(whole, variable),
        )

    @cached_property
    def sample_covariates(self) -> pl.DataFrame | None:
        """The covariates of the sampled units, in the sample's order."""
        if self.covariates is None:
            return None
        return self.covariates[directory_rows(self.directory, self.sample["id"])]
