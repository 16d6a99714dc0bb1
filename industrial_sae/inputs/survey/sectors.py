"""Give each subclass its sector in every grouping, from the sectors table and the NACE revision."""

from collections.abc import Sequence
from functools import cache

import polars as pl

from industrial_sae.errors import Fault, InputError, counted
from industrial_sae.reading.reader import Reader
from industrial_sae.reading.values.codes import codes_in
from industrial_sae.reading.values.keys import match_names
from industrial_sae.reading.values.spelling import BLANK, Labels, fold
from industrial_sae.survey.names import ALL

_A31 = (
    "A 01-02, B 05, CA 10-12, CB 13-14, DA 15-16, DB 17-18, DC 19, DD 20, DE 21-22, DF 23, DG 24,"
    " DH 25, DI 26, DJ 27-28, DK 29, DL 30-33, DM 34-35, DN 36-37, E 40-41, F 45, G 50-52, H 55,"
    " I 60-64, J 65-67, K 70-74, L 75, M 80, N 85, O 90-93, P 95-97, Q 99"
)
_A38 = (
    "A 01-03, B 05-09, CA 10-12, CB 13-15, CC 16-18, CD 19, CE 20, CF 21, CG 22-23, CH 24-25,"
    " CI 26, CJ 27, CK 28, CL 29-30, CM 31-33, D 35, E 36-39, F 41-43, G 45-47, H 49-53, I 55-56,"
    " JA 58-60, JB 61, JC 62-63, K 64-66, L 68, MA 69-71, MB 72, MC 73-75, N 77-82, O 84, P 85,"
    " QA 86, QB 87-88, R 90-93, S 94-96, T 97-98, U 99"
)
_SECTIONS_2_1 = (
    "A 01-03, B 05-09, C 10-33, D 35, E 36-39, F 41-43, G 46-47, H 49-53, I 55-56, J 58-60,"
    " K 61-63, L 64-66, M 68, N 69-75, O 77-82, P 84, Q 85, R 86-88, S 90-93, T 94-96, U 97-98,"
    " V 99"
)
_FINEST = {"nace1.1": ("A31", _A31), "nace2": ("A38", _A38), "nace2.1": ("section", _SECTIONS_2_1)}
REVISIONS = tuple(_FINEST)


@cache
def standard_groupings(classification: str | None) -> dict[str, dict[str, str]]:
    """Return the sector of every division, in each standard grouping of a NACE revision."""
    if classification is None:
        return {}
    name, ranges = _FINEST[classification]
    finest = {
        f"{division:02}": sector
        for sector, span in map(str.split, ranges.split(","))
        for division in range(int(span[:2]), int(span[-2:]) + 1)
    }
    return {name: finest, "section": {division: sector[0] for division, sector in finest.items()}}


def divisions_of(classification: str | None) -> set[str]:
    """Return the two-digit codes of a NACE revision; none if the classification is another."""
    return set(standard_groupings(classification).get("section", ()))


DIVISION = "division"


def assign_sectors(
    reader: Reader | None, subclasses: list[str], classification: str | None = None
) -> pl.DataFrame:
    """Return a row for each subclass: nace, the user's groupings, division and standard ones."""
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
    """Return each subclass's sector, taken from the longest listed code that it begins with."""
    sectors = reader.labels(header, required=False)
    by_code: dict[str, set[str]] = {}
    for code, sector in zip(codes.index.tolist(), sectors.index.tolist(), strict=True):
        if BLANK not in (code, sector):
            for listed_code in codes_in(codes.names[code]):
                by_code.setdefault(listed_code, set()).add(sectors.names[sector])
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
    if missed := [code for code, sector in zip(subclasses, matches, strict=True) if sector is None]:
        reader.refuse(
            f"no sector covers {counted(len(missed), 'subclass', 'subclasses')} in use",
            "Add a row for each, or for a shorter code that it begins with.",
            header,
            missed,
        )
