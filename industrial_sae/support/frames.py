"""Arrays laid out as polars columns."""

from collections.abc import Mapping, Sequence

import numpy as np
import polars as pl


def named(labels: Sequence[str | None], index: np.ndarray) -> pl.Series:
    """The label at each of these positions."""
    return pl.Series(labels, dtype=pl.String)[pl.Series(index.astype(np.uint32, copy=False))]


def by_variable(
    variables: list[str], columns: Mapping[str, pl.Series | np.ndarray]
) -> pl.DataFrame:
    """One block of rows for each variable, from [V, row] arrays and columns that they share."""
    length = next(iter(columns.values())).shape[-1]

    def block(at: int) -> pl.DataFrame:
        """The shared columns are not copied, which spares a national run a fifth of a GiB."""
        series = {"variable": named([variables[at]], np.zeros(length, np.uint32))}
        for header, values in columns.items():
            if isinstance(values, np.ndarray):
                of_row = values[at % len(values)] if values.ndim > 1 else values
                values = pl.Series(np.broadcast_to(of_row, length), nan_to_null=True)
            series[header] = values
        return pl.DataFrame(series)

    return pl.concat(map(block, range(len(variables))), rechunk=False)
