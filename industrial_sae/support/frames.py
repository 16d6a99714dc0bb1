"""Lay arrays out as polars columns."""

from collections.abc import Mapping, Sequence

import numpy as np
import polars as pl


def named(labels: Sequence[str | None], index: np.ndarray) -> pl.Series:
    """Return the label at each of these positions."""
    return pl.Series(labels, dtype=pl.String)[pl.Series(index.astype(np.uint32, copy=False))]


def by_variable(
    variables: list[str], columns: Mapping[str, pl.Series | np.ndarray]
) -> pl.DataFrame:
    """Return a block of rows for each variable, from [V, row] arrays and shared columns."""
    length = next(iter(columns.values())).shape[-1]

    def series(name: str, values: pl.Series | np.ndarray) -> pl.Series:
        if isinstance(values, pl.Series):
            return values.alias(name)
        return pl.Series(name, values, nan_to_null=True)

    def of_each(name: str, values: pl.Series | np.ndarray) -> list[pl.Series]:
        """Return the column for each variable.

        A shared column is not copied, which spares a national run a fifth of a GiB.
        """
        if isinstance(values, np.ndarray) and values.ndim > 1 and len(values) > 1:
            return [series(name, row) for row in values]
        shared = values.ravel() if isinstance(values, np.ndarray) else values
        return [series(name, shared)] * len(variables)

    names = [pl.Series("variable", [name]).new_from_index(0, length) for name in variables]
    blocks = zip(names, *(of_each(*column) for column in columns.items()), strict=True)
    return pl.concat([pl.DataFrame(list(block)) for block in blocks], rechunk=False)
