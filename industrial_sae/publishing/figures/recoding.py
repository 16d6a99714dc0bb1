"""A table on other sectors or districts than one that is public for its period.

The two differ by the *movers*, whose new group is not where most of their old one went. That is
the danger of a revision, and has its cure. Each mover brings its new group a secret share more or
less than it has, and its old group's heir makes up for it, so no wider total changes. A reader can
then subtract only moved values, and the old table counts as an earlier release of these cells.

An establishment whose code is in doubt contributes its share to each of its heirs.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from industrial_sae.confidentiality.contributions import Owned
from industrial_sae.confidentiality.enterprises import Enterprises
from industrial_sae.confidentiality.grid import Grid
from industrial_sae.confidentiality.key import WIDEST, shares_from
from industrial_sae.confidentiality.noise_error import in_bands, spread_of
from industrial_sae.publishing.figures.movers import Movers, find_movers
from industrial_sae.publishing.tables.table import Level, TableAxes
from industrial_sae.runs.breakdowns import Breakdown, in_rows, with_heirs
from industrial_sae.runs.heirs import NO_SHARES, Shares
from industrial_sae.settings.publishing import PublishSettings
from industrial_sae.support.arrays import sum_by
from industrial_sae.support.types import Flags, Floats, Integers
from industrial_sae.survey.sums import Sums

Coding = Callable[[Level], str | None]
# For sectors and for areas: a level's codes, and where a unit lies on the other axis.
AXES: list[tuple[Coding, pl.Expr, pl.Expr]] = [
    (lambda level: level.coding, pl.col("district"), pl.col("province")),
    (lambda level: level.area_coding, pl.col("nace").cast(pl.String).str.head(2), pl.lit(0)),
]
CONTROLLED = ("nace", "areas")  # the codes that the controls go by


class Effect(NamedTuple):
    """What the recoding does to one variable, by cell."""

    shift: Floats
    error: Floats
    blurred: Floats  # the size of what was moved into or out of it
    is_mostly_blur: Flags


class Recoding:
    """The heirs and the movers of one table, as further rows of its overlay.

    ``others`` are the tables that are public, each with whether it blurred its own movers.
    """

    def __init__(
        self,
        directory: pl.DataFrame,
        enterprises: Enterprises,
        table: TableAxes,
        others: Sequence[tuple[TableAxes, bool]],
        settings: PublishSettings,
    ) -> None:
        self._directory, self._enterprises, self._settings = directory, enterprises, settings
        self._own = [level for axis in table.levels for level in axis]
        self._exact = [
            level for other, done in others for axis in other.levels for level in axis if not done
        ]
        # Contributions: every establishment, and then each of its less likely heirs.
        self._row, self._place = np.arange(len(directory)), np.arange(len(directory))
        self._part, self._shares = np.ones(len(directory)), list[tuple[Shares, Integers]]()
        self.movers = list[Movers]()

    @property
    def blurs(self) -> bool:
        """Whether this table blurs any mover."""
        return any(movers.are_blurred_here for movers in self.movers)

    def extended(
        self, levels: list[Level], dimensions: list[Breakdown]
    ) -> tuple[list[Breakdown], Integers]:
        """Add the further rows to an overlay's groupings. It also returns those that count."""
        end = len(dimensions[0].of_unit)
        dimensions, doubtful = with_heirs(
            [
                one if level in self._own else one._replace(shares=NO_SHARES)
                for one, level in zip(dimensions, levels, strict=True)
            ]
        )
        for shares in doubtful:
            place = end + np.arange(len(shares.row))
            other, end = ~shares.is_usual, end + len(shares.row)
            self._part[shares.row[~other]] = shares.share[~other]
            self._row = np.append(self._row, shares.row[other])
            self._place = np.append(self._place, place[other])
            self._part = np.append(self._part, shares.share[other])
            self._shares.append((shares, place))
        for axis in AXES:
            dimensions = self._with_movers(levels, dimensions, *axis)
        left = [movers.left for movers in self.movers if movers.are_blurred_here]
        return dimensions, np.concatenate([self._place[len(self._directory) :], *left])

    def _with_movers(
        self,
        levels: list[Level],
        dimensions: list[Breakdown],
        coding_of: Coding,
        finely: pl.Expr,
        widely: pl.Expr,
    ) -> list[Breakdown]:
        """Let the public tables see each mover in its new group, and note the one that it left.

        A table without this axis takes the side of the first that was not blurred.
        """
        shown = set(filter(None, map(coding_of, self._own)))
        codings = shown or set(list(filter(None, map(coding_of, self._exact)))[:1])
        if len(codings) > 1 and "areas" in codings:  # its districts have changed, and no province
            codings = codings - {"areas"}
        own = [
            at
            for at, level in enumerate(levels)
            if coding_of(level) in codings or (coding_of(level) and level in self._own)
        ]
        foreign = [at for at, level in enumerate(levels) if coding_of(level) and at not in own]
        blurs = bool(shown) and any(coding_of(one) not in (None, *codings) for one in self._exact)
        must_stay = self._settings.controls_public and not codings.isdisjoint(CONTROLLED)
        if not (own and foreign) or (blurs and must_stay):  # then more is hidden instead
            return dimensions
        finest = max((dimensions[at] for at in own), key=lambda one: len(one.labels))
        new, dimensions = finest.of_unit[self._place].astype(np.int64), list(dimensions)
        staff = self._directory["employment"].to_numpy().clip(1)[self._row] * self._part
        donor = np.full(len(new), -1)
        for at in sorted(foreign, key=lambda at: len(dimensions[at].labels)):
            labels, index = dimensions[at].labels, dimensions[at].of_unit.astype(np.int64)
            index[self._place], own_donor = find_movers(index[self._place], new, staff, len(labels))
            donor = np.where(donor < 0, own_donor, donor)
            dimensions[at] = dimensions[at]._replace(labels=[*labels, ""], of_unit=index)
        moved = np.flatnonzero((donor >= 0) & self._enterprises.is_open[self._row])
        flows = self._directory.select("id", finely=finely, widely=widely)[self._row].with_columns(
            new=new,
            left=np.where(donor < 0, -1, new[donor]),
            owner=self._enterprises.owner[self._row],
        )
        left = len(dimensions[0].of_unit) + np.arange(len(moved))
        self.movers += [Movers(moved, left, flows, blurs)] * bool(len(moved))
        places = self._place[moved], self._place[donor[moved]]
        return [
            one._replace(of_unit=np.append(one.of_unit, one.of_unit[places[at in own + foreign]]))
            for at, one in enumerate(dimensions)
        ]

    def contributors(self, grid: Grid, among: Flags | None) -> tuple[Owned, Integers, Floats]:
        """Return the open contributions by owner, with each one's establishment and its part."""
        enterprises, order = self._enterprises, self._enterprises.order
        if self._shares:
            order = np.append(order, np.arange(len(self._directory), len(self._row)))
            order = order[enterprises.is_open[self._row[order]]]
            order = order[np.argsort(enterprises.owner[self._row[order]], kind="stable")]
        if among is not None:
            order = order[among[self._row[order]]]
        # Without heirs, a contribution is its establishment, which spares a national table's time.
        row, place = (self._row[order], self._place[order]) if self._shares else (order, order)
        part = self._part[order] if self._shares else np.ones(1)
        owner = enterprises.owner[row]
        return Owned(grid.atom_of_unit[place], owner, enterprises.waived[owner]), row, part

    def effects(
        self,
        grid: Grid,
        values: dict[str, Floats],
        secret: Callable[[], bytes] | None,
        answered: Flags | None = None,
    ) -> dict[str, Effect]:
        """Return the effects on a group of variables that are tied together, if there are any.

        Without a ``secret``, the values are moved already. ``answered`` is for a count.
        """
        if not (self._shares or (self.movers and secret)):
            return {}
        amounts = np.stack([own[self._row] * self._part for own in values.values()])
        shift, squares, blurred, moved_here = np.zeros((4, len(values), grid.size))
        p = self._settings.p_percent
        for movers in self.movers if secret else ():
            owner = self._enterprises.owner[self._row[movers.at]]
            times = 1.0 * ~self._enterprises.waived[owner]
            if answered is None:
                times *= np.max([movers.enlarged(np.abs(own), p / 100) for own in amounts], axis=0)
            else:
                times *= movers.held(amounts[0], answered[self._row])
            atoms = grid.atom_of_unit[self._place[movers.at]], grid.atom_of_unit[movers.left]
            moving = (grid.covers[:, atoms[0]] - grid.covers[:, atoms[1]]).T  # [mover, cell]
            base = amounts[:, movers.at] * times
            size = (np.abs(base) if answered is None else times[None]) @ abs(moving)
            blurred += size
            if movers.are_blurred_here and answered is not None:
                shift, squares = shift - base @ moving, squares + size / 4
            elif movers.are_blurred_here and secret:
                share = shares_from(secret(), self._names(owner), p)
                shift, moved_here = shift + (base * share) @ moving, moved_here + size
                squares += (base * (1 + share) * spread_of(p)) ** 2 @ moving.power(2)
        for shares, place in self._shares:
            inside = in_rows(Sums(grid.above[grid.atom_of_unit[place]].T, grid.size))
            added, error = np.stack([shares.effect(inside, own) for own in values.values()], axis=1)
            shift, squares = shift + added, squares + error**2
        sizes = sum_by(grid.atom_of_unit[self._place], np.abs(amounts), grid.atoms) @ grid.covers.T
        errors = in_bands(np.sqrt(squares), np.abs(sizes + shift))
        columns = shift, errors, blurred, WIDEST * p / 100 * moved_here > sizes
        return {name: Effect(*rows) for name, *rows in zip(values, *columns, strict=True)}

    def _names(self, owner: Integers) -> list[str]:
        """Name each mover's draw after its enterprise's first establishment."""
        ids = self._directory.select("id", owner=self._enterprises.owner)
        first = ids.filter(pl.col("owner").is_in(owner)).group_by("owner").agg(pl.min("id"))
        return ("recoded " + pl.Series(owner).replace_strict(first["owner"], first["id"])).to_list()
