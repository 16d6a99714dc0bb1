"""Check the labels table: names and units for a run's variables, sectors and areas."""

import re
from collections import defaultdict
from collections.abc import Collection
from unicodedata import normalize

import polars as pl

from industrial_sae.errors import listed
from industrial_sae.inputs.formulas.parsing import EMPLOYMENT
from industrial_sae.inputs.survey.status import variables_of
from industrial_sae.reading.reader import Reader
from industrial_sae.reading.values.keys import match_names
from industrial_sae.reading.values.labels import factorize
from industrial_sae.reading.values.spelling import fold
from industrial_sae.settings.yearly import Settings
from industrial_sae.survey.names import ALL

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
    return {
        **{name: sectors[name].drop_nulls().unique().to_list() for name in sectors.columns[1:]},
        "subclass": sectors["nace"].to_list(),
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
    levels |= {"sector": activities, "ratio": [VARIABLE]}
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
