"""Write the cube as a PX file."""

import math
import re
from collections.abc import Iterable, Iterator
from datetime import datetime
from pathlib import Path
from textwrap import wrap

import numpy as np
import polars as pl

from industrial_sae.publishing.formats.cube import MISSING, NIL, Cube, cube_of
from industrial_sae.publishing.formats.public_content import Edition
from industrial_sae.publishing.marks import CONFIDENTIAL, RAISED, RAISED_SIGN, SIGNS
from industrial_sae.reading.periods import FINANCIAL, VERSION, period_key, spans_of

LONGEST_TEXT, MOST_SHOWN = 200, 6  # of a line; decimals
NOTED = SIGNS | {RAISED: RAISED_SIGN}  # the marks that stand beside their figure
TIME_SCALES = {12: "A1", 6: "H1", 3: "Q1", 1: "M1"}  # by months


def write_px(edition: Edition, path: Path) -> None:
    """Write the edition to ``path`` as a PX file, in UTF-8."""
    cube, symbol = cube_of(edition, _name, _code), edition.settings.confidential_symbol
    # Among the data only dots may stand. DATASYMBOL tells the data bank what to show for them.
    hidden = symbol if set(symbol) == {"."} else ".."
    marks = {CONFIDENTIAL: hidden, NIL: "-", MISSING: ".." if hidden == "." else "."}
    key = [
        f"{symbol if k == CONFIDENTIAL else mark} {edition.say(f'mark.{k}')}"
        for k, mark in marks.items()
    ]
    key += [
        f"{sign} {edition.say(f'mark.{k}')}"
        for k, sign in NOTED.items()
        if k in cube.cells["status"]
    ]
    entries = [
        *_heading(cube, edition),
        f"DATASYMBOL{len(hidden)}={_text(symbol)}",
        f"NOTE={_text('#'.join([*cube.notes, *key]))}",
        *_cell_notes(cube, edition),
        "DATA=\n" + _data(cube, marks, len(edition.axes.names)),
    ]
    text = "".join(f"{entry};\n" for entry in entries)
    path.write_bytes(text.replace("\n", "\r\n").encode())


def _heading(cube: Cube, edition: Edition) -> Iterator[str]:
    """Yield the keywords that describe the cube, in the order that the format lays down."""
    count = len(edition.axes.names)
    axes, (contents, *period) = cube.dimensions[:count], cube.dimensions[count:]
    made = datetime.fromisoformat(edition.made).strftime("%Y%m%d %H:%M")
    yield from ('CHARSET="ANSI"', 'AXIS-VERSION="2013"', 'CODEPAGE="utf-8"')
    yield f'LANGUAGE="{edition.say.code}"'
    yield f'CREATION-DATE="{made}"'
    yield from ("DECIMALS=15", "SHOWDECIMALS=0", 'MATRIX="tables"', "AGGREGALLOWED=NO")
    yield 'SUBJECT-CODE="IND"'
    yield f"SUBJECT-AREA={_text(edition.title)}"
    yield f"TITLE={_text(cube.title)}"
    yield f"CONTENTS={_text(edition.title)}"
    yield f"UNITS={_text(cube.units[0][0])}"
    yield f"STUB={_list(dimension.label for dimension in axes)}"
    yield f"HEADING={_list(dimension.label for dimension in (contents, *period))}"
    yield f'CONTVARIABLE="{contents.label}"'
    for dimension in cube.dimensions:
        yield f'VALUES("{dimension.label}")=' + _list(dimension.labels, ",\n")
    for dimension in period:
        if times := _time_values(dimension.codes):
            yield f'TIMEVAL("{dimension.label}")={times}'
    for dimension in cube.dimensions:
        yield f'CODES("{dimension.label}")=' + _list(dimension.codes, ",\n")
    for dimension in axes:
        pairs = (
            _list([code] if parent is None else [dimension.codes[parent], code], ":")
            for code, parent in zip(dimension.codes, dimension.parents, strict=True)
        )
        yield f'HIERARCHIES("{dimension.label}")=' + ",\n".join(pairs)
    for dimension in axes:
        yield f'ELIMINATION("{dimension.label}")="{dimension.labels[0]}"'
    units = dict(zip(contents.labels, cube.units, strict=True))
    for label, (_, decimals) in units.items():
        if decimals:
            yield f"PRECISION({_list([contents.label, label])})={min(decimals, MOST_SHOWN)}"
    yield f'LAST-UPDATED="{made}"'
    for label in units:
        yield f'LAST-UPDATED("{label}")="{made}"'
    for label, (unit, _) in units.items():
        yield f'UNITS("{label}")={_text(unit)}'


def _time_values(periods: list[str]) -> str | None:
    """Return the periods as a TLIST, or None if they do not make one.

    The format lists only calendar periods of one length that follow each other.
    """
    spans = [spans_of(period) for period in periods]
    # 2003/04 is April only beside a label that must be a month.
    if all(any(span.months == FINANCIAL for span in meanings) for meanings in spans):
        return None
    # Further numbers mean something else, as in "Jan-Mar 2003", "Q1 2003/04" or a date.
    numbers = max(len(period_key(VERSION.sub(" ", period.casefold()))) for period in periods)
    for months, scale in TIME_SCALES.items():
        starts = [span.start for meanings in spans for span in meanings if span.months == months]
        is_plain = len(starts) == len(periods) and numbers <= (1 if months == 12 else 2)
        if is_plain and (np.diff(starts) == months).all():
            parts = {12: "", 1: "{:02}"}.get(months, "{}")
            return f"TLIST({scale})," + _list(
                f"{at // 12}{parts.format(at % 12 // months + 1)}" for at in starts
            )
    return None


def _cell_notes(cube: Cube, edition: Edition) -> Iterator[str]:
    """Yield each cell's mark in words, which go by labels, and as a sign, which goes by codes."""
    noted = cube.cells.with_row_index().filter(
        ~pl.col("status").is_in([CONFIDENTIAL, NIL, MISSING])
    )
    words = {status: _text(edition.say(f"mark.{status}")) for status in noted["status"].unique()}
    signs = {status: _text(sign) for status, sign in NOTED.items()}
    positions = np.unravel_index(
        noted["index"], [len(dimension.codes) for dimension in cube.dimensions]
    )
    for keyword, field, texts in (("CELLNOTE", "labels", words), ("DATANOTECELL", "codes", signs)):
        names = (
            pl.Series(getattr(dimension, field)).gather(position)
            for dimension, position in zip(cube.dimensions, positions, strict=True)
        )
        for status, *cell in zip(noted["status"], *names, strict=True):
            if status in texts:
                yield f"{keyword}({_list(cell)})={texts[status]}"


def _data(cube: Cube, marks: dict[str, str], axes: int) -> str:
    """Write a line of figures for each cell of the table. The format has no exponents."""
    values = cube.cells["value"]
    texts = values.cast(pl.String).str.strip_suffix(".0")
    for at in texts.str.contains("e").arg_true():
        texts[at] = np.format_float_positional(values[at], trim="-")
    quoted = {status: f'"{mark}"' for status, mark in marks.items()}
    texts = texts.fill_null(cube.cells["status"].replace_strict(quoted, default=quoted[MISSING]))
    rows = math.prod(len(dimension.codes) for dimension in cube.dimensions[:axes])
    return "\n".join(map(" ".join, texts.reshape((rows, -1)).to_list()))


def _clean(text: str) -> str:
    """Replace double quotes and line breaks, which a PX string can neither hold nor escape."""
    return re.sub(r"[\x00-\x1f\x7f\x85\u2028\u2029]+", " ", text).replace('"', "'")


def _name(text: str) -> str:
    """Make a code or a label fit in one string, and keep it from passing for a keyword's answer."""
    text = _clean(text)
    if text.strip().upper() in ("YES", "NO", "*"):
        return f"({text})"
    while len(text.encode()) > LONGEST_TEXT:
        half = min(len(text), LONGEST_TEXT) // 2 - 2
        text = f"{text[:half]}…{text[-half:]}"  # its end says which figure it is
    return text


def _code(text: str) -> str:
    """Make a code fit for HIERARCHIES, which PxWeb splits at every colon, even inside quotes."""
    return _name(text.replace(":", "_"))


def _list(texts: Iterable[str], separator: str = ",") -> str:
    return separator.join(f'"{text}"' for text in texts)


def _text(text: str) -> str:
    """Quote a text, going on in the next line if it is long."""
    return _list(wrap(_clean(text), LONGEST_TEXT, drop_whitespace=False) or [""], "\n")
