"""Read the files of SAS, SPSS and Stata, in which only its format says that a number is a date."""

import codecs
import re
from collections.abc import Callable
from datetime import datetime, timedelta
from functools import cache
from typing import Any

import polars as pl

from industrial_sae.errors import Fault, InputError
from industrial_sae.notes import Note
from industrial_sae.reading.body import tidy
from industrial_sae.reading.formats import limits
from industrial_sae.reading.formats.frames import Column, from_objects, grid_of
from industrial_sae.reading.formats.limits import ParserError, isolated
from industrial_sae.reading.table import ReadHints, Table
from industrial_sae.reading.values.spelling import fold

DAY = 86_400
EPOCHS = {
    "SAS": datetime(1960, 1, 1),
    "Stata": datetime(1960, 1, 1),
    "SPSS": datetime(1582, 10, 14),
}
SHOWN: dict[str, Callable[[datetime], str]] = {
    "year": lambda at: str(at.year),
    "half": lambda at: f"{at.year}H{(at.month + 5) // 6}",
    "quarter": lambda at: f"{at.year}Q{(at.month + 2) // 3}",
    "month": lambda at: f"{at.year}-{at.month:02}",
    "day": lambda at: str(at.date()),
    "moment": str,
    "time": lambda at: str(at.time()),
}
# By program: the formats, what they show, and the stored unit in seconds.
DATE_FORMATS: dict[str, list[tuple[str, str, float]]] = {
    "Stata": [(r"%-?t?d.*", "day", DAY), (r"%-?tc.*", "moment", 0.001)],
    "SPSS": [
        ("QYR", "quarter", 1),
        ("MOYR", "month", 1),
        ("[AEJS]?DATE|WKYR", "day", 1),
        ("DATETIME|YMDHMS", "moment", 1),
        ("[DM]?TIME", "time", 1),
    ],
    "SAS": [
        ("YEAR", "year", DAY),
        ("YYQR?[CDNPS]?", "quarter", DAY),
        ("MONYY|YYMON|(YYMM|MMYY)[CDNPS]?", "month", DAY),
        ("(WEEK|WORD|NL)?DAT[EX]|(DDMMYY|MMDDYY|YYMMDD)[BCDNPS]?|(IS|[BE])8601DA", "day", DAY),
        ("DATETIME|DATEAMPM|MDYAMPM|(IS|[BE])8601D[TN]", "moment", 1),
        ("TIME|HHMM|TIMEAMPM|TOD|(IS|[BE])8601TM", "time", 1),
    ],
}
STATA_MONTHS = {"h": ("half", 6), "q": ("quarter", 3), "m": ("month", 1)}


def shown_as(kind: str, stated: str | None) -> Callable[[float], str] | None:
    """Return a function that writes this format's numbers as dates or times; None for any other.

    >>> shown_as("Stata", "%tq")(256), shown_as("SAS transport", "MONYY7.")(23376)
    ('2024Q1', '2024-01')
    """
    program, name = kind.split()[0], re.sub(r"[0-9]*\.?[0-9]*$", "", stated or "")
    epoch = EPOCHS[program]
    if program == "Stata" and (period := re.match(r"%-?t([hqm])", name)):
        span, months = STATA_MONTHS[period[1]]
        return _tolerant(
            span,
            lambda n: datetime(epoch.year + int(n) * months // 12, int(n) * months % 12 + 1, 1),
        )
    if program == "Stata" and re.match(r"%-?tw", name):
        return lambda n: f"{epoch.year + int(n) // 52}W{int(n) % 52 + 1:02}"
    fitting = [
        entry for entry in DATE_FORMATS[program] if re.fullmatch(entry[0], name, re.IGNORECASE)
    ]
    if not fitting:
        return None
    _, span, unit = fitting[0]
    return _tolerant(span, lambda n: epoch + timedelta(seconds=n * unit))


def _tolerant(span: str, moment: Callable[[float], datetime]) -> Callable[[float], str]:
    def show(number: float) -> str:
        try:
            return SHOWN[span](moment(number))
        except (OverflowError, ValueError):
            return "an impossible date"

    return cache(show)


FORMATS = {
    "SAS": ("read_sas7bdat", rb"\x00{12}\xc2\xea\x81\x60\xb3\x14\x11\xcf"),
    "SAS transport": ("read_xport", rb"HEADER RECORD\*{7}LIB"),
    "SPSS": ("read_sav", rb"\$FL[23]"),
    "SPSS portable": ("read_por", rb"(?s).{0,160}ASCII SPSS PORT FILE"),
    "Stata": ("read_dta", rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01"),
}
RECORD = 80  # a transport file is made of punched cards
MEMBER = re.compile(rb"HEADER RECORD\*{7}MEMB")
OBSERVATIONS = re.compile(rb"HEADER RECORD\*{7}OBS")
UNICODE_STATA = re.compile(rb"<stata_dta><header><release>(11[89]|12.)")
LEADING_NUMBER = re.compile(r"\W*(?:[A-Z]{1,2}[ .]?)?([0-9][0-9.,]*)")
NO_ANSWER = re.compile(r"refus|miss|know|answer|respon|applic|avail|contest|sabe|consta|^n/?[acs]$")
UNDECODED = re.compile(r"codec|byte sequence|encoding|character set", re.IGNORECASE)


def statistical_format(data: bytes) -> str | None:
    """Return which package wrote these bytes, going by how they begin; None for any other file."""
    return next((kind for kind, (_, magic) in FORMATS.items() if re.match(magic, data)), None)


def open_statistical(name: str, data: bytes, kind: str, request: ReadHints) -> Table:
    """Read a SAS, SPSS or Stata file, and refuse one that has fewer rows than it declares."""
    notes = []
    try:
        parsed = _read(name, data, kind, request.encoding, unless_unicode=True)
    except ParserError as error:
        if not UNDECODED.search(str(error)):
            raise
        parsed = _read(name, data, kind, request.encoding or "WINDOWS-1252")
        notes = [] if request.encoding else [Note("encoding", {"file": name})]
    columns, labelled = [], {}
    for at, (header, values) in enumerate(parsed["columns"].items()):
        storage, labels = parsed["types"].get(header), parsed["labels"].get(header) or {}
        if storage != "string" and (show := shown_as(kind, parsed["formats"].get(header))):
            values = [None if value is None or value != value else show(value) for value in values]
        columns.append(_column(values, storage, labels))
        if (columns[-1][0].dtype.is_numeric() or columns[-1][1] is not None) and (
            codes := _answer_codes(labels)
        ):
            labelled[at] = codes
    grid = grid_of(name, [header or "" for header in parsed["columns"]], columns, kind)
    grid.notes, grid.labelled = notes, labelled
    limits.check_shape(name, *grid.frame.shape)
    if kind == "SAS transport":
        _check_transport(name, data, grid.frame.height * sum(parsed["widths"].values()))
    elif grid.frame.height < (parsed["rows"] or 0):
        raise _cut_short(name)
    return tidy(grid, request)


def _read(
    name: str, data: bytes, kind: str, encoding: str | None, unless_unicode: bool = False
) -> dict[str, Any]:
    """Parse the file in the child process, after checking the size that it declares.

    An encoding that was named for other files must not spoil one that says it is UTF-8.
    """

    def parse(size: int, encoding: str | None, **options: Any) -> dict[str, Any]:
        options |= {"encoding": codecs.lookup(encoding).name} if encoding else {}
        return isolated("statistical", data, FORMATS[kind][0], options, size=size)

    about = parse(len(data), None if unless_unicode else encoding, metadataonly=True)
    is_unicode = UNICODE_STATA.match(data) if kind == "Stata" else about["encoding"] == "UTF-8"
    if unless_unicode and (is_unicode or kind == "SPSS portable"):
        encoding = None
    rows, width = max(about["rows"] or 0, 0), about["width"] or 0
    limits.check_shape(name, rows, width)
    # A compressed file needs memory for its cells, yet a damaged one may claim any number.
    parsed = parse(max(len(data), min(4 * rows * width, 100 * len(data))), encoding)
    return {**parsed, "rows": rows}


def _cut_short(name: str) -> InputError:
    return InputError(Fault(name, "is cut short", "Copy or export it again."))


def _check_transport(name: str, data: bytes, used: int) -> None:
    """Refuse a SAS transport file that is cut short or holds several data sets.

    The format has no count of rows, but only blanks may follow the last one.
    """
    if len(MEMBER.findall(data)) > 1:
        raise InputError(Fault(name, "holds several data sets", "Export each to its own file."))
    start = OBSERVATIONS.search(data)
    if len(data) % RECORD or not start or data[start.start() + RECORD + used :].strip(b" \0"):
        raise _cut_short(name)


def _column(values: Any, storage: str | None, labels: dict[Any, str] | None) -> Column:
    cells, stored = from_objects(values)
    if storage != "string" and cells.null_count() == len(cells):
        return cells.cast(pl.Float64), None
    if labels:
        present = [value for value in cells.drop_nulls().unique() if value != ""]
        names = {value: labels.get(value) for value in present}
        # Two codes with one label would be merged.
        if present and all(names.values()) and len(set(names.values())) == len(names):
            texts = cells.replace_strict(names, default=None, return_dtype=pl.String)
            # Where 1, 2 and 3 are labelled with other numbers, those are the data.
            numbered = all(LEADING_NUMBER.match(str(label)) for label in names.values())
            serial = numbered and not all(_repeats(value, str(names[value])) for value in names)
            return texts, cells.cast(
                pl.Float64
            ) if cells.dtype.is_numeric() and not serial else None
    if storage == "float" and cells.dtype.is_float():
        if (cells == cells.floor()).all():
            return cells.cast(pl.Float32), stored  # so that ids too long for it are refused
        # Stata's usual type is single precision, in which 25.11 is 25.110000610351562.
        short = cells.cast(pl.Float32).cast(pl.String).cast(pl.Float64)
        cells = cells.zip_with(cells == cells.floor(), short)
    return cells, stored


def _repeats(value: Any, label: str) -> bool:
    """Return whether a label begins with its own value, as "25.11 Metal" does with 2511."""
    leading = LEADING_NUMBER.match(label)
    texts = (leading[1], str(value).removesuffix(".0")) if leading else ()
    return len({re.sub(r"\D", "", text).lstrip("0") for text in texts}) == 1


def _answer_codes(labels: dict[Any, str]) -> dict[float, str]:
    """Return the labelled values that are codes rather than amounts, with their labels.

    Among amounts, a labelled value is a code. But 0 may be "none", and 250 "250 or more".
    """
    return {
        float(value): label
        for value, label in labels.items()
        if not isinstance(value, str)
        and (NO_ANSWER.search(fold(label)) or value < 0 or (value and not _repeats(value, label)))
    }
