"""Fold together the spellings that people take for the same."""

import re
import unicodedata
from functools import lru_cache

GAPS = re.compile(r"[\s_\-‐-―]+")
# In lower case. SAS also writes .A to .Z and ._ for its special missing values.
MISSING = [
    *("na", "n/a", "#n/a", "n.a.", "nd", "n/d", "#n/d", "n.d.", "nan", "null", "none", "<na>"),
    *(".", "..", "...", "…", "\\n", "(null)", *(f".{c}" for c in "abcdefghijklmnopqrstuvwxyz_")),
]
YES = (
    *("1", "1.0", "1,0", "1.00", "1,00", "true", "t", "verdadero", "vrai", "wahr"),
    *("yes", "y", "si", "s", "bai", "oui", "ja", "jah", "sim", "da", "x"),
)
NO = (
    *("0", "0.0", "0,0", "0.00", "0,00", "false", "f", "falso", "faux", "falsch"),
    *("no", "n", "ez", "non", "nein", "nee", "nej", "ei", "nao", "ne"),
)


@lru_cache(maxsize=2**14)
def fold(text: str) -> str:
    """Drop case, accents and invisible marks, and make spaces, hyphens and underscores all one.

    >>> fold(" Álava"), fold("Value  added") == fold("VALUE_ADDED")
    ('alava', True)
    """
    if not text.isascii():
        parts = unicodedata.normalize("NFKD", text)
        text = "".join(c for c in parts if unicodedata.category(c) not in ("Mn", "Cf"))
    return GAPS.sub("_", text.strip().casefold())


def header_key(text: str) -> str:
    """Fold a header, but keep N apart from n: they are a population's size and its sample's."""
    return "N" if text.strip() == "N" else fold(text)


def unwrapped(text: str) -> str:
    """Remove the ="007" or '007 that keeps a spreadsheet from changing a cell."""
    text = text.strip()
    if text.startswith('="') and text.endswith('"'):
        return text[2:-1].strip()
    return text.removeprefix("'")
