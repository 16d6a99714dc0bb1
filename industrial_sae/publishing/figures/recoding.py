"""A table in another classification than the one that is public for its period.

The two differ by the *movers*, whose new sector is not where most of their old one went. That is
the danger of a revision, and has its cure. Each mover brings its new sector a secret share more or
less than it has, and its old sector's heir makes up for it, so no area's total changes. A reader
can then subtract only moved values, and the old table counts as an earlier release of these cells.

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
from industrial_sae.publishing.tables.table import Level, TableAxes
from industrial_sae.runs.heirs import NO_SHARES, Shares
from industrial_sae.settings.publishing import PublishSettings
from industrial_sae.support.arrays import divide
from industrial_sae.support.types import Flags, Floats, Integers
from industrial_sae.survey.sums import Sums
from industrial_sae.tabulating import Breakdown, in_rows, with_heirs

FINER = 1.5  # times as many groups, for a grouping that lies within the other's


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
        public = [(one, done) for other, done in others for axis in other.levels for one in axis]
        coded = [*self._own, *(level for level, done in public if not done)]
        self._coding = next((level.coding for level in coded if level.coding), None)
        is_exact = not all(done for one, done in public if one.coding not in (None, self._coding))
        self.blurs = is_exact and any(level.coding for level in self._own)
        if self.blurs and settings.controls_public and self._coding == "nace":
            self.blurs, self._coding = False, None  # these totals must stay, so more is hidden
        # Contributions: every establishment, and then each of its less likely heirs.
        self._row, self._place = np.arange(len(directory)), np.arange(len(directory))
        self._part, self._shares = np.ones(len(directory)), list[tuple[Shares, Integers]]()
        self._movers, self._left = np.zeros((2, 0), np.int64)  # and the places that they left
        self._flows = pl.DataFrame()

    def extended(
        self, levels: list[Level], dimensions: list[Breakdown]
    ) -> tuple[list[Breakdown], Integers]:
        """Add the further rows to an overlay's groupings. It also returns those that count."""
        first = len(dimensions[0].of_unit)
        is_own = [any(level is own for own in self._own) for level in levels]
        dimensions, doubtful = with_heirs(
            [
                one if own else one._replace(shares=NO_SHARES)
                for one, own in zip(dimensions, is_own, strict=True)
            ]
        )
        end = first
        for shares in doubtful:
            place = end + np.arange(len(shares.row))
            other, end = ~shares.is_usual, end + len(shares.row)
            self._part[shares.row[~other]] = shares.share[~other]
            self._row, self._place, self._part = (
                np.append(*pair)
                for pair in zip(
                    (self._row, self._place, self._part),
                    (shares.row[other], place[other], shares.share[other]),
                    strict=True,
                )
            )
            self._shares.append((shares, place))
        own = [at for at, level in enumerate(levels) if level.coding == self._coding]
        foreign = [at for at, one in enumerate(levels) if one.coding not in (None, self._coding)]
        if self._coding and foreign:
            dimensions = self._with_movers(dimensions, own, foreign)
        counted = self._place[len(self._directory) :], self._left[: len(self._left) * self.blurs]
        return dimensions, np.concatenate(counted)

    def _with_movers(
        self, dimensions: list[Breakdown], own: list[int], foreign: list[int]
    ) -> list[Breakdown]:
        """Put each mover in the old sector that its new one took over, and note where it was."""
        new = dimensions[own[0]].of_unit[self._place].astype(np.int64)
        staff = self._directory["employment"].to_numpy().clip(1)[self._row] * self._part
        donor, dimensions = np.full(len(new), -1), list(dimensions)
        for at in sorted(foreign, key=lambda at: len(dimensions[at].labels)):
            labels, index = dimensions[at].labels, dimensions[at].of_unit.astype(np.int64)
            seen_as, stayer = _movers(index[self._place], new, staff, len(labels))
            index[self._place], donor = seen_as, np.where(donor < 0, stayer, donor)
            dimensions[at] = dimensions[at]._replace(labels=[*labels, ""], of_unit=index)
        is_open = self._enterprises.is_open[self._row]
        self._movers = np.flatnonzero((donor >= 0) & is_open)
        here, there = self._place[self._movers], self._place[donor[self._movers]]
        self._left = len(dimensions[0].of_unit) + np.arange(len(here))
        self._flows = self._directory.select("district", "province")[self._row].with_columns(
            new=new,
            left=np.where(donor < 0, -1, new[donor]),
            owner=self._enterprises.owner[self._row],
        )
        return [
            one._replace(
                of_unit=np.append(
                    one.of_unit, one.of_unit[there if at in (*own, *foreign) else here]
                )
            )
            for at, one in enumerate(dimensions)
        ]

    @property
    def has_movers(self) -> bool:
        """Whether any establishment changed sector between the two classifications."""
        return bool(len(self._movers))

    def contributors(self, grid: Grid, among: Flags | None) -> tuple[Owned, Integers, Floats]:
        """Return the open contributions by owner, with each one's establishment and its part."""
        enterprises, order = self._enterprises, self._enterprises.order
        if self._shares:
            order = np.append(order, np.arange(len(self._directory), len(self._row)))
            order = order[enterprises.is_open[self._row[order]]]
            order = order[np.argsort(enterprises.owner[self._row[order]], kind="stable")]
        if among is not None:
            order = order[among[self._row[order]]]
        row = self._row[order]
        owner, atom = enterprises.owner[row], grid.atom_of_unit[self._place[order]]
        return Owned(atom, owner, enterprises.waived[owner]), row, self._part[order]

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
        if not (self._shares or (self.has_movers and secret)):
            return {}
        movers, p = self._movers, self._settings.p_percent
        amounts = {name: own[self._row] * self._part for name, own in values.items()}
        times, share = np.zeros((2, len(movers)))
        if secret and self.has_movers and answered is not None:
            times, share = self._held(amounts[min(amounts)], answered), np.full(len(movers), -1)
        elif secret and self.has_movers:
            owner = self._enterprises.owner[self._row[movers]]
            times = np.max([self._enlarged(np.abs(own)) for own in amounts.values()], axis=0)
            times *= ~self._enterprises.waived[owner]
            share = shares_from(secret(), self._names(owner), p) if self.blurs else share
        sides = (grid.covers[:, grid.atom_of_unit[at]] for at in (self._place[movers], self._left))
        moving = next(sides) - next(sides)  # [cell, mover]
        effects = {}
        for name, own in amounts.items():
            base = own[movers] * times
            shift, noise = moving @ (base * share * self.blurs), np.zeros(grid.size)
            size = grid.covers @ np.bincount(
                grid.atom_of_unit[self._place], np.abs(own), grid.atoms
            )
            if self.blurs:
                load = base * (1 + share) * spread_of(p) if answered is None else times / 2
                noise = np.sqrt(moving.power(2) @ load**2)
            doubt = np.zeros(grid.size)
            for shares, place in self._shares:
                inside = in_rows(Sums(grid.above[grid.atom_of_unit[place]].T, grid.size))
                added, error = shares.effect(inside, values[name])
                shift, doubt = shift + added, np.hypot(doubt, error)
            blurred = abs(moving) @ (np.abs(base) if answered is None else times)
            is_mostly_blur = (WIDEST * p / 100 * blurred > size) & self.blurs & (answered is None)
            error = in_bands(np.hypot(noise, doubt), np.abs(size + shift))
            effects[name] = Effect(shift, error, blurred, is_mostly_blur)
        return effects

    def _names(self, owner: Integers) -> list[str]:
        """Name each mover's draw after its enterprise's first establishment."""
        ids = self._directory.select("id", owner=self._enterprises.owner)
        first = ids.filter(pl.col("owner").is_in(owner)).group_by("owner").agg(pl.min("id"))
        return ("recoded " + pl.Series(owner).replace_strict(first["owner"], first["id"])).to_list()

    def _enlarged(self, size: Floats) -> Floats:
        """Return how many times its own value each mover must be blurred by.

        Where the movers made a cell safe, their blur must cover the firm that they leave behind.
        """
        rows, p = self._flows.with_columns(size=size), self._settings.p_percent / 100
        movers, times = rows[self._movers], np.ones(len(self._movers))
        for area in ("district", "province", pl.lit(0)):
            gone = movers.select(area=area, new="left", size="size")
            firms = rows.select("new", "owner", "size", area=area)
            firms, amount = firms.join(gone, on=["area", "new"], how="semi"), pl.col("size")
            firms = firms.group_by("area", "new", "owner").agg(amount.sum())
            lack = p * amount.max() - amount.sum() + amount.top_k(2).sum()
            short = firms.group_by("area", "new").agg(short=lack)
            gone = gone.with_columns(amount.sum().over("area", "new"))
            gone = gone.join(short, on=["area", "new"], how="left", maintain_order="left")
            needed = divide(gone["short"].fill_null(0).to_numpy(), gone["size"].to_numpy())
            times = np.maximum(times, divide(needed * (needed <= 1), np.array(p)))
        return times

    def _held(self, count: Floats, answered: Flags) -> Floats:
        """Mark the answers of a count that stay behind, since their flow lacks two of either."""
        rows = self._flows.with_columns(yes=count > 0, answered=answered[self._row])[self._movers]
        yes, tells = pl.col("yes"), pl.col("answered")
        fewer = pl.min_horizontal((yes & tells).sum(), (~yes & tells).sum())
        is_held = rows.select(tells & (fewer < 2).over("new", "left", "district")).to_series()
        return np.asarray(
            is_held.to_numpy() * ~self._enterprises.waived[rows["owner"].to_numpy()], np.float64
        )


def _movers(old: Integers, new: Integers, staff: Floats, nowhere: int) -> tuple[Integers, Integers]:
    """Return the old sector that each contribution is seen in, and a mover's donor or -1.

    The donor is a contribution of its old sector that went the usual way.
    """
    units = pl.DataFrame({"old": old, "new": new, "staff": staff}).with_row_index("donor")
    flows = units.group_by("old", "new").agg(pl.sum("staff"), pl.min("donor"))
    flows = flows.sort("staff", "old", "new", descending=True)
    finer = "new" if flows["new"].n_unique() > FINER * flows["old"].n_unique() else "old"
    flows = flows.with_columns(is_usual=pl.col(finer).is_first_distinct())
    flows = flows.sort("is_usual", descending=True, maintain_order=True).select(
        "old",
        "new",
        seen_as=pl.when("is_usual")
        .then("old")
        .otherwise(pl.col("old").filter("is_usual").first().over("new").fill_null(nowhere)),
        donor=pl.when(~pl.col("is_usual")).then(pl.first("donor").over("old").cast(pl.Int64)),
    )
    found = units.drop("donor").join(flows, on=["old", "new"], maintain_order="left")
    return found["seen_as"].to_numpy(), found["donor"].fill_null(-1).to_numpy()
