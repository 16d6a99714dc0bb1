"""Read the settings' identities and ratios, whose variables may have any name."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from difflib import get_close_matches
from typing import TypeVar

import numpy as np

from industrial_sae.errors import Fault, InputError, suggest
from industrial_sae.reading.values.keys import key_of, name_finder
from industrial_sae.support.types import Floats

EMPLOYMENT = "employment"  # stands beside the variables, as if it were one
UNITS = "units"  # in a ratio, the number of establishments; unless a variable has that name
T = TypeVar("T")
SIGNS = {"+": 1, "-": -1, "−": -1}
# What makes a piece of text a calculation, rather than a misspelt name.
OPERATOR = re.compile(
    r"[*/^%()|&×÷+−]|\s-|\b(?:and|or|not)\b|^[0-9][0-9.,]*(?=\s|$)", re.IGNORECASE
)
IDENTITY_FORM = (
    'An identity only adds and subtracts variables, as "a = b + c". A rule may also hold numbers'
    " and multiples."
)
RATIO_FORM = (
    'A ratio divides one variable by another, as "a / b". For a sum or a multiple, add a column to'
    " the sample."
)


def identity_signs(texts: Sequence[str], variables: list[str]) -> Floats:
    """[identity, V] the signs of a sum that is zero."""
    signs = np.zeros((len(texts), len(variables)))
    if not texts:
        return signs
    find, reach = name_finder(variables), most_pieces(variables)
    position = {name: at for at, name in enumerate(variables)}
    for row, text in zip(signs, texts, strict=True):
        source, sides = f"identity '{text}'", text.split("=")
        if len(sides) != 2:
            raise InputError(Fault(source, "does not have one '='", 'Write it as "a = b + c".'))
        for side, own in zip((1, -1), sides, strict=True):
            for sign, piece, name in signed_terms(own, find, reach):
                if name is None:
                    raise unknown_term(piece, variables, source, IDENTITY_FORM)
                if row[at := position[name]]:
                    raise InputError(
                        Fault(source, f"has '{name}' twice", "Name each variable once.")
                    )
                row[at] = side * sign
        if np.count_nonzero(row) < 2:
            raise InputError(Fault(source, "has under two variables", 'Write it as "a = b + c".'))
    return signs


def identities_among(texts: Sequence[str], variables: list[str], chosen: list[str]) -> Floats:
    """[identity, chosen] of some variables, which no identity reaches out of."""
    signs = identity_signs(texts, variables)[:, [variables.index(name) for name in chosen]]
    return signs[signs.any(axis=1)]


def most_pieces(names: list[str]) -> int:
    """Into how many pieces the signs can cut a name, whose every gap may be spelt as a hyphen."""
    return 1 + max((len(re.findall("[_+−]", key_of(name))) for name in names), default=0)


def signed_terms(
    text: str, term_of: Callable[[str], T | None], reach: int
) -> Iterator[tuple[int, str, T | None]]:
    """Each term's sign, its text, and what it means; that is None for a piece that is no term.

    The longest run of up to ``reach`` pieces that makes a term is one, so a name may hold a hyphen.
    """
    if text.strip() == "0":
        return
    pieces = re.split("([-+−])", text)
    pieces = pieces[1:] if len(pieces) > 1 and not pieces[0].strip() else ["+", *pieces]
    start = 0
    while start < len(pieces):
        for end in range(min(start + 2 * reach, len(pieces)), start, -2):
            piece = "".join(pieces[start + 1 : end]).strip()
            if term := term_of(piece) if pieces[end - 1].strip() else None:
                break
        yield SIGNS[pieces[start]], piece, term
        start = end


def identity_text(signs: Floats, variables: list[str]) -> str:
    """An identity in words, with its shorter side first: "total = a + b"."""
    sides = [[variables[at] for at in np.flatnonzero(signs == side)] for side in (1, -1)]
    return " = ".join(
        " + ".join(names) or "0" for names in sorted(sides, key=lambda own: len(own) or np.inf)
    )


def ratio_parts(ratios: Mapping[str, str], variables: list[str]) -> dict[str, tuple[str, str]]:
    """Each ratio's numerator and denominator."""
    known, found = [*variables, EMPLOYMENT], {}
    is_taken = name_finder(known)
    of_parts = known if not ratios or is_taken(UNITS) else [*known, UNITS]
    find = name_finder(of_parts)
    for name, text in ratios.items():
        source = f"ratio '{name}'"
        if not name.strip() or is_taken(name):
            raise InputError(
                Fault(source, "has no name of its own", "Give it one that no variable has.")
            )
        # A name may hold slashes itself.
        cuts = list(re.finditer("/", text))[: 1 + max(part.count("/") for part in known)]
        splits = [(text[: cut.start()].strip(), text[cut.end() :].strip()) for cut in cuts]
        if not splits:
            raise InputError(Fault(source, f"'{text}' has no '/'", 'Write it as "a / b".'))
        for top, bottom in (map(find, pair) for pair in splits):
            if top and bottom:
                found[name] = top, bottom
        if name not in found:
            piece = next(part for part in splits[0] if not find(part))
            raise unknown_term(piece, of_parts, source, RATIO_FORM)
        if not set(found[name]) & set(variables):
            raise InputError(Fault(source, "has no variable", "Name one of the sample's."))
        if len(set(found[name])) == 1:
            raise InputError(Fault(source, "divides a variable by itself", "Name two variables."))
    return found


def unknown_term(piece: str, known: list[str], source: str, form: str) -> InputError:
    """The error for a misspelt name, or for a calculation that the formula's ``form`` rules out."""
    if not piece:
        return InputError(Fault(source, "lacks a term", form))
    shown = piece if len(piece) <= 100 else piece[:100] + "…"
    nearest = "".join(get_close_matches(shown, known, n=1))
    is_calculation = any(operator not in nearest for operator in OPERATOR.findall(piece))
    remedy = form if is_calculation else suggest(shown, known)
    return InputError(Fault(source, f"'{shown}' is not a variable of the run", remedy))
