"""Read text with separators: polars reads a regular file, and Python's csv any other."""

import csv
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from io import BytesIO, TextIOWrapper
from itertools import islice

import numpy as np
import polars as pl

from industrial_sae.errors import Fault, InputError, counted
from industrial_sae.notes import Note
from industrial_sae.reading.body import HEAD_ROWS, RawCells, find_header, matches, tidy
from industrial_sae.reading.formats import limits
from industrial_sae.reading.formats.encodings import to_utf8
from industrial_sae.reading.table import ReadHints, Table

SEPARATORS = {",": "comma", ";": "semicolon", "\t": "tab", "|": "bar"}
SEP_LINE = re.compile(rb'"?sep=([\t -~])"?[,;\t ]*(?:\r\n|\r|\n)', re.IGNORECASE)
SPLIT_NUMBER = re.compile(r"(^|,)[^\w,\"]*[\d.]+,\d+[^\w,\"]*(,|$)")


@dataclass(frozen=True)
class Start:
    """The start of a text gives its separator, its header and the rows above that."""

    separator: str
    above: list[list[str]]
    header: list[str]
    line: int  # the header's
    last_line: int  # later than that, if a heading holds a line break
    row_names: bool


def lines_of(data: bytes) -> Iterator[str]:
    """Return the lines of UTF-8 text, each with its own line ending."""
    return TextIOWrapper(BytesIO(data), "utf-8", "ignore", newline="")


def find_start(name: str, data: bytes, request: ReadHints) -> Start:
    """Return the separator and header line that make the first lines most like a table."""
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


MARKUP = {
    "a web page or XML": re.compile(rb"(?i)\s*(<(\?xml|!doctype|!--|html|table|meta|head|div))"),
    "a web archive": re.compile(rb"MIME-Version:"),
    "JSON": re.compile(rb'\s*(\{\s*"|\[\s*[\[{])'),
}
CONTROL = re.compile(rb"[\x01-\x08\x0e-\x19]")
CHUNK_CELLS = 20_000
TAIL_LINES = 60


def open_delimited(name: str, data: bytes, request: ReadHints) -> Table:
    """Read CSV or similar text, finding its encoding, separator and header."""
    data, encoding, notes = to_utf8(name, data, request.encoding)
    if data.endswith((b"\x1a", b"\n\n", b"\n\r\n", b"\r\r", b"\x1a\n", b"\x1a\r\n")):
        data = data.rstrip(b"\x1a\r\n") + b"\n"
    _refuse_other_content(name, data)
    if b"\n" not in data:
        data = data.replace(b"\r", b"\n")
    start = find_start(name, data, request)
    lines = _count(data, b"\n") + (not data.endswith(b"\n"))
    lone_returns = _count(data, b"\r") - _count(data, b"\r\n") if b"\r" in data else 0
    height, width = lines + lone_returns - start.last_line, len(start.header)
    limits.check_shape(name, height, width)
    if height * width > limits.cells_allowed(len(data) + 1):
        raise limits.too_sparse(name, height, width)

    grid = RawCells(name, start.header, pl.DataFrame(), start.last_line + 1, notes=notes)
    grid.understood = {
        "format": "text",
        "encoding": encoding,
        "separator": SEPARATORS.get(start.separator, f"'{start.separator}'"),
        "header row": str(start.line),
    }
    grid.skip_titles(start.above)
    regular = None if lone_returns else _read_regular(data, start, height)
    if regular is not None:
        grid.frame = regular
        return tidy(grid, request, laid_out=True)
    # A footer should not slow down the whole of a long file.
    if height > 10 * TAIL_LINES and not lone_returns:
        cut = len(data) - 1
        for _ in range(TAIL_LINES):
            cut = data.rindex(b"\n", 0, cut)
        regular = _read_regular(data[: cut + 1], start, height - TAIL_LINES)
    if regular is None:
        odd = _read_irregular(grid, data, start, start.last_line)
    else:
        odd = _read_irregular(grid, data[cut + 1 :], start, 0, regular)
    return _judge_lengths(tidy(grid, request, laid_out=True), odd, start.separator)


def _refuse_other_content(name: str, data: bytes) -> None:
    if not data or data.isspace():
        raise InputError(Fault(name, "is empty", "Export the table again."))
    remedy = "Open it in the program that made it, and save the table as CSV or xlsx."
    for what, pattern in MARKUP.items():
        if pattern.match(data):
            raise InputError(Fault(name, f"holds {what}, whatever its name says", remedy))
    if b"\0" in data or len(CONTROL.findall(data, 0, 1024)) > 8:
        raise InputError(Fault(name, "is neither text nor a known kind of table", remedy))


def _count(data: bytes, mark: bytes) -> int:
    """Count a mark of one byte or two, as bytes.count does, but several times faster."""
    codes = np.frombuffer(data, np.uint8)
    total = 0
    for start in range(0, len(codes), limits.BLOCK):
        block = codes[start : start + limits.BLOCK + len(mark) - 1]
        if len(mark) == 1:
            total += int(np.count_nonzero(block == mark[0]))
        else:
            total += int(np.count_nonzero((block[:-1] == mark[0]) & (block[1:] == mark[1])))
    return total


def _read_regular(data: bytes, start: Start, height: int) -> pl.DataFrame | None:
    """Return the rows below the header, if each is one line with a field for each heading."""
    if start.row_names or start.line != start.last_line:
        return None
    offset = 0
    for _ in range(start.line - 1):
        offset = data.index(b"\n", offset) + 1
    data = data[offset:]
    try:
        frame = pl.read_csv(data, has_header=False, infer_schema=False, separator=start.separator)
    except pl.exceptions.PolarsError:
        return None
    if frame.shape != (height + 1, len(start.header)):
        return None
    if frame.to_series(-1).null_count() or data.endswith(start.separator.encode()):
        counts = _count(data, start.separator.encode())
        if b'"' in data:
            inside = pl.all().str.count_matches(start.separator, literal=True).sum()
            counts -= sum(frame.select(inside).row(0))
        if counts != frame.height * (frame.width - 1):
            return None
    return frame.slice(1)


def _records(
    name: str, data: bytes, start: Start, skip: int, line: int
) -> Iterator[tuple[int, list[str]]]:
    """Yield each row below the header with its first line. A quote may not swallow other rows."""
    taken: list[str] = []

    def feed() -> Iterator[str]:
        for text in islice(lines_of(data), skip, None):
            taken.append(text)
            yield text
        taken.append("")  # within a record only if its quote is still open

    needed = max(len(start.header) - 1, 1)
    try:
        for row in csv.reader(feed(), delimiter=start.separator):
            if len(taken) > 1 and (
                not taken[-1] or sum(text.count(start.separator) >= needed for text in taken) > 1
            ):
                break
            yield line, row
            line += len(taken)
            taken.clear()
        else:
            return
    except csv.Error:
        pass
    problem = f"has a quotation mark in line {line} that is not closed there, or a vast cell"
    raise InputError(Fault(name, problem, "Close the quotation mark or remove it."))


def _read_irregular(
    grid: RawCells, data: bytes, start: Start, skip: int, before: pl.DataFrame | None = None
) -> dict[str, list[int]]:
    """Fill the grid, after any rows read before, and return the lines of odd length by kind."""
    width = len(start.header)
    named = max(at for at, cell in enumerate(start.header, 1) if cell.strip())
    schema = {str(at): pl.String for at in range(width)}
    odd: dict[str, list[int]] = defaultdict(list)
    frames = [
        pl.DataFrame(None if before is None else dict(zip(schema, before, strict=True)), schema)
    ]
    done = frames[0].height
    numbers, exact = [np.arange(done) + grid.first_row], done > 0
    records = _records(grid.name, data, start, skip, grid.first_row + done)
    while chunk := list(islice(records, CHUNK_CELLS // width + 1)):
        for line, row in chunk:
            if len(row) > width:
                spilled = "".join(row[width:]).strip()
                odd["long" if spilled else "padded"].append(line)
                if spilled:
                    row[width - 1] = start.separator.join(row[width - 1 :])
                del row[width:]
            elif len(row) < named:
                odd["short"].append(line)
            else:
                exact = True
            row.extend([""] * (width - len(row)))
        columns = zip(*(row for _, row in chunk), strict=True)
        frames.append(pl.DataFrame(dict(zip(schema, columns, strict=True)), schema=schema))
        numbers.append(np.array([line for line, _ in chunk], np.int64))
    grid.frame, grid.rows = pl.concat(frames, rechunk=True), np.concatenate(numbers)
    if not exact:
        odd.pop("padded", None)  # a separator after every row is only a habit
    return odd


def _judge_lengths(table: Table, odd: dict[str, list[int]], separator: str) -> Table:
    """Refuse the lines of data that have too many fields, and note the short or padded ones.

    Only now is it known which lines are data: footers may be of any length.
    """
    kept = np.arange(table.frame.height) + table.first_row if table.rows is None else table.rows
    lines = {kind: np.intersect1d(rows, kept).astype(int).tolist() for kind, rows in odd.items()}
    if long := lines.get("long"):
        problem = f"has {counted(len(long), 'line')} with more fields than the header"
        remedy = "Put quotation marks around cells that hold the separator, or add the heading."
        if separator == ",":
            remedy += " If numbers have decimal commas, save the file with semicolons."
        raise InputError(Fault(table.name, problem, remedy, records=[f"line {n}" for n in long]))
    for how, kind in (("short", "uneven_rows.short"), ("padded", "uneven_rows.padded")):
        if uneven := lines.get(how):
            note = Note(kind, {"file": table.name, "count": len(uneven), "lines": uneven})
            table = replace(table, notes=(*table.notes, note))
    return table
