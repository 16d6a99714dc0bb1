"""Lay the answers for whole enterprises over their establishments.

Here they are shared by employment, which is enough to check and screen them. runs/sharing.py then
shares them by the model.
"""

from collections.abc import Mapping

import numpy as np
import polars as pl

from industrial_sae.display.text import figure
from industrial_sae.errors import Fault, counted
from industrial_sae.inputs.formulas.completing import completed
from industrial_sae.inputs.formulas.parsing import NOISE, identity_signs
from industrial_sae.inputs.survey.directory import REQUIRED
from industrial_sae.inputs.survey.status import (
    CERTAIN,
    ENTERPRISE,
    IMPUTED_FOR,
    ORDER,
    SHARED_FOR,
    model_employment,
    shared_column,
)
from industrial_sae.reading.reader import Reader
from industrial_sae.reading.table import Findings
from industrial_sae.reading.values.keys import TAX_NUMBER, firm_keys, id_keys, matched_rows
from industrial_sae.settings.yearly import Settings
from industrial_sae.support.rounding import rounding_of
from industrial_sae.support.types import Flags, Floats, Integers

WHOLE_EMPLOYMENT = "enterprise_employment"
WHOLE_WEIGHT = "enterprise_weight"  # as a field list gives it, beside each establishment's weight
STAFF = ":employment"  # enterprise_employment, under a name that no variable has


def are_by_enterprise(reader: Reader) -> pl.Series:
    """Mark the sample's rows that name an enterprise and no establishment."""
    if not reader.header("id"):
        reader.require("enterprise" if reader.header("enterprise") else "id")
        return pl.repeat(True, len(reader.table.frame), eager=True)
    reader.require("id")
    if not reader.header("enterprise"):
        return pl.repeat(False, len(reader.table.frame), eager=True)
    return reader.optional_text("id").is_null() & reader.optional_text("enterprise").is_not_null()


def _owner_keys(names: pl.Series) -> pl.Series:
    """Return one key for all spellings of a name. Only a tax number may lose its separators."""
    keys = firm_keys(names)
    return keys.zip_with(keys.str.len_bytes() >= TAX_NUMBER, id_keys(names))


def owners_of(directory: pl.DataFrame) -> pl.DataFrame:
    """Return each establishment's enterprise by ``name`` and ``key``.

    One that names none is its own, unless others name its id: it then ``is_doubtful``.
    """
    named = directory.get_column("enterprise", default=directory["id"])
    names = named.fill_null(directory["id"])
    keys = _owner_keys(names)
    is_doubtful = named.is_null() & keys.is_in(keys.filter(named.is_not_null()).implode())
    return pl.DataFrame({"name": names, "key": keys, "is_doubtful": is_doubtful})


def matched_enterprises(reader: Reader, directory: pl.DataFrame) -> pl.Series:
    """Return the enterprises that these rows name, as the directory spells them."""
    given = reader.ids("enterprise")
    known = owners_of(directory).group_by("key", maintain_order=True).agg(pl.min("name"))
    row = matched_rows(known["key"], _owner_keys(given.fill_null("")), False)[0]
    remedy = "Correct it, or give its establishments this 'enterprise' in the directory."
    reader.fault(
        "enterprise", row.is_null() & given.is_not_null(), "is not in the directory", remedy
    )
    is_twice = row.is_duplicated() & row.is_not_null() & ~given.is_duplicated()
    remedy = "Keep one row for each enterprise."
    reader.fault(
        "enterprise", is_twice, "is another spelling of an enterprise of the sample", remedy
    )
    names = known["name"].gather(row).fill_null(given)
    pairs = pl.DataFrame({"old": given, "new": names}).filter(given != names).rows()
    reader.note_changes("spelling.ids", "enterprise", pairs)
    return names.alias("id")


def laid_over(
    by_establishment: pl.DataFrame,
    by_enterprise: pl.DataFrame,
    directory: pl.DataFrame,
    variables: list[str],
    settings: Settings,
    findings: Findings,
    source: tuple[str, Mapping[str, int]] = ("sample", {}),
) -> pl.DataFrame:
    """Return the sample with a row for every establishment of these enterprises.

    ``by_enterprise`` has each one's name as its ``id``. ``source`` has the name of their file, and
    each one's row in it.
    """
    owners = owners_of(directory)
    keys = _owner_keys(by_enterprise["id"])
    firm = owners["key"].replace_strict(
        keys, np.arange(len(keys)), default=None, return_dtype=pl.Int64
    )
    if (doubtful := owners["is_doubtful"] & firm.is_not_null()).any():
        findings.notes.add("head_office_unnamed", ids=directory["id"].filter(doubtful).to_list())
    plants = directory.select(*REQUIRED, firm.set(doubtful, None).alias(ENTERPRISE)).drop_nulls(
        ENTERPRISE
    )
    own = by_establishment.drop(REQUIRED[1:])
    rows = plants.join(own, on="id", how="left").sort(ORDER)
    blank = pl.lit(None, pl.Float64)
    rows = rows.with_columns(blank.alias(name) for name in variables if name not in rows)
    laying = _Laying(rows, by_enterprise, settings, findings, source)
    rows = laying.with_answers(variables)
    others = by_establishment.join(plants, on="id", how="anti")
    sample = pl.concat([others, rows], how="diagonal").sort(ORDER)
    return sample.with_columns(pl.col(pl.Boolean).fill_null(False))


class _Laying:
    """The establishments of the enterprises that were asked as a whole."""

    def __init__(
        self,
        rows: pl.DataFrame,
        enterprises: pl.DataFrame,
        settings: Settings,
        findings: Findings,
        source: tuple[str, Mapping[str, int]],
    ) -> None:
        self._settings, self._findings, (self._file, self._row_of) = settings, findings, source
        self._enterprises, self._firm = enterprises, rows[ENTERPRISE].to_numpy()
        theirs = enterprises[self._firm]
        marks = [name for name, kind in enterprises.schema.items() if kind == pl.Boolean]
        # What is imputed for an enterprise is so only for the values that come from it.
        marks = [name for name in marks if not name.startswith(IMPUTED_FOR)]
        rows = rows.with_columns(
            (theirs[name] | rows[name].fill_null(False) if name in rows else theirs[name])
            for name in marks
        )
        self._is_open = ~_flags(rows, "closed")
        employment = rows["employment"].to_numpy()
        self._x, inside = model_employment(employment, settings), self._sum(employment)
        whole = enterprises[STAFF].to_numpy() if STAFF in enterprises else inside
        self._refuse(
            self._sum(np.ones(len(rows))) == 0,
            "has no establishment in the directory",
            "Give the directory its establishments.",
        )
        # Employment is counted in different ways, so a person or so is no establishment.
        self._outside = np.where(whole - inside >= 1, whole - inside, 0)
        if (is_short := whole < 0.9 * inside - 1).any():
            findings.notes.add("enterprise_smaller", owners=self._names(is_short))
        is_certain = np.fmax(whole, inside) >= settings.take_all_from
        rows = rows.with_columns(
            theirs["id"].alias(ENTERPRISE), **{CERTAIN: is_certain[self._firm]}
        )
        if "weight" in enterprises:
            own = rows.get_column("weight", default=theirs["weight"])
            by_size = pl.when(CERTAIN).then(1.0)
            rows = rows.with_columns(weight=pl.coalesce(theirs["weight"], by_size, own))
        self._rows = rows

    def _sum(self, values: Floats | Flags) -> Floats:
        return np.bincount(self._firm, values, len(self._enterprises)).astype(np.float64)

    def _names(self, chosen: Flags) -> list[str]:
        return self._enterprises["id"].filter(chosen).to_list()

    def _refuse(
        self, chosen: Flags, problem: str, remedy: str, *amounts: tuple[str, Floats]
    ) -> None:
        def describe(at: int) -> str:
            name = self._enterprises["id"][at]
            place = f"enterprise {name}"
            place = f"row {self._row_of[name]} ({place})" if name in self._row_of else place
            figures = ", ".join(f"{label} {figure(values[at], 12)}" for label, values in amounts)
            return f"{place}: {figures}" if figures else place

        if records := list(map(describe, np.flatnonzero(chosen).tolist())):
            problem = f"an enterprise {problem}, in {counted(len(records), 'row')}"
            self._findings.faults.append(Fault(self._file, problem, remedy, records=records))

    def with_answers(self, variables: list[str]) -> pl.DataFrame:
        """Return the establishments, with their parts of each enterprise's answers."""
        own = self._rows.select(variables).to_numpy().T * np.where(self._is_open, 1, np.nan)
        lacks = np.isnan(own) & self._is_open
        blank = np.full(len(self._enterprises), np.nan)
        given = np.stack(
            [
                self._enterprises[n].to_numpy() if n in self._enterprises else blank
                for n in variables
            ]
        )
        given = np.where(self._sum(self._is_open) > 0, given, np.nan)
        known = np.stack([self._sum(np.nan_to_num(values)) for values in own])
        is_complete = np.stack([self._sum(lacking) == 0 for lacking in lacks]) & (
            self._outside == 0
        )
        answers = self._by_identities(variables, given, np.where(is_complete, known, np.nan))
        columns = []
        for at, name in enumerate(variables):
            rest = self._rest(name, answers[at], known[at], own[at], is_complete[at])
            columns += self._columns(name, rest, lacks[at] & ~np.isnan(rest)[self._firm])
        return self._rows.with_columns(columns)

    def _by_identities(self, variables: list[str], given: Floats, of_plants: Floats) -> Floats:
        """Check the enterprises' answers against the identities, and fill what those determine."""
        if not (texts := self._settings.identities):
            return given
        whole = np.where(np.isnan(given), of_plants, given)
        values, gap, broken = completed(identity_signs(texts, variables), whole)
        remedy = "Correct the figure, or leave one blank so that it is filled."
        for text, of_identity, is_broken in zip(texts, gap, broken, strict=True):
            self._refuse(is_broken, f"breaks '{text}'", remedy, ("off by", np.abs(of_identity)))
        for name, is_filled in zip(variables, np.isnan(whole) & ~np.isnan(values), strict=True):
            if is_filled.any():
                self._findings.notes.add(
                    "enterprise_filled", variable=name, owners=self._names(is_filled)
                )
        return np.where(np.isnan(whole), values, given)

    def _rest(
        self, name: str, answer: Floats, known: Floats, own: Floats, is_complete: Flags
    ) -> Floats:
        """Return what is left of each answer for the establishments that gave no figure."""
        rest, is_answer = answer - known, ~np.isnan(answer)
        if name in self._settings.counts:  # a yes cannot be shared
            is_single = (self._sum(self._is_open) == 1) & (self._outside == 0)
            if (unused := is_answer & ~is_single & ~is_complete).any():
                self._findings.notes.add(
                    "count_not_shared", variable=name, owners=self._names(unused)
                )
            return np.where(is_single & ~is_complete, answer, np.nan)
        figures, count = (
            np.append(answer[is_answer], own[~np.isnan(own)]),
            self._sum(~np.isnan(own)),
        )
        slack = rounding_of(figures) * (count + 1) / 2 * (count > 0) + NOISE * np.abs(known)
        amounts = (name, answer), ("its establishments", known)
        remedy = (
            "Correct a figure, or leave one blank. If it has establishments outside the directory,"
            f" give its {WHOLE_EMPLOYMENT}."
        )
        problem = f"has another {name} than its establishments add up to"
        self._refuse(is_complete & (np.abs(rest) > slack), problem, remedy, *amounts)
        if (figures < 0).any():
            return rest
        is_short = ~is_complete & (rest < -slack)
        if name in self._settings.non_negative:
            problem = f"has less {name} than some of its establishments"
            self._refuse(is_short, problem, "Correct a figure.", *amounts)
        elif is_short.any():
            self._findings.notes.add(
                "enterprise_short", variable=name, owners=self._names(is_short)
            )
        return np.where(is_short, rest, rest.clip(0))

    def _columns(self, name: str, rest: Floats, takes: Flags) -> list[pl.Series]:
        """Return one variable's values and marks, with each ``rest`` shared by employment."""
        if not takes.any():
            return []
        firm: Integers = self._firm[takes]
        whole = (self._sum(self._x * takes) + self._outside)[firm]
        part, outside = self._x[takes] / whole, self._outside[firm] / whole
        values = self._rows[name].clone().scatter(np.flatnonzero(takes), rest[firm] * part)
        columns, mark = [values], IMPUTED_FOR + name
        if mark in self._enterprises:
            theirs = self._enterprises[mark].to_numpy()[self._firm]
            columns.append(pl.Series(mark, np.where(takes, theirs, _flags(self._rows, mark))))
        # The last establishment without a figure has the rest for certain.
        if (is_shared := part < 1).any():
            shares = {
                "by_model": rest[firm] * part,
                "part": part,
                "part_by_model": part,
                "outside": outside,
            }
            shares = {field: figures[is_shared] for field, figures in shares.items()}
            unit = np.flatnonzero(takes)[is_shared]
            columns.append(shared_column(len(takes), unit, shares).alias(SHARED_FOR + name))
        return columns


def _flags(rows: pl.DataFrame, name: str) -> Flags:
    return rows[name].fill_null(False).to_numpy() if name in rows else np.zeros(len(rows), np.bool_)


def largest_establishments(directory: pl.DataFrame, names: pl.Series) -> dict[str, str]:
    """Return the id of the largest establishment of each of these enterprises that has any here."""
    rows = directory.select("id", "employment").hstack(
        owners_of(directory).select("key", "is_doubtful")
    )
    rows = rows.join(pl.DataFrame({"name": names, "key": _owner_keys(names)}), on="key")
    rows = rows.sort("is_doubtful", "employment", "id", descending=[False, True, False])
    return dict(rows.unique("name", keep="first").select("name", "id").rows())
