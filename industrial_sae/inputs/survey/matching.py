"""Find each sampled unit in the directory, and note where the two disagree about it."""

from collections.abc import Callable
from itertools import count

import polars as pl

from industrial_sae.errors import counted, listed
from industrial_sae.inputs.survey.directory import REQUIRED
from industrial_sae.reading.reader import Reader
from industrial_sae.reading.values.codes import find_code
from industrial_sae.reading.values.keys import id_candidates, match_name, nearest_id
from industrial_sae.reading.values.labels import as_text

MOST_HINTS = 100  # each one searches the directory


def with_directory(reader: Reader, sample: pl.DataFrame, directory: pl.DataFrame) -> pl.DataFrame:
    """The sample with the directory's columns, and its spelling of each id."""
    ids, known = sample["id"], directory["id"]
    units = _looked_up(ids, directory)
    unmatched = units["listed"].is_null() & ids.is_not_null()
    if unmatched.any() or (reader.held_numbers("id") and _has_leading_zeros(known)):
        units = _looked_up(_respelt(reader, ids, known, unmatched), directory)
    return units.drop("listed").hstack(sample.get_columns()[1:])


def _has_leading_zeros(ids: pl.Series) -> bool:
    return bool(((ids > "0") & (ids < "1")).any())


def _looked_up(ids: pl.Series, directory: pl.DataFrame) -> pl.DataFrame:
    wanted = ids.to_frame("id")
    in_directory = directory.select(REQUIRED).join(wanted, on="id", how="semi").unique("id")
    return wanted.join(
        in_directory.with_columns(listed=True), on="id", how="left", maintain_order="left"
    )


def _respelt(reader: Reader, ids: pl.Series, known: pl.Series, unmatched: pl.Series) -> pl.Series:
    candidates = id_candidates(ids, known)
    found, hints = candidates.list.len(), count()

    def hint(position: int) -> str:
        nearest = next(hints) < MOST_HINTS and nearest_id(ids[position], known)
        return f" (the nearest is '{nearest}')" if nearest else ""

    reader.fault(
        "id",
        unmatched & (found == 0),
        "is not in the directory",
        "Correct the id, or add the establishment to the directory.",
        hint,
    )
    changed = unmatched & (found == 1)
    # Where some ids were respelt, one that matches as it stands may have been respelt too.
    doubtful = unmatched | (bool(changed.any()) or reader.held_numbers("id"))
    reader.fault(
        "id",
        doubtful & (found > 1),
        "could be any of several ids of the directory",
        "Export the ids as text, spelt as in the directory.",
        lambda position: f" could be {' or '.join(candidates[position])}",
    )
    respelt = candidates.list.first().zip_with(changed, ids)
    reader.fault(
        "id",
        respelt.is_duplicated() & ~ids.is_duplicated(),
        "is another spelling of an id of the sample",
        "Keep one row for each establishment.",
    )
    pairs = list(zip(ids.filter(changed), respelt.filter(changed), strict=True))
    reader.note_changes("info", "spelling", "id", "matched to the directory, reading", pairs)
    return respelt


def note_disagreements(reader: Reader, units: pl.DataFrame) -> None:
    """The directory always wins; the sample's own columns are only compared with it."""
    for name in filter(reader.header, REQUIRED[1:]):
        if name == "employment":
            cells = reader.cells(name)
            point, comma = (values.ne_missing(units[name]) for values in cells.read.values())
            differs = cells.filled & point & comma
        else:
            same = find_code if name == "nace" else match_name
            differs = _differs(as_text(reader.raw(name)), units[name].cast(pl.String), same)
        ids = units["id"].filter(differs & units[name].is_not_null())
        if len(ids):
            message = f"differs from the directory, which is used, for {counted(len(ids), 'unit')}"
            reader.note("warning", "sample_disagrees", name, f"{message}: {listed(ids.to_list())}.")


def _differs(
    own: pl.Series, listed_as: pl.Series, find: Callable[[str, list[str]], str | None]
) -> pl.Series:
    both = pl.DataFrame({"own": own.str.strip_chars().replace("", None), "listed": listed_as})
    pairs = both.filter(pl.col("own") != pl.col("listed")).unique()
    differs = pl.Series("differs", [find(a, [b]) is None for a, b in pairs.rows()], pl.Boolean)
    both = both.join(
        pairs.with_columns(differs), on=both.columns, how="left", maintain_order="left"
    )
    return both["differs"].fill_null(False)
