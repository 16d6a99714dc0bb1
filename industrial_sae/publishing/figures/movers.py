"""The establishments that a new classification or boundary takes elsewhere than their like."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from industrial_sae.support.arrays import divide
from industrial_sae.support.types import Flags, Floats, Integers

FINER = 1.5  # times as many groups, for a grouping that lies within the other's


def find_movers(
    old: Integers, new: Integers, staff: Floats, nowhere: int
) -> tuple[Integers, Integers]:
    """Return the old group that each contribution is seen in, and a mover's donor or -1.

    A mover is seen in the old group that its new one took over, or else ``nowhere``. Its donor is
    a contribution of its own old group that went the usual way.
    """
    units = pl.DataFrame({"old": old, "new": new, "staff": staff}).with_row_index("donor")
    flows = units.group_by("old", "new").agg(pl.sum("staff"), pl.min("donor"))
    flows = flows.sort("staff", "old", "new", descending=True)
    finer = "new" if flows["new"].n_unique() > FINER * flows["old"].n_unique() else "old"
    flows = flows.with_columns(is_usual=pl.col(finer).is_first_distinct())
    taken_over = pl.col("old").filter("is_usual").first().over("new").fill_null(nowhere)
    flows = flows.sort("is_usual", descending=True, maintain_order=True).select(
        "old",
        "new",
        seen_as=pl.when("is_usual").then("old").otherwise(taken_over),
        donor=pl.when(~pl.col("is_usual")).then(pl.first("donor").over("old").cast(pl.Int64)),
    )
    found = units.drop("donor").join(flows, on=["old", "new"], maintain_order="left")
    return found["seen_as"].to_numpy(), found["donor"].fill_null(-1).to_numpy()


@dataclass(frozen=True)
class Movers:
    """The movers along one axis of a table: between sectors, or between areas."""

    at: Integers  # among the contributions
    left: Integers  # [mover] the overlay's row for the place that it left
    # By contribution: its ``owner``, its ``new`` group, any that it ``left``, and where it lies
    # on the other axis, ``finely`` and ``widely``.
    flows: pl.DataFrame
    are_blurred_here: bool  # and not in the table that is public

    def enlarged(self, size: Floats, p: float) -> Floats:
        """Return how many times its own value each mover must be blurred by.

        Where the movers made a cell safe, their blur must cover the firm that they leave behind.
        """
        rows, amount = self.flows.with_columns(size=size), pl.col("size")
        movers, times = rows[self.at], np.ones(len(self.at))
        for across in ("finely", "widely", pl.lit(0)):
            gone = movers.select(across=across, new="left", size="size")
            firms = rows.select("new", "owner", "size", across=across)
            firms = firms.join(gone, on=["across", "new"], how="semi")
            firms = firms.group_by("across", "new", "owner").agg(amount.sum())
            lack = p * amount.max() - amount.sum() + amount.top_k(2).sum()
            short = firms.group_by("across", "new").agg(short=lack)
            gone = gone.with_columns(amount.sum().over("across", "new"))
            gone = gone.join(short, on=["across", "new"], how="left", maintain_order="left")
            needed = divide(gone["short"].fill_null(0).to_numpy(), gone["size"].to_numpy())
            times = np.maximum(times, divide(needed * (needed <= 1), np.array(p)))
        return times

    def held(self, count: Floats, answered: Flags) -> Flags:
        """Mark the answers of a count that stay behind, since their flow lacks two of either."""
        rows = self.flows.with_columns(yes=count > 0, answered=answered)[self.at]
        yes, tells = pl.col("yes"), pl.col("answered")
        fewer = pl.min_horizontal((yes & tells).sum(), (~yes & tells).sum())
        return rows.select(tells & (fewer < 2).over("new", "left", "finely")).to_numpy()[:, 0]
