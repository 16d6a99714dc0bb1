"""The notes table: things that the user should know, though they stop nothing.

A step that notices something gives only its kind and its facts. ``notes.toml`` has the rest.
"""

from collections.abc import Mapping
from itertools import groupby
from typing import Any, NamedTuple

import polars as pl

from industrial_sae.notes.kinds import sentence_of, worded, worded_rows

SUSPECT = "suspect_answer"  # a kind of note
TEXT = ("severity", "kind", "variable", "subclass", "id", "message", "sector", "area")
# The figure that a note is about, and its size beside the figure that it bears on.
SCHEMA: dict[str, Any] = dict.fromkeys(TEXT, pl.String) | dict.fromkeys(
    ("value", "relative"), pl.Float64
)
SCHEMA["table"] = pl.String  # the input table that it is about, where several could be meant
SCHEMA["rank"] = pl.Int64  # of the warning that it is, or stands beneath
EMPTY = pl.DataFrame(schema=SCHEMA)


class Note(NamedTuple):
    """A note is one thing that a step noticed, held as facts until it is worded.

    ``name`` is a declared "kind" or "kind.case". Facts that are named like columns of the notes
    table fill those, and a ``place`` stands before the sentence.
    """

    name: str
    facts: Mapping[str, Any]

    @property
    def kind(self) -> str:
        """The kind of note, without its case."""
        return self.name.partition(".")[0]

    @property
    def severity(self) -> str:
        """The declared severity, which is "warning" or "info"."""
        return sentence_of(self.name)[0]

    @property
    def message(self) -> str:
        """The declared sentence and remedy, with the facts written in."""
        sentence = worded(sentence_of(self.name)[1], self.facts)
        return f"{self.facts['place']}: {sentence}" if "place" in self.facts else sentence


class Notes:
    """This collects the facts that a step notices, and words them when the table is asked for."""

    def __init__(self, *earlier: pl.DataFrame) -> None:
        self._earlier, self._notes = earlier, list[tuple[Note, pl.DataFrame | None]]()

    def add(self, name: str, /, **facts: Any) -> None:
        """Add one note of a declared "kind" or "kind.case", with its facts."""
        sentence_of(name)  # an undeclared kind fails where it is noticed
        self._notes.append((Note(name, facts), None))

    def add_each(self, name: str, rows: pl.DataFrame, /, **facts: Any) -> None:
        """Add one note for each row, whose columns are its further facts."""
        sentence_of(name)
        if len(rows):
            self._notes.append((Note(name, facts), rows))

    def table(self) -> pl.DataFrame:
        """Return the earlier notes and then these, worded, in the order in which they came."""
        frames = [EMPTY, *self._earlier]
        for is_single, notes in groupby(self._notes, lambda pair: pair[1] is None):
            if is_single:
                frames.append(_table_of([note for note, _ in notes]))
            else:
                frames += [_for_each(note, rows) for note, rows in notes if rows is not None]
        return pl.concat(frames, rechunk=True)


def _table_of(notes: list[Note]) -> pl.DataFrame:
    columns = {name: [note.facts.get(name) for note in notes] for name in SCHEMA}
    for name in ("severity", "kind", "message"):
        columns[name] = [getattr(note, name) for note in notes]
    return pl.DataFrame(columns, SCHEMA, strict=False)


def _for_each(note: Note, rows: pl.DataFrame) -> pl.DataFrame:
    severity, sentence = sentence_of(note.name)
    alike = {**note.facts, "severity": severity, "kind": note.kind}
    columns = {name: pl.lit(alike[name]) for name in SCHEMA if name in alike}
    return as_notes(rows.with_columns(**columns, message=worded_rows(sentence, rows, note.facts)))


def as_notes(rows: pl.DataFrame) -> pl.DataFrame:
    """Give rows the columns and types of the notes table, leaving the missing columns empty."""
    return rows.select(
        (pl.col(name) if name in rows else pl.lit(None)).cast(kind).alias(name)
        for name, kind in SCHEMA.items()
    )
