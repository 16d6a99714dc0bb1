"""The notes table: things that the user should know, though they stop nothing."""

from typing import Any, Literal

import polars as pl

Severity = Literal["warning", "info"]
SUSPECT = "suspect_answer"  # a kind of note
TEXT = ("severity", "kind", "variable", "subclass", "id", "message", "sector", "area")
# The figure that a note is about, and its size beside the figure that it bears on.
SCHEMA: dict[str, Any] = dict.fromkeys(TEXT, pl.String) | dict.fromkeys(
    ("value", "relative"), pl.Float64
)
SCHEMA["table"] = pl.String  # the input table that it is about, where several could be meant
SCHEMA["rank"] = pl.Int64  # of the warning that it is, or stands beneath
EMPTY = pl.DataFrame(schema=SCHEMA)


class Notes:
    """Collects notes as a step goes along."""

    def __init__(self, *earlier: pl.DataFrame) -> None:
        self._frames = [EMPTY, *earlier]

    def add(
        self, severity: Severity, kind: str, message: str, variable: str | None = None, **facts: Any
    ) -> None:
        facts |= {"severity": severity, "kind": kind, "variable": variable, "message": message}
        self._frames.append(pl.DataFrame([list(map(facts.get, SCHEMA))], SCHEMA, orient="row"))

    def add_each(self, severity: Severity, kind: str, rows: pl.DataFrame, message: str) -> None:
        """One note for each row, which gives it its facts, and the {columns} of its message."""
        if len(rows):
            for_all = {
                "severity": pl.lit(severity),
                "kind": pl.lit(kind),
                "message": pl.format(message),
            }
            self._frames.append(as_notes(rows.with_columns(**for_all)))

    def table(self) -> pl.DataFrame:
        return pl.concat(self._frames, rechunk=True)


def as_notes(rows: pl.DataFrame) -> pl.DataFrame:
    """Rows in the columns and types of the notes table, with the missing columns empty."""
    return rows.select(
        (pl.col(name) if name in rows else pl.lit(None)).cast(kind).alias(name)
        for name, kind in SCHEMA.items()
    )
