"""The notes table: things that the user should know, though they stop nothing."""

from typing import Literal

import polars as pl

Severity = Literal["warning", "info"]
COLUMNS = ("severity", "kind", "variable", "subclass", "id", "message")
SCHEMA = dict.fromkeys(COLUMNS, pl.String)


class Notes:
    def __init__(self, *earlier: pl.DataFrame) -> None:
        self._frames = [pl.DataFrame(schema=SCHEMA), *earlier]

    def add(
        self,
        severity: Severity,
        kind: str,
        message: str,
        variable: str | None = None,
        subclass: str | None = None,
        unit: str | None = None,
    ) -> None:
        row = (severity, kind, variable, subclass, unit, message)
        self._frames.append(pl.DataFrame([row], schema=SCHEMA, orient="row"))

    def add_each(self, severity: Severity, kind: str, rows: pl.DataFrame, message: pl.Expr) -> None:
        """One note for each row, which lends it its variable, subclass and id where it has them."""
        if rows.is_empty():
            return
        keys = [
            (pl.col(name) if name in rows.columns else pl.lit(None)).cast(pl.String).alias(name)
            for name in ("variable", "subclass", "id")
        ]
        self._frames.append(
            rows.with_columns(
                *keys, severity=pl.lit(severity), kind=pl.lit(kind), message=message
            ).select(COLUMNS)
        )

    def table(self) -> pl.DataFrame:
        return pl.concat(self._frames, rechunk=True)
