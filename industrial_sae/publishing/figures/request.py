"""What one call of publish asks for, and what it gives for each period."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import polars as pl

from industrial_sae.confidentiality.deadline import Deadline
from industrial_sae.confidentiality.enterprises import Enterprises
from industrial_sae.confidentiality.key import Key
from industrial_sae.publishing.released.folders import Released
from industrial_sae.publishing.tables.table import TableAxes
from industrial_sae.reading.reader import Reader
from industrial_sae.runs.record import RunRecord, RunSource
from industrial_sae.settings.publishing import PublishSettings

GIVEN_AWAY = dict.fromkeys(("variable", "cell", "why", "enterprises"), pl.String)


class Request(NamedTuple):
    """The settings of a publication, with the releases and runs that it must respect."""

    settings: PublishSettings
    released: Sequence[Released]  # of any period
    at_hand: Sequence[RunSource]  # runs that may lie behind those
    groups: Reader | None
    key: Key | None  # under noise
    secret: bytes | None  # of the key, under either protection
    deadline: Deadline
    knows_all: bool = False  # ``released`` is every release that there has been
    later: RunRecord | None = None  # for an earlier period: the run that it stands beside


@dataclass(frozen=True)
class Protected:
    """One period's protected table, with the office's account of it. Only ``rows`` may be shown."""

    run: RunRecord  # under noise, the one made from the moved data; never with a revision's blur
    table: TableAxes
    rows: pl.DataFrame  # keys and SHOWN, for the variables, directory employment and the ratios
    hidden: pl.DataFrame  # each hidden cell, and why
    unrounded: pl.DataFrame  # the keys, total and observed sum of the rows that are shown
    enterprises: Enterprises
    given_away: pl.DataFrame = field(default_factory=lambda: pl.DataFrame(schema=GIVEN_AWAY))
    linked: Sequence[list[str]] = ()  # variables that hide the same cells
    # By variable of an identity: how many cells it hides, and how many it would on its own.
    identity_cost: Sequence[tuple[str, int, int]] = ()
    after: Sequence[str | None] = ()  # the other runs of the period that have been published
    unlike: Sequence[str] = ()  # folders with other figures, from runs that are not at hand
    blur: str | None = None  # a check on the secret, if a revision moved any firm
    bare: Sequence[str] = ()  # enterprises whose correction is too large for the blur to cover
    moved_controls: int = 0  # revised controls that took their firms' blur
    distances: pl.DataFrame | None = None  # by variable and district: the blur over the total
    is_recoded: bool = False  # the firms that another classification's table would show are blurred
    is_superseded: bool = False  # a later run of the period has been published
