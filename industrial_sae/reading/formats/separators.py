"""Find the separator and the header of a text from its first lines."""

import csv
import re
from collections.abc import Iterator
from dataclasses import dataclass
from io import BytesIO, TextIOWrapper
from itertools import islice

from industrial_sae.errors import Fault, InputError
from industrial_sae.reading.formats import limits
from industrial_sae.reading.layout.body import HEAD_ROWS, find_header, matches
from industrial_sae.reading.table import Request

SEPARATORS = {",": "comma", ";": "semicolon", "\t": "tab", "|": "bar"}
SEP_LINE = re.compile(rb'"?sep=([\t -~])"?[,;\t ]*(?:\r\n|\r|\n)', re.IGNORECASE)
SPLIT_NUMBER = re.compile(r"(^|,)[^\w,\"]*[\d.]+,\d+[^\w,\"]*(,|$)")


@dataclass(frozen=True)
class Start:
    """How a text begins."""

    separator: str
    above: list[list[str]]
    header: list[str]
    line: int  # the header's
    last_line: int  # later than that, if a heading holds a line break
    row_names: bool


def lines_of(data: bytes) -> Iterator[str]:
    """The lines of UTF-8 text, each with its own line ending."""
    return TextIOWrapper(BytesIO(data), "utf-8", "ignore", newline="")


def find_start(name: str, data: bytes, request: Request) -> Start:
    """The separator and header line that make the first lines most like a table."""
    declared = SEP_LINE.match(data)
    skipped = int(bool(declared))
    head = list(islice(lines_of(data[: 4 * limits.BLOCK]), skipped, HEAD_ROWS))
    options = []
    for separator in [declared[1].decode()] if declared else SEPARATORS:
        reader = csv.reader(head, delimiter=separator)
        rows, ends = [], [skipped]
        try:
            for row in reader:
                rows.append(row)
                ends.append(skipped + reader.line_num)
        except csv.Error:
            pass  # with the right separator, the full reading names the line
        if (at := find_header(rows, request)) is None:
            continue
        header, below = rows[at], [row for row in rows[at + 1 :] if row]
        # R's write.table gives no heading to its row names, which are distinct.
        row_names = (
            bool(below)
            and all(len(row) == len(header) + 1 for row in below)
            and len({row[0] for row in below}) == len(below)
            and _has_row_names(below, head[ends[at + 1] - skipped :], separator)
        )
        start = Start(
            separator, rows[:at], [""] * row_names + header, ends[at] + 1, ends[at + 1], row_names
        )
        worded = not any(cell.strip()[:1].isdigit() for cell in header)
        options.append(((matches(header, request), len(header) > 1, worded, len(header)), start))
    if not options:
        problem = f"has no header in its first {HEAD_ROWS} lines"
        raise InputError(Fault(name, problem, "Put the column names in the first line."))
    return max(options, key=lambda option: option[0])[1]


def _has_row_names(rows: list[list[str]], lines: list[str], separator: str) -> bool:
    """Tell row names from a separator after each row, or a decimal comma in each."""
    lines = [line.strip() for line in lines if line.strip()]
    if not any(row[-1] for row in rows):
        return False
    if separator == "," and all(SPLIT_NUMBER.search(line) for line in lines):
        return False
    numbered = all(row[0] == str(number) for number, row in enumerate(rows, 1))
    return numbered or all(line.startswith('"') for line in lines)
