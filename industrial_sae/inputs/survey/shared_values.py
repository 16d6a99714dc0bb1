"""A value that belongs to a whole enterprise, but stands on its establishments' rows."""

import numpy as np
import polars as pl

from industrial_sae.reading.values.keys import quick_keys
from industrial_sae.support.types import Floats

COMMON = 0.02  # the chance that two values are equal, up to which equal ones are no accident
FEWEST = 3


class Plants:
    """The rows that share an enterprise."""

    def __init__(self, enterprise: pl.Series, employment: Floats) -> None:
        self._x = pl.Series(employment)
        keys = quick_keys(enterprise)
        self._is_plant = keys.hash().is_duplicated() & keys.is_not_null()
        rows = pl.DataFrame({"owner": enterprise, "key": keys, "x": self._x}).with_row_index("row")
        # Each enterprise goes by one of its spellings.
        self._rows = rows.filter(self._is_plant).with_columns(pl.min("owner").over("key"))

    def holding_totals(self, values: pl.Series, on_one: bool = True) -> pl.DataFrame:
        """Each ``row`` whose enterprise's total is repeated on all its plants, with its ``share``.

        With ``on_one``, also where it stands on one of them alone. Either must be as large as the
        whole enterprise's employment suggests, since an even split would look the same.
        """
        value = pl.col("value").filter(pl.col("value") != 0)
        rows = self._rows.with_columns(value=values.gather(self._rows["row"]))
        firms = rows.group_by("owner").agg(
            total=value.first(),
            plants=pl.len(),
            filled=value.len(),
            kinds=value.n_unique(),
            staff=pl.sum("x"),
            own_staff=pl.col("x").filter(pl.col("value") != 0).mean(),
        )
        firms = firms.filter(pl.col("filled") > 0)
        patterns = [firms.filter(pl.col("filled") == pl.col("plants"), kinds=1)]
        if on_one and len(alone := firms.filter(filled=1)) >= max(FEWEST, len(firms) / 2):
            patterns.append(alone)
        repeated = [each for each in patterns if len(each) and self._are_totals(each, values)]
        return (
            rows.join(pl.concat([firms.clear(), *repeated]), on="owner")
            .select("row", "owner", share=pl.col("total") * pl.col("x") / pl.col("staff"))
            .sort("owner", "row")
        )

    def with_one_employment(self) -> list[str]:
        """The enterprises whose plants all have one employment, if chance cannot explain it."""
        firms = self._rows.group_by("owner").agg(is_even=pl.col("x").n_unique() == 1)
        even = firms.filter("is_even")["owner"].sort().to_list()
        shares = self._rows["x"].unique_counts().to_numpy() / max(len(self._rows), 1)
        by_chance = float(shares @ shares)
        is_usual = len(even) > len(firms) * (1 + by_chance) / 2
        return even if is_usual and by_chance ** len(even) < COMMON**2 else []

    def _are_totals(self, firms: pl.DataFrame, values: pl.Series) -> bool:
        is_single = ~self._is_plant
        single = values.filter(is_single)
        filled = single.filter(single != 0)
        if len(filled) < FEWEST:
            return False
        counts = filled.unique_counts().to_numpy().astype(float)
        by_chance = (counts * (counts - 1)).sum() / len(filled) ** 2
        if (firms["filled"] == 1).all():  # a blank or a zero is no sign where many have one
            by_chance = (1 - len(filled) / len(single)) ** 2 / 2
        rate = (single.abs() / self._x.filter(is_single)).filter(single != 0).median()
        as_whole, as_own = (
            abs(np.median(np.log((firms["total"].abs() / firms[staff] / rate).to_numpy())))
            for staff in ("staff", "own_staff")
        )
        return bool(by_chance < COMMON and as_whole < as_own)
