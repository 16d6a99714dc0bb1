"""Spellings that people take for the same."""

import re
import unicodedata

GAPS = re.compile(r"[\s_\-‐-―]+")


def fold(text: str) -> str:
    """Without case, accents or invisible marks; spaces, hyphens and underscores are all one.

    >>> fold(" Álava"), fold("Value  added") == fold("VALUE_ADDED")
    ('alava', True)
    """
    if not text.isascii():
        parts = unicodedata.normalize("NFKD", text)
        text = "".join(c for c in parts if unicodedata.category(c) not in ("Mn", "Cf"))
    return GAPS.sub("_", text.strip().casefold())
