"""The words of the published tables: English, Spanish, or an office's own file."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import polars as pl

from industrial_sae.errors import Fault, InputError, listed, suggest
from industrial_sae.inputs.toml_file import read_toml
from industrial_sae.settings.publishing import LANGUAGES

FOLDER = Path(__file__).with_name("languages")
SLOT = re.compile(r"\{(\w+)\}")
FALLBACK = "fallback"
# Entries that programs read, with the form that each needs.
FORMS = {
    "code": ("[a-z]{2,3}", 'Give the language\'s two or three small letters, as code = "eu".'),
    FALLBACK: ("|".join(LANGUAGES), f"Write one of {listed(LANGUAGES)}."),
    "decimal_mark": ("[.,]", 'Write "." or ",".'),
    "thousands_mark": (r"[.,'’\s]?", 'Write ".", ",", a space or nothing.'),
}


@dataclass(frozen=True)
class Language:
    """The published words and number formats of one language. Call it with a key for a text."""

    entries: Mapping[str, str]
    lacking: list[str]  # the entries that came from the fallback

    @property
    def code(self) -> str:
        """The language's code, such as "es"."""
        return self.entries["code"]

    def __call__(self, key: str, **facts: str | float) -> str:
        """Return the entry with its slots filled. What is put in is never read as a slot."""
        texts = {k: v if isinstance(v, str) else self.number(v) for k, v in facts.items()}
        return SLOT.sub(lambda slot: texts[slot[1]], self.entries[key])

    def number(self, value: float, form: str = "z,.12g") -> str:
        """Write a number with the language's own marks for thousands and decimals."""
        marks = {",": self.entries["thousands_mark"], ".": self.entries["decimal_mark"], "-": "−"}
        return format(value, form).translate(str.maketrans(marks))

    def percent(self, fraction: float, form: str = "z,.1f") -> str:
        """Write a fraction as a percentage."""
        return self("unit.percent", number=self.number(100 * fraction, form))


def language_of(name: str, office_entries: pl.DataFrame | None) -> Language:
    """Return a built-in language, or an office's own with its gaps filled from the fallback.

    ``office_entries`` is what ``read_language`` gave for that name.
    """
    if office_entries is None:
        return Language(_built_in(name), [])
    entries = dict(office_entries.rows())
    fallback = _built_in(entries.get(FALLBACK, LANGUAGES[0]))
    return Language(fallback | entries, [key for key in fallback if key not in entries])


def read_language(name: str) -> pl.DataFrame | None:
    """Return the entries of an office's file, checked against the English; None if built in."""
    if name in LANGUAGES:
        return None
    entries = dict(_flat(read_toml(Path(name))))
    if faults := [Fault(name, *fault) for fault in _faults({"code": ""} | entries)]:
        raise InputError(*faults)
    return pl.DataFrame({"key": list(entries), "text": list(entries.values())})


def _faults(entries: dict[str, Any]) -> Iterator[tuple[str, str]]:
    english = _built_in(LANGUAGES[0])
    for key, text in entries.items():
        if key not in english and key != FALLBACK:
            yield f"unknown entry '{key}'", suggest(key, english)
        elif not isinstance(text, str):
            yield f"'{key}' is not text", "Put it in quotes."
        elif key in FORMS:
            if not re.fullmatch(FORMS[key][0], text):
                yield f"'{key}' cannot be {text!r}", FORMS[key][1]
        elif not text.strip():
            yield f"'{key}' is blank", "Fill it in, or remove the line."
        elif set(SLOT.findall(text)) != set(SLOT.findall(english[key])):
            remedy = f'Keep the words in braces as they are in English: "{english[key]}".'
            yield f"'{key}' has other slots than it needs", remedy
    marks = _built_in("es" if entries.get(FALLBACK) == "es" else "en") | entries
    if marks["decimal_mark"] == marks["thousands_mark"]:
        yield "has one mark for decimals and thousands", "Give decimal_mark and thousands_mark."


@cache
def _built_in(code: str) -> dict[str, str]:
    return dict(_flat(read_toml(FOLDER / f"{code}.toml")))


def _flat(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in table.items():
        if isinstance(value, Mapping):
            yield from _flat(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value
