"""Read activity codes as people write them, and as spreadsheets leave them."""

import re
import unicodedata
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from datetime import date, timedelta
from functools import lru_cache

from industrial_sae.reading.values.spelling import fold, unwrapped

CODE = re.compile(
    r"(?:[A-Za-z]{1,2}[ .\-_]?)?"  # a section or subsection
    r"([0-9]+(?:[., ][0-9]+)*)\.?"
    r"(?:(?<=[0-9.]{3})([A-Za-z]\b| [A-Z]$))?"  # a letter that tells subclasses apart, as in France
    # A description, but "10 to 12" is a range.
    r"(?:(?:\s*[-–—:]\s*|\s+)(?!\w{1,3}\s+[0-9])[(\"]?[^\W\d]{2}.*)?",
    re.DOTALL,
)
RANGE = re.compile(r"(.+?)\s*(?:[-‐-―−]|\.\.+|\s(?:to|a|al|bis)\s)\s*(.+)")
MONTH = (
    r"(?:jan|ene|gen|fe[bv]|mar|mrz|mrt|a[pbv]r|ma[yig]|jun|juin|giu|jul|juil|lug|aug|ago|aout"
    r"|sept?|set|o[ckt]t|out|nov|de[cz]|dic)"
)
DATE = re.compile(
    rf"\d\d?[._/]*{MONTH}[._/]*\d*|{MONTH}[._/]+\d+"
    r"|\d\d?[._/]\d\d?[._/](19|20)\d\d|(19|20)\d\d[_/]\d\d[_/]\d\d([_t].*)?"
)
SERIAL_DAYS, SERIAL_ZERO = range(42_000, 50_000), date(1899, 12, 30)  # 2015 to 2036
Parts = tuple[str, ...]


@dataclass
class Codes:
    """The activity codes that a column's distinct cells stand for, in their order."""

    digits: list[str | None]  # None for a cell that is no code
    restored: list[int] = field(default_factory=list)  # cells that got zeros back
    unsure: list[int] = field(default_factory=list)  # cells that only the user can settle
    misfit: list[int] = field(default_factory=list)  # cells that cannot have the digits asked for


@lru_cache(maxsize=2**14)
def parts_of(text: str) -> Parts | None:
    """Return the groups of digits in a code.

    >>> parts_of("DA15.11"), parts_of("25.11.0 Metal structures"), parts_of("25110.0")
    (('15', '11'), ('25', '11', '0'), ('25110',))
    """
    match = CODE.fullmatch(unwrapped(unicodedata.normalize("NFKC", text)))
    if not match:
        return None
    parts = tuple(re.split("[., ]", match[1]))
    if match[2]:
        return (*parts[:-1], parts[-1] + match[2].strip().upper())
    is_float = len(parts) == 2 and len(parts[0]) > 2 and parts[1] in ("0", "00")
    return parts[:1] if is_float else parts


def range_of(text: str) -> str | None:
    """Return the ends of a range of codes, as digits.

    >>> range_of("C10 to C12"), range_of("10.1-10.7"), range_of("12-10")
    ('10-12', '101-107', None)
    """
    match = RANGE.fullmatch(unwrapped(text))
    ends = [_joined(parts) for end in (match.groups() if match else ()) if (parts := parts_of(end))]
    is_range = len(ends) == 2 and len(ends[0]) == len(ends[1]) and ends[0] < ends[1]
    return "-".join(ends) if is_range and "".join(ends).isdecimal() else None


def codes_in(name: str) -> list[str]:
    """Return every code of a range such as 10-12, or the one code."""
    first, _, last = name.partition("-")
    return [f"{n:0{len(first)}}" for n in range(int(first), int(last) + 1)] if last else [name]


def turned_to_dates(cells: Sequence[str], digits: int | None) -> list[int]:
    """Find the cells where a spreadsheet took 10.11 for 10 November, perhaps shown as a serial."""
    dates = [at for at, text in enumerate(cells) if DATE.fullmatch(fold(text))]
    five = {at: int(text) for at, text in enumerate(cells) if re.fullmatch("[0-9]{5}", text)}
    if digits is not None or not all(number in SERIAL_DAYS for number in five.values()):
        return dates
    years = {(SERIAL_ZERO + timedelta(number)).year for number in five.values()}
    # True subclasses of trade have such numbers too, but nearly all end in a small digit.
    odd = len(five) < len(cells) or 2 * sum(n % 10 > 3 for n in five.values()) > len(five)
    return dates + (list(five) if len(years) == 1 and odd else [])


def _parsed(cells: Sequence[str]) -> dict[int, Parts]:
    parsed = {at: parts for at, text in enumerate(cells) if (parts := parts_of(text))}
    dotted = [parts for parts in parsed.values() if len(parts) > 1]
    if all(parts[1:] == ("0",) for parts in dotted):
        return {at: parts[:1] for at, parts in parsed.items()}  # a float column: 10.0, 25.0
    if len(dotted) > 1 and all([*map(len, p)] == [1, 3] and p[0] != "0" for p in dotted):
        return {at: ("".join(parts),) for at, parts in parsed.items()}  # 2511 shown as 2.511
    return parsed


def _joined(parts: Parts) -> str:
    return parts[0].zfill(2) + "".join(parts[1:])


def _may_be_decimals(parsed: Collection[Parts]) -> bool:
    """Return whether a spreadsheet may have read the codes as numbers like 6.1, and cut zeros."""
    return any(len(parts) == 2 for parts in parsed) and not any(
        len(parts) > 2
        or len(parts[0]) > 2
        or parts[0].startswith("0")
        or not parts[-1].isdecimal()
        or (len(parts) == 2 and len(parts[1]) > 1 and parts[1].endswith("0"))
        for parts in parsed
    )


def _result(cells: Sequence[str], parsed: dict[int, Parts], codes: dict[int, str]) -> Codes:
    restored = [at for at, code in codes.items() if code != "".join(parsed[at])]
    return Codes([codes.get(at) for at in range(len(cells))], restored)


def full_codes(
    cells: Sequence[str], digits: int | None, numeric: bool, divisions: Collection[str] = ()
) -> Codes:
    """Read a directory's codes, and restore their lost zeros where that is certain.

    ``numeric`` says that the source held some of them as numbers.
    """
    parsed = _parsed(cells)
    written = {at: _joined(parts) for at, parts in parsed.items()}
    decimals = _may_be_decimals(parsed.values())
    width = digits or max(map(len, written.values()), default=0)
    if digits == 0:
        return _result(cells, parsed, written)

    def padded(parts: Parts) -> str:
        whole = "".join(parts)
        if len(whole) == width:
            return whole
        if decimals or (digits and len(parts) == 2 and len(parts[0]) < 3):
            return _joined(parts).ljust(width, "0")
        return "0" + whole if len(whole) == width - 1 and whole[0] != "0" else _joined(parts)

    restored = {at: padded(parts) for at, parts in parsed.items()}
    if digits:
        codes = _result(cells, parsed, restored)
        codes.misfit = [at for at, code in restored.items() if len(code) != digits]
        return codes
    short = [at for at in parsed if restored[at] != written[at] and len(written[at]) < width]
    full = [code for code in written.values() if len(code) == width]
    shorts = [written[at] for at in short]
    if not short:
        lost: bool | None = False
    elif decimals:
        shown = numeric or any(len(parts[0]) == 1 for parts in parsed.values())
        lost = True if shown or not any(c.startswith(tuple(shorts)) for c in full) else None
    else:
        short = [at for at in short if len(parsed[at]) == 1]
        lost = _lost_leading_zero([written[at] for at in short], full, divisions, numeric)
    codes = _result(cells, parsed, written | {at: restored[at] for at in short if lost})
    codes.unsure = short if lost is None else []
    return codes


def _lost_leading_zero(
    short: list[str], full: list[str], divisions: Collection[str], numeric: bool
) -> bool | None:
    """Return whether codes that are one digit short lost a zero; None if they do not tell."""
    groups = {code[:3] for code in full} | {code[:2] for code in full}
    highest = max(full)[:2]
    strange = [c for c in short if c[:2] > highest or (divisions and c[:2] not in divisions)]
    if not strange:
        zeros_kept = not numeric and min(full).startswith("0")
        return False if zeros_kept or all(code[:3] in groups for code in short) else None
    # Shorter codes that fit among the others may be meant as they stand.
    return None if any(code[:3] in groups for code in short) else True


def prefixes(
    cells: Sequence[str], subclasses: Sequence[str], digits: int | None, numeric: bool
) -> Codes:
    """Read codes of any length in the light of the subclasses that they must cover."""
    parsed = _parsed(cells)
    written = {at: _joined(parts) for at, parts in parsed.items()}
    under: dict[str, list[str]] = {}
    for code in subclasses:
        for length in range(2, len(code) + 1):
            under.setdefault(code[:length], []).append(code)

    if _may_be_decimals(parsed.values()):
        shown = numeric or digits or any(len(p) == 2 and len(p[0]) == 1 for p in parsed.values())
        width = max(map(len, written.values()))
        other = {at: code.ljust(width, "0") for at, code in written.items() if shown}
    elif numeric or not any(parts[0].startswith("0") for parts in parsed.values()):
        other = {at: "0" + p[0] for at, p in parsed.items() if len(p) == 1 and len(p[0]) > 1}
    else:
        other = {}
    other = {
        at: c
        for at, c in other.items()
        if digits != 0 and c in under and under[c] != under.get(written[at])
    }

    certain = {code for at, code in written.items() if at not in other}
    wider = any(code not in under for code in certain)  # it lists activities that are not in use
    longest = max(map(len, written.values()), default=0)
    codes, unsure = dict(written), []
    for at, code in other.items():
        covered = any(code[:length] in certain for length in range(2, len(code) + 1))
        if written[at] not in under and not (covered and wider):
            codes[at] = code
        elif digits:
            codes[at] = code if len(code) == digits else written[at]
        elif len(code) <= longest or not (covered or written[at] in under):
            unsure.append(at)
    result = _result(cells, parsed, codes)
    result.unsure = unsure
    result.digits = [
        code or range_of(text) for code, text in zip(result.digits, cells, strict=True)
    ]
    return result


def find_code(text: str, known: Collection[str]) -> str | None:
    """Return the subclass that a code in a setting or a second table stands for.

    >>> [find_code(text, ["08110", "25110"]) for text in ("C25.11.0", "8110", "8.11", "2511")]
    ['25110', '08110', '08110', None]
    """
    if not (parts := parts_of(text)):
        return None
    whole, code = "".join(parts), _joined(parts)
    padded = [code + "0" * count for count in range(1, 5)] if len(parts) == 2 else []
    return next(
        (spelling for spelling in (code, whole, "0" + whole, *padded) if spelling in known), None
    )
