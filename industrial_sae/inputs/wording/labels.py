"""The words of the published tables: a language's own, and the labels for a run's codes."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any
from unicodedata import normalize

import polars as pl

from industrial_sae.errors import Fault, InputError, listed, suggest
from industrial_sae.inputs.formulas.parsing import EMPLOYMENT
from industrial_sae.inputs.survey.groupings import GROUP, SECOND, SECOND_NACE
from industrial_sae.inputs.survey.status import variables_of
from industrial_sae.inputs.toml_file import read_toml
from industrial_sae.reading.reader import Reader
from industrial_sae.reading.values.keys import match_names
from industrial_sae.reading.values.spelling import factorize, fold
from industrial_sae.settings.publishing import LANGUAGES
from industrial_sae.settings.yearly import Settings
from industrial_sae.survey.names import ALL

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


VARIABLE, AREAS = "variable", ("district", "province", "region")
SCALES = {"units": 1, "thousands": 10**3, "millions": 10**6}
FIELD = re.compile("(label|unit)(_[a-z]{2,3})?|shown_in")  # label_es is the label in Spanish
SCHEMA = dict.fromkeys(("level", "code", "field", "text"), pl.String)
Codes = dict[str, list[str]]  # by level: variable, an area level, subclass or a grouping
Place = tuple[str, str]  # a level and one of its codes


def codes_of(
    directory: pl.DataFrame, sample: pl.DataFrame, sectors: pl.DataFrame, settings: Settings
) -> Codes:
    """Return all the codes that a run has to label, by level."""
    second = factorize(directory[SECOND_NACE]).names if SECOND_NACE in directory else []
    return {
        **{name: sectors[name].drop_nulls().unique().to_list() for name in sectors.columns[1:]},
        "subclass": sectors["nace"].to_list(),
        **{
            name.removeprefix(GROUP): factorize(directory[name]).names
            for name in directory.columns
            if name.startswith(GROUP)
        },
        **(
            {f"{SECOND}subclass": second, f"{SECOND}division": sorted({c[:2] for c in second})}
            if second
            else {}
        ),
        VARIABLE: [*variables_of(sample), *settings.ratios, EMPLOYMENT],
        **{level: factorize(directory[level]).names for level in AREAS[:2]},
        "region": [ALL],
    }


def check_labels(
    reader: Reader, codes: Codes, grouping: str, ratios: Collection[str]
) -> pl.DataFrame:
    """Return a row for each text, with its code as the run spells it."""
    reader.require("kind", "code")
    others = reader.others(["kind", "code"])
    fields = {name: fold(name) for name in others if FIELD.fullmatch(fold(name))}
    if not fields:
        reader.require("label")
    for name in others:
        if name not in fields:
            reader.note("column_unread", name)
    places, rows = _places(reader, codes, grouping), list[tuple[str, ...]]()
    for name, field in fields.items():
        texts = [text and " ".join(normalize("NFC", text).split()) for text in reader.text(name)]
        if field == "shown_in":
            texts = [text and fold(text) for text in texts]
        _check_field(reader, name, list(zip(places, texts, strict=True)), ratios)
        rows += [
            (*place, field, text)
            for row_places, text in zip(places, texts, strict=True)
            for place in row_places
            if text
        ]
    reader.findings.raise_faults()
    return pl.DataFrame(sorted(set(rows)), SCHEMA, orient="row")


def _places(reader: Reader, codes: Codes, grouping: str) -> list[list[Place]]:
    """Return what each row names. A sector is looked for in the published grouping first."""
    activities = [level for level in codes if level not in (VARIABLE, *AREAS)]
    levels = {fold(level): [level] for level in codes} | {"area": list(AREAS)}
    levels |= {
        "sector": [level for level in activities if not level.startswith(SECOND)],
        "ratio": [VARIABLE],
    }
    kinds = [fold(kind or "") for kind in reader.text("kind")]
    remedy = f"Write variable, sector or area; or one of {listed([*AREAS, *activities])}."
    unknown = pl.Series([kind not in levels for kind in kinds])
    reader.fault("kind", unknown, "is not a kind of label", remedy)
    given = reader.text("code")
    reader.fault("code", given.is_null(), "is blank", f"Fill it in. The region's is '{ALL}'.")
    reader.findings.raise_faults()

    matches = {
        level: match_names(given.to_list(), known, codes=level in activities)
        for level, known in codes.items()
    }
    places = []
    for row, kind in enumerate(kinds):
        meanings = [(level, code) for level in levels[kind] if (code := matches[level][row])]
        places.append([place for place in meanings if place[0] == grouping] or meanings)
    reader.fault(
        "code",
        pl.Series(
            [kind == "area" and len(named) > 1 for kind, named in zip(kinds, places, strict=True)]
        ),
        "is both a district's and a province's",
        "Write district or province as its kind.",
    )
    if unused := [code for code, named in zip(given, places, strict=True) if not named]:
        reader.note("rows_skipped.not_in_run", "code", names=unused)
    return places


def _check_field(
    reader: Reader, name: str, rows: list[tuple[list[Place], str | None]], ratios: Collection[str]
) -> None:
    entries = [
        (at, *place, text) for at, (places, text) in enumerate(rows) for place in places if text
    ]
    texts, codes = defaultdict[Place, set[str]](set), defaultdict[Place, set[str]](set)
    for _, level, code, text in entries:
        texts[level, code].add(text)
        codes[level, text].add(code)

    def fault(at_fault: set[int], problem: str, remedy: str) -> None:
        reader.fault(name, pl.Series([at in at_fault for at in range(len(rows))]), problem, remedy)

    differing = {at for at, level, code, _ in entries if len(texts[level, code]) > 1}
    fault(differing, "differs for one code", "Keep one row for each code.")
    of_ratios = [
        (at, text) for at, level, code, text in entries if level == VARIABLE and code in ratios
    ]
    if fold(name).startswith("label"):
        shared = {at for at, level, _, text in entries if len(codes[level, text]) > 1}
        fault(shared, "is the same for several codes", "Give each a name of its own.")
    elif fold(name).startswith("unit"):
        percent = {at for at, text in of_ratios if re.search("%|per_?cent|por_?c[ie]", fold(text))}
        remedy = "A ratio is published as it is, 0.25 and not 25. Leave its unit blank."
        fault(percent, "calls a ratio a percentage", remedy)
    else:
        unknown = {at for at, *_, text in entries if text not in SCALES}
        fault(unknown, "is not a scale", f"Write one of {listed(list(SCALES))}, or leave it blank.")
        scaled = {at for at, text in of_ratios if SCALES.get(text, 1) > 1}
        fault(scaled, "scales a ratio", "Leave it blank: a ratio is shown as it is.")
