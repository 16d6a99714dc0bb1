"""Find which enterprise owns each establishment."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from industrial_sae.confidentiality.contributions import Owned
from industrial_sae.errors import Fault, InputError, counted, listed
from industrial_sae.inputs.survey.owners import UNREAD_OWNER
from industrial_sae.reading.values.keys import firm_keys, without_check_digits
from industrial_sae.reading.values.spelling import fold
from industrial_sae.runs.record import RunRecord
from industrial_sae.settings.publishing import PublishSettings
from industrial_sae.support.types import Flags, Integers

# As keys: letters and digits alone, in lower case, without leading zeros.
PLACEHOLDER = (
    r"^(?:|[a-z]?0{5,}[a-z]?|[a-z]?9{5,}[a-z]?|x{3,}|unknown|missing|blank|empty|notavailable"
    r"|notknown|noenterprise|desconocid[oa]|noconsta|nodisponible|sin(?:nif|cif|dato|datos|empresa))$"
)
# An enterprise this far ahead of the rest may be a placeholder that we do not know.
FEWEST, SHARE, LEAD = 10, 0.25, 3


@dataclass(frozen=True)
class Enterprises:
    """The enterprises that own the directory's rows, and their waivers."""

    owner: Integers  # [establishment]
    by_owner: Integers  # the establishments, in that order
    is_open: Flags  # [establishment]
    waived: Flags  # [enterprise]
    keys: pl.Series  # [establishment] its owner, in a form that lasts over the years
    account: str  # how many there are, and from where

    @cached_property
    def order(self) -> Integers:
        """The open establishments, sorted by owner."""
        return self.by_owner[self.is_open[self.by_owner]]

    def owned(self, atom_of_unit: Integers) -> Owned:
        """Return the open establishments by owner, with their atoms in some grid."""
        owner = self.owner[self.order]
        return Owned(atom_of_unit[self.order], owner, self.waived[owner])

    def names(self, directory: pl.DataFrame, owners: Integers) -> list[str]:
        """Name enterprises as the office knows them: by their own id, or an establishment's."""
        first = self.by_owner[np.searchsorted(self.owner[self.by_owner], owners)]
        rows, keys = directory[first], self.keys[first]
        named = rows.get_column("enterprise", default=rows["id"])
        return rows["id"].zip_with(keys.str.starts_with("=") | named.is_null(), named).to_list()


def find_enterprises(run: RunRecord, settings: PublishSettings) -> Enterprises:
    """Group the establishments by owner. One with no named owner is its own enterprise."""
    directory, sample = run.inputs.directory, run.inputs.sample
    _require_no_unread_owner(run, settings)
    on_its_own = "=" + directory["id"]  # no enterprise's key has this sign
    if "enterprise" in directory:
        named, blanks = _named(directory["enterprise"], settings)
        # A head office may leave the column blank while its branches give its id.
        lacking = named.is_null().arg_true()
        as_owner = firm_keys(directory["id"].gather(lacking))
        is_named = as_owner.is_in(named.drop_nulls().implode())
        keys = named.scatter(lacking, as_owner.zip_with(is_named, on_its_own.gather(lacking)))
        source = f"from the directory's column 'enterprise'{blanks}"
        source += f". The {len(lacking):,} that name none count as their own" * bool(len(lacking))
    else:
        keys, source = on_its_own, "since the directory has no column 'enterprise'"

    hashes = keys.hash().to_numpy()
    order = np.argsort(hashes)
    owner = np.empty(len(order), np.int64)
    owner[order] = np.cumsum(np.diff(hashes[order], prepend=hashes[order[0]]) != 0)
    sizes = np.bincount(owner)
    if "enterprise" in directory:
        _require_no_placeholder(directory["enterprise"], owner, sizes, settings)

    is_open = np.ones(len(owner), np.bool_)
    if "closed" in sample and (closed := sample["id"].filter(sample["closed"])).len():
        is_open = ~directory["id"].is_in(closed.implode()).to_numpy()
    count = int(np.count_nonzero(np.bincount(owner, is_open)))
    waived = _waived(directory, owner, settings)
    account = (
        f"{counted(count, 'enterprise')} for {counted(int(is_open.sum()), 'open establishment')},"
        f" {source}."
    )
    account += f" The largest has {sizes.max():,}." * int(sizes.max() > 1)
    account += f" Waivers: {waived.sum():,}." * int(waived.any())
    return Enterprises(owner, order, is_open, waived, keys, account)


def _named(column: pl.Series, settings: PublishSettings) -> tuple[pl.Series, str]:
    """Return the enterprises' keys, null for a placeholder, and a phrase that names those."""
    keys = without_check_digits(firm_keys(column))
    unknown = keys.str.contains(PLACEHOLDER).fill_null(False)
    # A lone 0 or two may be the first of a numbering.
    if (zero := (column == "0").fill_null(False)).sum() < FEWEST:
        unknown &= ~zero
    if settings.placeholders:
        unknown |= keys.is_in(firm_keys(pl.Series(settings.placeholders)).implode()).fill_null(
            False
        )
    if not unknown.any():
        return keys, ""
    quoted = [f"'{name}'" for name in column.filter(unknown).unique().sort()]
    return keys.set(unknown, None), f", with {listed(quoted)} taken as blank"


def _require_no_placeholder(
    column: pl.Series, owner: Integers, sizes: Integers, settings: PublishSettings
) -> None:
    second, first = np.partition(np.append(sizes, 0), -2)[-2:]
    if first >= max(FEWEST, SHARE * len(owner), LEAD * second) and not settings.placeholders:
        name = column.filter(owner == sizes.argmax()).drop_nulls()[0]
        problem = f"'{name}' owns {first:,} of {len(owner):,} establishments, like a placeholder"
        remedy = (
            f"If it is one, give --placeholder {name}. If it is a real one, --placeholder none."
        )
        raise InputError(Fault("directory", problem, remedy, "enterprise"))


def _require_no_unread_owner(run: RunRecord, settings: PublishSettings) -> None:
    faults = [
        Fault(
            str(source["name"]),
            "seems to name the enterprise, but was not read as that, so one firm's establishments"
            " would pass for several firms",
            (
                f"Run again with --column enterprise={header}."
                if role == "directory"
                else "Give the directory a column 'enterprise', and run again."
            )
            + f" If it is no owner, publish with --not-owner {header}.",
            header,
        )
        for role, source in run.inputs.sources.items()
        for header in (source.get(UNREAD_OWNER) or "").splitlines()
        if fold(header) not in map(fold, settings.not_owners)
    ]
    if faults:
        raise InputError(*faults)


def _waived(directory: pl.DataFrame, owner: Integers, settings: PublishSettings) -> Flags:
    """Mark the enterprises that have waived their protection.

    A waiver gives a firm away, so it must name exactly one.
    """
    waived, faults = np.zeros(owner.max() + 1, np.bool_), []
    names = directory["id"]
    if settings.waivers and "enterprise" in directory:
        names = directory["enterprise"].fill_null(names)
    keys = firm_keys(names) if settings.waivers else names
    asked = firm_keys(pl.Series(settings.waivers, dtype=pl.String))
    for name, key in zip(settings.waivers, asked, strict=True):
        rows = names == name
        owners = np.unique(owner[(rows if rows.any() else keys == key).to_numpy()])
        if len(owners) == 1:
            waived[owners] = True
        else:
            problem = f"'{name}' names {counted(len(owners), 'enterprise')} of the directory"
            remedy = "Give the value of 'enterprise', or the id of an establishment that has none."
            faults.append(Fault("waivers", problem, remedy))
    if faults:
        raise InputError(*faults)
    return waived
