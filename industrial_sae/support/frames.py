"""Arrays laid out as polars columns."""

from collections.abc import Mapping, Sequence

import numpy as np
import polars as pl


def named(labels: Sequence[str | None], index: np.ndarray) -> pl.Series:
    return pl.Series(labels, dtype=pl.String).gather(index.astype(np.uint32, copy=False))


def by_variable(
    variables: list[str], columns: Mapping[str, pl.Series | np.ndarray]
) -> pl.DataFrame:
    """One block of rows for each variable, from [V, row] arrays and columns that they share."""
    length = next(iter(columns.values())).shape[-1]
    series = {
        "variable": named(variables, np.repeat(np.arange(len(variables), dtype=np.uint32), length))
    }
    for header, values in columns.items():
        if isinstance(values, pl.Series):
            series[header] = pl.concat([values] * len(variables), rechunk=True)
        else:
            rows = np.broadcast_to(values, (len(variables), length))
            series[header] = pl.Series(rows.ravel(), nan_to_null=True)
    return pl.DataFrame(series)
