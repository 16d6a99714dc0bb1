"""Read periods as people write them, and put them in the order of time."""

import re
from itertools import pairwise, product
from typing import NamedTuple
from unicodedata import normalize

from industrial_sae.errors import listed
from industrial_sae.reading.reader import Reader
from industrial_sae.reading.values.spelling import Labels, fold

MONTHS = (
    *("jan ene", "feb", "mar", "apr abr", "may", "jun"),
    *("jul", "aug ago", "sep set", "oct", "nov", "dec dic"),
)
WORDS = {name: at for at, names in enumerate(MONTHS, 1) for name in names.split()}
ROMAN = {"i": 1, "ii": 2, "iii": 3, "iv": 4}
VERSION = re.compile(r"\(.*\)|(?<![a-z])(v|ver|version|rev[a-z]*)\W*[0-9.]+")
YEAR = r"(?<![0-9])((?:1[89]|2[01])[0-9]{2})(?![0-9])"
# The words for a part of a year, by its months.
PARTS = {3: "q|qtr|quarter|t|trim[a-z]*", 6: "h|half|s|sem[a-z]*"}
PLACES = ("first|primero?", "second|segundo", "third|tercero?", "fourth|cuarto")
ORDINAL = r"(?:st|nd|rd|th|er|do|[oa])?"
FINANCIAL = 24  # a financial year lies somewhere in two calendar years
UNDATED = 0


class Span(NamedTuple):
    """A stretch of time that a label may mean."""

    start: int  # in months from the year 0; or, if its length is UNDATED, the label's own number
    months: int


def spans_of(period: str) -> list[Span]:
    """Return every span that a label may plainly mean. Words like "2nd estimate" mean none.

    >>> [spans_of(label)[0].months for label in ("2003 2nd estimate", "3T 2009", "jul-2009")]
    [12, 3, 1]
    """
    text = normalize("NFKD", period.casefold().replace("–", "-")).encode("ascii", "ignore").decode()
    text = re.sub(r"^([12])[.,_]([0-9]{3})$", r"\1\2", VERSION.sub(" ", text).strip())
    text = re.sub(r"^([12][0-9]{3})(0[1-9]|1[0-2])$", r"\1-\2", text.removesuffix(".0"))
    for place, words in enumerate(PLACES, 1):
        text = re.sub(rf"\b(?:{words})\b(?= (?:quarter|half|trim|sem))", str(place), text)
    if short := re.fullmatch(r"([1-4][qth]|[qth][1-4]\W)\W*([0-9]{2})", text):  # such as 1T23
        text = f"{short[1]} {19 if short[2] >= '50' else 20}{short[2]}"
    years, rest = [int(year) for year in re.findall(YEAR, text)], re.sub(YEAR, " ", text)
    for months, words in PARTS.items():
        number = "[1-4]|iv|i{1,3}"
        after = rf"(?<![a-z])(?:{words})\W*0?({number})(?![0-9a-z])"
        if part := re.search(
            rf"(?<![0-9a-z])({number})\W*{ORDINAL}\W*(?:{words})(?![a-z])|{after}", rest
        ):
            place = ROMAN.get(part[1] or part[2]) or int(part[1] or part[2])
            return [Span(12 * year + months * (place - 1), months) for year in years] or [
                Span(place, UNDATED)
            ]
    if not years:
        return [Span(int(text), UNDATED)] if text.isdigit() else []
    spans = []
    if (pair := re.search(YEAR + r"\s*[-/_]\s*([0-9]{4}|[0-9]{2})(?![-/]?[0-9])", text)) and (
        int(pair[2]) % 100 == (int(pair[1]) + 1) % 100
    ):
        spans.append(Span(12 * int(pair[1]), FINANCIAL))
    dated = re.fullmatch(
        r"[\W_]*m?(0[1-9]|1[0-2])(?:\W[0-9]{2})?[\W_]*|[\W_]*([a-z]+)(?: de| of)?[\W_]*", rest
    )
    if dated and len(years) == 1 and (month := int(dated[1] or 0) or WORDS.get(dated[2][:3])):
        spans.append(Span(12 * years[0] + month - 1, 1))
    return spans or [Span(12 * year, 12) for year in years]


def may_be_one(first: str | None, second: str | None) -> bool:
    """Return whether two labels may name the same period, or one a part of the other."""
    pairs = list(product(spans_of(first or ""), spans_of(second or "")))
    if alike := [a.start == b.start for a, b in pairs if a.months == b.months]:
        return any(alike)
    return not pairs or any(
        UNDATED in (a.months, b.months) or -a.months < a.start - b.start < b.months
        for a, b in pairs
    )


def differ_in_length(first: str | None, second: str | None) -> bool:
    """Return whether two labels plainly name periods of unlike length, as a year and a quarter."""
    lengths = [_lengths(label or "") for label in (first, second)]
    return all(lengths) and not lengths[0] & lengths[1] and UNDATED not in lengths[0] | lengths[1]


def _lengths(period: str) -> set[int]:
    """Return the lengths that a period may have, in months, up to a year.

    A label may state them, as "9 months" and "Jan-Mar" do.
    """
    text = re.sub(YEAR, " ", fold(period))
    if stated := re.search(r"(?<![0-9])([0-9]{1,2})[\W_]*(months|meses)", text):
        return {min(int(stated[1]), 12)}
    words = re.findall("[a-z]+", re.sub(YEAR, " ", VERSION.sub(" ", period.casefold())))
    months = [WORDS.get(word[:3]) for word in words if word not in ("to", "a", "de", "from")]
    if len(months) == 2 and months[0] and months[1]:
        return {(months[1] - months[0]) % 12 + 1}
    return {min(span.months, 12) for span in spans_of(period)}


def lacks_century(periods: list[str]) -> bool:
    """Return whether two-digit years may wrap round, as 99 and 00 do, or pass for quarters."""
    keys = [key for key in map(period_key, periods) if key]
    if len(keys) < 2 or any(max(key) >= 100 for key in keys):
        return False
    numbers = sorted({key[0] for key in keys})
    return any(len(key) > 1 for key in keys) or any(b - a > 50 for a, b in pairwise(numbers))


def period_key(period: str) -> tuple[int, ...]:
    """Return a period's numbers for sorting, the year first; empty if it has none.

    >>> period_key("2009Q3"), period_key("3T 2009"), period_key("jul-2009"), period_key("2003.0")
    ((2009, 3), (2009, 3), (2009, 7), (2003,))
    """
    text = re.sub(r"^([12])[.,_]([0-9]{3})$", r"\1\2", fold(period))  # 2003 shown as 2.003
    words = re.findall(r"[0-9]+|[a-z]+", re.sub(r"\.0$", "", text))
    numbers = [int(w) if w.isdigit() else ROMAN.get(w) or WORDS.get(w[:3]) for w in words]
    known = [number for number in numbers if number is not None]
    year_last = len(known) > 1 and known[-1] >= 1000 > known[0]
    return tuple(reversed(known) if year_last else known)


def read_periods(reader: Reader, name: str = "period") -> Labels:
    """Read a column of periods, named in the order of time, with spellings of one merged."""
    labels = reader.labels(name)
    keys = [period_key(text) for text in labels.names]
    if len(keys) > 1 and (doubt := _doubt(labels.names, keys)):
        remedy = "Write them alike, with the year in full: 2003, 2009Q3 or 2009-07."
        problem = f"{doubt}: {listed(labels.names)}"
        reader.refuse(problem, remedy, name)
        return labels
    spelling = dict(zip(keys[::-1], labels.names[::-1], strict=True))
    pairs = [(text, spelling[key]) for text, key in zip(labels.names, keys, strict=True)]
    reader.note_changes("spelling.one_period", name, pairs)
    ordered = [spelling[key] for key in sorted(spelling)]
    position = labels.renamed([usual for _, usual in pairs]).positions_in(ordered)
    return Labels(ordered, position.astype("int32"))


def _doubt(names: list[str], keys: list[tuple[int, ...]]) -> str | None:
    """Return why the periods cannot be ordered with certainty, or None if they can."""
    lengths = {len(key) for key in keys}
    if 0 in lengths or len(lengths) > 1:
        return "the periods cannot be put in order"
    if lengths != {1} and any(key[0] < 1000 for key in keys):
        return "the periods do not show which number is the year"
    if lacks_century(names):
        return "the years have no century"
    quarterly = {bool(re.search(r"(?<![a-z])(q|t|trim[a-z]*)(?![a-z])", fold(n))) for n in names}
    if lengths == {2} and len(quarterly) > 1:
        return "the periods mix quarters with other spans"
    if lengths == {3} and any(key[1] > 12 for key in keys):
        return "the dates have their month before their day"
    return None
