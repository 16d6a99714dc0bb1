"""Values that stay in the totals although no establishment gave them: shared and imputed ones.

An enterprise's answer gives its establishment i the part p_i. A row that holds the parts p of it,
and the variances S_in of its establishments' variances S, has the error variance

    S_in (1 - p)^2 + (S - S_in) p^2

which is 0 if it holds the enterprise whole. See "Answers for an enterprise" in the manual.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from industrial_sae.support.types import Flags, Floats, Integers

if TYPE_CHECKING:
    from scipy.sparse import csr_array


class Shares(NamedTuple):
    """One variable's shares of enterprises' answers. Each array has an element for each share."""

    unit: Integers  # its position in the sample
    enterprise: Integers  # numbered from 0
    value: Floats
    by_model: Floats  # what it would be without a key or an identity; the fits take this
    part: Floats  # p
    part_by_model: Floats
    outside: Floats  # the enterprise's part that lies outside the directory
    deviation: Floats  # of the establishment about what was expected of it
    of_rate: Floats  # the deviation that it has in common with its subclass
    of_area: Floats  # and with its district

    def of_enterprise(self, values: Floats) -> Floats:
        """Return, for each share, the sum of these values over its enterprise."""
        return np.asarray(np.bincount(self.enterprise, values)[self.enterprise], np.float64)

    def concentration(self) -> Floats:
        """Return the relative variance of each enterprise's answer, over one establishment's."""
        return self.of_enterprise(self.part_by_model**2) + self.outside**2

    def largest(self, size: Floats, within: Flags | None = None) -> Flags:
        """Mark each enterprise's largest by ``size``, or the largest on each side of ``within``."""
        group = self.enterprise if within is None else 2 * self.enterprise + within
        order = np.lexsort((-size, group))
        is_largest = np.zeros(len(group), np.bool_)
        is_largest[order[np.diff(group[order], prepend=-1) != 0]] = True
        return is_largest

    def errors(
        self, row_of: Integers, rows: int, subclass: Integers, district: Integers
    ) -> tuple[Floats, Floats]:
        """Return each row's variances, [source, row], and how far it can be off, [side, row].

        Each share counts in the rows ``row_of[kind, share]``. The sources are the areas' factors,
        the rates and the establishments. The sides are down and up, for a positive variable.
        """
        count = int(self.enterprise.max()) + 1
        pairs, first, pair = np.unique(
            row_of * count + self.enterprise, return_index=True, return_inverse=True
        )
        row, pair, share = pairs // count, pair.ravel(), first % len(self.unit)

        def inside(values: Floats) -> Floats:
            return np.asarray(np.bincount(pair, np.tile(values, len(row_of))), np.float64)

        ones, size, variance = np.ones(len(self.unit)), np.abs(self.value), self.deviation**2
        is_cut = (inside(ones) < self.of_enterprise(ones)[share]) | (self.outside[share] > 0)
        # What lies outside the directory counts as one more establishment.
        beyond = self.outside / (1 - self.outside)
        whole = self.of_enterprise(variance) + (self.of_enterprise(self.deviation) * beyond) ** 2
        p, held = inside(self.part) * is_cut, inside(variance)
        of_units = held * (1 - p) ** 2 + np.maximum(whole[share] - held, 0) * p**2
        room = inside(size), (self.of_enterprise(size) * (1 + beyond))[share] - inside(size)

        member = np.tile(np.arange(len(self.unit)), len(row_of))
        holds = _matrix(
            is_cut[pair].astype(np.float64), row_of.ravel(), member, (rows, len(self.unit))
        )
        parts = _matrix(p, row, pairs % count, (rows, count))

        def in_common(load: Floats, source: Integers) -> Floats:
            width = int(source.max()) + 1
            by_share = _matrix(load, np.arange(len(load)), source, (len(load), width))
            by_enterprise = _matrix(load, self.enterprise, source, (count, width))
            return np.asarray((holds @ by_share - parts @ by_enterprise).power(2).sum(axis=1))

        by_row = [np.bincount(row, amounts * is_cut, rows) for amounts in (of_units, *room)]
        common = in_common(self.of_area, district), in_common(self.of_rate, subclass)
        return np.stack([*common, by_row[0]]), np.stack(by_row[1:]).clip(0)


def _matrix(values: Floats, row: Integers, column: Integers, shape: tuple[int, int]) -> "csr_array":
    from scipy.sparse import csr_array  # which a run without shares need not load

    return csr_array((values, (row, column)), shape)


class Assigned(NamedTuple):
    """One variable's shared and imputed values."""

    imputed: Flags  # [n]
    shares: Shares | None
    # [n] the shares that only design-weighted sums and the credibility model take. Every other fit
    # sees an enterprise's answer once in each stratum, at its largest establishment.
    is_minor: Flags

    @property
    def marks(self) -> Flags:
        """Whether each sampled unit's value is shared or imputed."""
        marks = self.imputed.copy()
        if self.shares:
            marks[self.shares.unit] = True
        return marks
