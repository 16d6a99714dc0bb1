"""Share an establishment whose new code is unknown among its old code's heirs.

Its shares are the posterior means of a hierarchical Dirichlet model. The correspondence table gives
the prior, the units of its old code refine that, and then those of its size class. Each step
counts the one before as a single unit. It is assumed that those units went as it would have gone.
"""

from collections import Counter, defaultdict
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import polars as pl
from scipy import sparse

from industrial_sae.reading.values.spelling import Labels, factorize
from industrial_sae.support.arrays import numbered
from industrial_sae.support.types import Flags, Floats, Integers

LIKE_SIZES = (10, 50)  # the employment from which a unit is of the next class
LEAST = 1e-3  # a smaller share is left to the other heirs


class Shares(NamedTuple):
    """The establishments whose code is in doubt, with an entry for each heir."""

    row: Integers  # of the directory
    code: Integers  # among the labels that come with these
    share: Floats
    is_usual: Flags  # the likeliest heir, which is where the establishment is listed
    likeness: Integers  # entries of one old code and size class have the same shares
    doubt: Floats  # the variance of those shares, over that of one unit's code

    def effect(self, inside: sparse.csr_array, values: Floats) -> tuple[Floats, Floats]:
        """Return what sharing adds to each row of a table, and its standard error.

        ``inside[row, entry]`` marks the rows that each entry counts in.
        """
        shift = inside @ ((self.share - self.is_usual) * values[self.row])
        _, first, unit = np.unique(self.row, return_index=True, return_inverse=True)
        chance = inside @ sparse.csr_array((self.share, (np.arange(len(unit)), unit)))
        chance.data = np.sqrt((chance.data * (1 - chance.data)).round(12).clip(0))
        load = sparse.csr_array(chance * values[self.row[first]])
        like, count = numbered(self.likeness[first], int(self.likeness.max()) + 1)
        by_like = np.sqrt(self.doubt[first]), (np.arange(len(first)), like)
        shared = load @ sparse.csr_array(by_like, (len(first), count))
        return shift, np.sqrt(load.power(2).sum(axis=1) + shared.power(2).sum(axis=1))


_NONE = np.zeros(0, np.int64)
NO_SHARES = Shares(_NONE, _NONE, np.zeros(0), _NONE > 0, _NONE, np.zeros(0))


class Coded(NamedTuple):
    """Each establishment's code, which is the likeliest one where it is in doubt."""

    labels: list[str]
    of_unit: Integers
    shares: Shares = NO_SHARES

    def grouped(self, group_of: Callable[[str], str]) -> "Coded":
        """Put each code in its group."""
        groups = Labels(self.labels, np.arange(len(self.labels), dtype=np.int32)).renamed(
            list(map(group_of, self.labels))
        )
        index = groups.index.astype(np.int64)
        shares = self.shares._replace(code=index[self.shares.code])
        return Coded(groups.names, index[self.of_unit], shares)


def completed(
    old: pl.Series, new: pl.Series, employment: pl.Series, prior: Callable[[str], dict[str, float]]
) -> Coded:
    """Give the units with a blank ``new`` code their heirs, by what those with one did.

    ``prior`` gives an ``old`` code's heirs and their weights, before any unit is seen.
    """
    size = np.searchsorted(LIKE_SIZES, employment.to_numpy(), "right")
    units = pl.DataFrame({"old": old.cast(pl.String), "size": size, "new": new.cast(pl.String)})
    unknown = units.with_row_index("row").filter(pl.col("new").is_null()).drop("new")
    seen = defaultdict[tuple[str, int | None], Counter[str]](Counter)
    known = units.drop_nulls().join(unknown, on="old", how="semi").group_by(pl.all()).len()
    for code, band, heir, count in known.sort(pl.all()).rows():
        seen[code, band][heir] += count
        seen[code, None][heir] += count
    entries = []
    for like, (code, band) in enumerate(unknown["old", "size"].unique().sort(pl.all()).rows()):
        shares, own = prior(code), seen[code, band]
        for counts in (seen[code, None] - own, own):
            whole = sum(shares.values())
            shares = {h: shares.get(h, 0) / (whole or 1) + counts[h] for h in {*shares, *counts}}
        kept = {h: w for h, w in sorted(shares.items()) if w >= LEAST * sum(shares.values())}
        usual, whole = max(kept, key=kept.__getitem__), sum(kept.values())
        entries += [
            (code, band, heir, weight / whole, heir == usual, like, 1 / (own.total() + 1))
            for heir, weight in kept.items()
        ]
    if not entries:
        codes = factorize(new)
        return Coded(codes.names, codes.index.astype(np.int64))
    columns = ["old", "size", "new", *Shares._fields[2:]]
    rows = unknown.join(pl.DataFrame(entries, columns, orient="row"), on=["old", "size"])
    rows = rows.sort("row", "new")
    usual_rows = rows.filter("is_usual")
    filled = units["new"].clone().scatter(usual_rows["row"], usual_rows["new"])
    rows = rows.filter(pl.col("share") < 1)
    codes = factorize(pl.concat([filled, rows["new"]]))
    index = codes.index.astype(np.int64)
    row, rest = rows["row"].cast(pl.Int64).to_numpy(), (rows[n].to_numpy() for n in columns[3:])
    return Coded(codes.names, index[: len(units)], Shares(row, index[len(units) :], *rest))
