"""Present a checked sample to the models: its variables, each unit's status, and its design."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import starmap

import numpy as np
import polars as pl

from industrial_sae.inputs.survey import directory as directory_table
from industrial_sae.reading.values.spelling import factorize
from industrial_sae.settings.yearly import Settings
from industrial_sae.support.types import Flags, Floats, Integers
from industrial_sae.survey.assigned import Assigned, Shares
from industrial_sae.survey.design import STRATUM, Design, SamplingFrame, design_of
from industrial_sae.survey.sizes import Classes

CONFIRMED = "confirmed"
FLAGS = ("closed", "atypical", CONFIRMED)
CONFIRMED_FOR = ":confirmed "  # and a variable: what a list of calls brought back
ATYPICAL_FOR = "atypical_"
IMPUTED_FOR = ":imputed "  # and a variable: the value is the office's own figure
SHARED_FOR = ":shared "  # and a variable: the fields of Shares, where the value is one
OUT_OF_SCOPE = ":out of scope"  # such a unit is marked closed too
ENTERPRISE = ":enterprise"  # the name of one that was asked as a whole
CERTAIN = ":certain"  # that enterprise is large, so its small establishments stand for no others
MARKS_FOR = (ATYPICAL_FOR, CONFIRMED_FOR, IMPUTED_FOR, SHARED_FOR)
SHARE_FIELDS = Shares._fields[3:]
RESERVED = (*directory_table.COLUMNS, "weight", *FLAGS)
OF_UNIT = (*RESERVED, OUT_OF_SCOPE, ENTERPRISE, CERTAIN)
ORDER = ("nace", "district", "id")


def variables_of(sample: pl.DataFrame) -> list[str]:
    """Return the variables of a checked sample."""
    return [n for n in sample.columns if n not in OF_UNIT and not n.startswith(MARKS_FOR)]


def shared_column(count: int, unit: Integers, shares: Mapping[str, Floats]) -> pl.Series:
    """Return the column that says how these of ``count`` units came by their shares."""
    rows = pl.DataFrame({name: shares.get(name, np.zeros(len(unit))) for name in SHARE_FIELDS})
    position = pl.repeat(None, count, dtype=pl.UInt32, eager=True)
    return rows.to_struct().gather(position.scatter(unit, np.arange(len(unit))))


def times(sample: pl.DataFrame, variables: list[str], factor: pl.Series) -> pl.DataFrame:
    """Multiply each unit's values of these variables by its factor, and a share's errors too."""
    amounts = [pl.field(name) * factor for name in ("by_model", "deviation", "of_rate", "of_area")]
    shared = [SHARED_FOR + name for name in variables if SHARED_FOR + name in sample]
    return sample.with_columns(
        *(sample[name] * factor for name in variables),
        *(pl.col(name).struct.with_fields(amounts) for name in shared),
    )


def shares_of(sample: pl.DataFrame, variable: str, among: Flags | None = None) -> Shares | None:
    """Return the variable's shares of enterprises' answers, or None if it has none."""
    if SHARED_FOR + variable not in sample:
        return None
    column = sample[SHARED_FOR + variable]
    unit = np.flatnonzero(column.is_not_null().to_numpy() & (True if among is None else among))
    if not len(unit):
        return None
    enterprise = sample[ENTERPRISE].gather(unit).rank("dense").to_numpy().astype(np.int64) - 1
    fields = (field.to_numpy() for field in column.gather(unit).struct.unnest())
    return Shares(unit, enterprise, sample[variable].gather(unit).to_numpy(), *fields)


SOURCES = ("answered", "shared", "imputed", "predicted")  # of an establishment's value


@dataclass(frozen=True)
class Status:
    """The status says what each sampled unit reported, and whether it is closed or atypical."""

    reported: Floats  # [V, n] as in the sample, NaN where blank
    closed: Flags  # [n]
    marked: Flags  # [V, n] marked atypical, with or without a value
    assigned: tuple[Assigned | None, ...]  # [V]

    @property
    def values(self) -> Floats:
        """The reported values, [V, n], with zeros for a closed unit."""
        return np.where(self.closed, 0.0, self.reported)

    @property
    def atypical(self) -> Flags:
        """Whether each unit is closed, or is marked atypical and has a value, [V, n]."""
        return self.closed | (self.marked & ~np.isnan(self.reported))

    @property
    def set_aside(self) -> Flags:
        """Whether each value stays in the totals but is no member of a subclass's fit, [V, n]."""
        set_aside = self.atypical
        for row, assigned in zip(set_aside, self.assigned, strict=True):
            if assigned:
                row |= assigned.imputed | assigned.is_minor
        return set_aside

    @property
    def for_fits(self) -> Floats:
        """The values as the fits take them, so that no key of the user's moves a fit, [V, n]."""
        values = self.values
        for row, assigned in zip(values, self.assigned, strict=True):
            if assigned and assigned.shares:
                row[assigned.shares.unit] = assigned.shares.by_model
        return values

    def sources(self, variable: int) -> pl.Series:
        """Say whether each value was answered, shared or imputed; blank where there is none."""
        source = np.where(np.isnan(self.reported[variable]) & ~self.closed, 3, 0)
        if assigned := self.assigned[variable]:
            source += assigned.marks * (1 + assigned.imputed)
        return pl.Series("source", [*SOURCES[:3], None]).gather(source)


def unit_status(sample: pl.DataFrame, settings: Settings) -> Status:
    """Read the status off a cleaned sample."""
    variables = variables_of(sample)

    def flag(name: str) -> Flags:
        return sample[name].to_numpy() if name in sample else np.zeros(len(sample), np.bool_)

    marked = np.stack([flag("atypical") | flag(ATYPICAL_FOR + name) for name in variables])
    for override in settings.override:
        if override.atypical:
            rows = slice(None) if override.variable is None else variables.index(override.variable)
            marked[rows] |= sample["id"].is_in(override.atypical).to_numpy()
    reported, closed = np.stack([sample[name].to_numpy() for name in variables]), flag("closed")

    def assigned(at: int, name: str) -> Assigned | None:
        if IMPUTED_FOR + name not in sample and SHARED_FOR + name not in sample:
            return None
        imputed = flag(IMPUTED_FOR + name) & ~closed & ~np.isnan(reported[at])
        shares, is_minor = shares_of(sample, name, ~imputed), np.zeros(len(sample), np.bool_)
        if shares:  # an answer is atypical as a whole
            marked[at, shares.unit] = shares.of_enterprise(1.0 * marked[at, shares.unit]) > 0
            size = sample["employment"].to_numpy()[shares.unit]
            is_large = size >= settings.take_all_from
            is_minor[shares.unit] = ~shares.largest(size, is_large) & ~marked[at, shares.unit]
        return Assigned(imputed, shares, is_minor) if shares or imputed.any() else None

    return Status(reported, closed, marked, tuple(starmap(assigned, enumerate(variables))))


def model_employment(employment: Floats, settings: Settings) -> Floats:
    """Return employment as the models use it, with a stand-in for zero."""
    return np.where(employment == 0, settings.zero_employment, employment)


def largest_small(employment: Floats, settings: Settings) -> float:
    """Return the employment that the size classes are laid out from."""
    largest_small = np.max(employment, where=employment < settings.take_all_from, initial=0)
    return float(largest_small or settings.zero_employment)


NO_STRATUM = "(blank)"


def sampling_frame(
    directory: pl.DataFrame, settings: Settings
) -> tuple[SamplingFrame, dict[str, list[str]]]:
    """Return the directory as the design sees it, with the names of each grouping's groups."""
    nace = factorize(directory["nace"])
    groupings = {
        "division": nace.renamed([code[:2] for code in nace.names]),
        "district": factorize(directory["district"]),
    }
    if STRATUM in directory and directory[STRATUM].count():  # a blank column says nothing
        groupings = {STRATUM: factorize(directory[STRATUM].fill_null(NO_STRATUM))} | groupings
    employment = directory["employment"].to_numpy()
    frame = SamplingFrame(
        employment,
        employment >= settings.take_all_from,
        largest_small(employment, settings),
        {name: labels.index for name, labels in groupings.items()},
    )
    return frame, {name: labels.names for name, labels in groupings.items()}


def read_design(
    directory: pl.DataFrame, sample: pl.DataFrame, sampled: Integers, settings: Settings
) -> tuple[Design, Classes]:
    """Return the design, and how each row of the directory was selected.

    ``sampled`` has the directory's row of each sampled unit.
    """
    given = sample["weight"].to_numpy() if "weight" in sample else None
    answered = np.any([~np.isnan(sample[name].to_numpy()) for name in variables_of(sample)], axis=0)
    closed = sample["closed"].to_numpy() if "closed" in sample else np.zeros(len(sample), np.bool_)
    frame = sampling_frame(directory, settings)[0]
    if ENTERPRISE not in sample:
        return design_of(frame, sampled, given, answered, closed)
    design, selection = design_of(
        frame, sampled, given, answered, closed, sample[CERTAIN].to_numpy()
    )
    firm = sample[ENTERPRISE].rank("dense").cast(pl.Int64) + len(sample)
    cluster = firm.fill_null(pl.int_range(len(sample), eager=True)).to_numpy()
    return replace(design, cluster=cluster), selection
