"""Periods in the order of time, as people write them."""

import re

from industrial_sae.errors import listed
from industrial_sae.reading.reader import Reader
from industrial_sae.reading.values.labels import Labels
from industrial_sae.reading.values.spelling import fold

MONTHS = (
    *("jan ene", "feb", "mar", "apr abr", "may", "jun"),
    *("jul", "aug ago", "sep set", "oct", "nov", "dec dic"),
)
WORDS = {name: at for at, names in enumerate(MONTHS, 1) for name in names.split()}
ROMAN = {"i": 1, "ii": 2, "iii": 3, "iv": 4}


def period_key(period: str) -> tuple[int, ...]:
    """Its numbers, the year first; empty if it has none.

    >>> period_key("2009Q3"), period_key("3T 2009"), period_key("jul-2009"), period_key("2003.0")
    ((2009, 3), (2009, 3), (2009, 7), (2003,))
    """
    text = re.sub(r"^([12])[.,_]([0-9]{3})$", r"\1\2", fold(period))  # 2003 shown as 2.003
    words = re.findall(r"[0-9]+|[a-z]+", re.sub(r"\.0$", "", text))
    numbers = [int(w) if w.isdigit() else ROMAN.get(w) or WORDS.get(w[:3]) for w in words]
    found = [number for number in numbers if number is not None]
    year_last = len(found) > 1 and found[-1] >= 1000 > found[0]
    return tuple(reversed(found) if year_last else found)


def read_periods(reader: Reader, name: str = "period") -> Labels:
    """The names are in the order of time, and spellings of one period are merged."""
    labels = reader.labels(name)
    keys = [period_key(text) for text in labels.names]
    if len(keys) > 1 and (doubt := _doubt(labels.names, keys)):
        remedy = "Write them alike, with the year in full: 2003, 2009Q3 or 2009-07."
        problem = f"{doubt}: {listed(labels.names)}"
        reader.refuse(problem, remedy, name)
        return labels
    spelling = dict(zip(keys[::-1], labels.names[::-1], strict=True))
    pairs = [(text, spelling[key]) for text, key in zip(labels.names, keys, strict=True)]
    reader.note_changes("warning", "spelling", name, "took as one period", pairs)
    ordered = [spelling[key] for key in sorted(spelling)]
    position = labels.renamed([usual for _, usual in pairs]).positions_in(ordered)
    return Labels(ordered, position.astype("int32"))


def _doubt(names: list[str], keys: list[tuple[int, ...]]) -> str | None:
    lengths = {len(key) for key in keys}
    if 0 in lengths or len(lengths) > 1:
        return "the periods cannot be put in order"
    if lengths != {1} and any(key[0] < 1000 for key in keys):
        return "the periods do not show which number is the year"
    quarterly = {bool(re.search(r"(?<![a-z])(q|t|trim[a-z]*)(?![a-z])", fold(n))) for n in names}
    if lengths == {2} and len(quarterly) > 1:
        return "the periods mix quarters with other spans"
    if lengths == {3} and any(key[1] > 12 for key in keys):
        return "the dates have their month before their day"
    return None
