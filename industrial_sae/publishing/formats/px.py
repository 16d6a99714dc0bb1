"""The cube as a PX file."""

import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from textwrap import wrap

import numpy as np
import polars as pl

from industrial_sae.publishing.figures.flags import CONFIDENTIAL
from industrial_sae.publishing.formats.cube import MISSING, NIL, Cube, cube_of
from industrial_sae.publishing.formats.public_content import Edition

LONGEST_TEXT, MOST_SHOWN = 200, 6  # of a line; decimals


def write_px(edition: Edition, path: Path) -> None:
    cube, symbol = cube_of(edition, _clean), edition.settings.confidential_symbol
    # Among the data only dots may stand. DATASYMBOL tells the data bank what to show for them.
    hidden = symbol if set(symbol) == {"."} else ".."
    marks = {CONFIDENTIAL: hidden, NIL: "-", MISSING: ".." if hidden == "." else "."}
    key = [
        f"{symbol if k == CONFIDENTIAL else mark} {edition.say(f'mark.{k}')}"
        for k, mark in marks.items()
    ]
    entries = [
        *_heading(cube, edition),
        f"DATASYMBOL{len(hidden)}={_text(symbol)}",
        f"NOTE={_text('#'.join([*cube.notes, *key]))}",
        *_cell_notes(cube, edition),
        "DATA=\n" + _data(cube, marks),
    ]
    text = "".join(f"{entry};\n" for entry in entries)
    path.write_bytes(text.replace("\n", "\r\n").encode())


def _heading(cube: Cube, edition: Edition) -> Iterator[str]:
    """In the order that the format lays down."""
    activity, area, contents, *period = cube.dimensions
    yield from ('CHARSET="ANSI"', 'AXIS-VERSION="2013"', 'CODEPAGE="utf-8"')
    yield f'LANGUAGE="{edition.say.code}"'
    yield from ("DECIMALS=15", "SHOWDECIMALS=0", 'MATRIX="tables"', "AGGREGALLOWED=NO")
    yield 'SUBJECT-CODE="IND"'
    yield f"SUBJECT-AREA={_text(edition.title)}"
    yield f"TITLE={_text(cube.title)}"
    yield f"CONTENTS={_text(edition.title)}"
    yield f"UNITS={_text(cube.units[0][0])}"
    yield f"STUB={_list([activity.label, area.label])}"
    yield f"HEADING={_list(each.label for each in (contents, *period))}"
    yield f'CONTVARIABLE="{contents.label}"'
    for each in cube.dimensions:
        yield f'VALUES("{each.label}")=' + _list(each.labels, ",\n")
    for each in period:
        if all(re.fullmatch("[0-9]{4}", code) for code in each.codes):
            yield f'TIMEVAL("{each.label}")=TLIST(A1),{_list(each.codes)}'
    for each in cube.dimensions:
        yield f'CODES("{each.label}")=' + _list(each.codes, ",\n")
    for each in (activity, area):
        yield f'ELIMINATION("{each.label}")="{each.labels[0]}"'
    units = dict(zip(contents.labels, cube.units, strict=True))
    for label, (_, decimals) in units.items():
        if decimals:
            yield f"PRECISION({_list([contents.label, label])})={min(decimals, MOST_SHOWN)}"
    for label, (unit, _) in units.items():
        yield f'UNITS("{label}")={_text(unit)}'


def _cell_notes(cube: Cube, edition: Edition) -> Iterator[str]:
    noted = cube.cells.with_row_index().filter(
        ~pl.col("status").is_in([CONFIDENTIAL, NIL, MISSING])
    )
    words = {status: _text(edition.say(f"mark.{status}")) for status in noted["status"].unique()}
    positions = np.unravel_index(noted["index"], [len(each.codes) for each in cube.dimensions])
    labels = (
        pl.Series(each.labels).gather(own)
        for each, own in zip(cube.dimensions, positions, strict=True)
    )
    for status, *cell in zip(noted["status"], *labels, strict=True):
        yield f"CELLNOTE({_list(cell)})={words[status]}"


def _data(cube: Cube, marks: dict[str, str]) -> str:
    """A line for each activity and area. The format has no exponents."""
    values = cube.cells["value"]
    texts = values.cast(pl.String).str.strip_suffix(".0")
    for at in texts.str.contains("e").arg_true():
        texts[at] = np.format_float_positional(values[at], trim="-")
    quoted = {status: f'"{mark}"' for status, mark in marks.items()}
    texts = texts.fill_null(cube.cells["status"].replace_strict(quoted, default=quoted[MISSING]))
    rows = len(cube.dimensions[0].codes) * len(cube.dimensions[1].codes)
    return "\n".join(map(" ".join, texts.reshape((rows, -1)).to_list()))


def _clean(text: str) -> str:
    """A string cannot hold a double quote or a line break, and has no way to escape them."""
    return re.sub(r"[\x00-\x1f\x7f\x85\u2028\u2029]+", " ", text).replace('"', "'")


def _list(texts: Iterable[str], separator: str = ",") -> str:
    return separator.join(f'"{text}"' for text in texts)


def _text(text: str) -> str:
    """A long one goes on in the next line."""
    return _list(wrap(_clean(text), LONGEST_TEXT, drop_whitespace=False) or [""], "\n")
