"""Check the sectors table, and give each subclass its sector in every grouping."""

from collections.abc import Sequence

import polars as pl

from industrial_sae.errors import Fault, InputError, counted
from industrial_sae.estimation.data.names import ALL
from industrial_sae.inputs.survey.classification import standard_groupings
from industrial_sae.reading.reader import Reader
from industrial_sae.reading.values.codes import codes_in
from industrial_sae.reading.values.keys import match_names
from industrial_sae.reading.values.labels import BLANK, Labels
from industrial_sae.reading.values.spelling import fold

DIVISION = "division"


def assign_sectors(
    reader: Reader | None, subclasses: list[str], classification: str | None = None
) -> pl.DataFrame:
    """One row for each subclass: nace, the user's groupings, division, and the standard ones."""
    divisions = [code[:2] for code in subclasses]
    groupings: dict[str, list[str | None]] = {}
    if reader is not None:
        reader.require("nace")
        codes, headers = reader.codes("nace", covering=subclasses), reader.others(["nace"])
        if not headers:
            problem = "has no grouping beside the codes"
            raise InputError(Fault(reader.table.name, problem, "Add a column of sector names."))
        for header in headers:
            sectors = longest_matches(reader, header, codes, subclasses)
            _require_covered(reader, header, subclasses, sectors)
            if fold(header) in ("subclass", ALL) or (
                fold(header) == DIVISION
                and match_names([s or "" for s in sectors], set(divisions), codes=True) != divisions
            ):
                problem = "has the name of a built-in activity level"
                reader.refuse(problem, "Rename the column.", header)
            else:
                groupings[DIVISION if fold(header) == DIVISION else header] = sectors
    columns: dict[str, Sequence[str | None]] = {
        "nace": subclasses,
        **groupings,
        DIVISION: divisions,
    }
    for name, sector_of in standard_groupings(classification).items():
        if fold(name) not in map(fold, columns):  # the user's own version wins
            columns[name] = [sector_of.get(division) for division in divisions]
    return pl.DataFrame(columns, schema=dict.fromkeys(columns, pl.String))


def longest_matches(
    reader: Reader, header: str, codes: Labels, subclasses: list[str]
) -> list[str | None]:
    """Each subclass's sector, taken from the longest listed code that it begins with."""
    sectors = reader.labels(header, required=False)
    by_code: dict[str, set[str]] = {}
    for code, sector in zip(codes.index.tolist(), sectors.index.tolist(), strict=True):
        if BLANK not in (code, sector):
            for each in codes_in(codes.names[code]):
                by_code.setdefault(each, set()).add(sectors.names[sector])
    reader.fault(
        header,
        codes.where(
            [any(len(by_code.get(c, ())) > 1 for c in codes_in(name)) for name in codes.names]
        ),
        "gives one code several sectors",
        "Keep one row for each code.",
        lambda position: f" for {codes.names[codes.index[position]]}",
    )

    def match(subclass: str) -> str | None:
        prefixes = (subclass[:length] for length in range(len(subclass), 0, -1))
        return next((min(by_code[prefix]) for prefix in prefixes if prefix in by_code), None)

    return [match(subclass) for subclass in subclasses]


def _require_covered(
    reader: Reader, header: str, subclasses: list[str], matches: list[str | None]
) -> None:
    if missed := [code for code, found in zip(subclasses, matches, strict=True) if found is None]:
        reader.refuse(
            f"no sector covers {counted(len(missed), 'subclass', 'subclasses')} in use",
            "Add a row for each, or for a shorter code that it begins with.",
            header,
            missed,
        )
