"""Read the settings' identities and ratios, whose variables may have any name."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import TypeVar

import numpy as np

from industrial_sae.errors import Fault, InputError, suggest
from industrial_sae.reading.values.keys import match_name, match_names
from industrial_sae.support.types import Floats

EMPLOYMENT = "employment"  # stands beside the variables, as if it were one
UNITS = "units"  # in a ratio, the number of establishments; unless a variable has that name
T = TypeVar("T")
SIGNS = {"+": 1, "-": -1, "−": -1}


def identity_signs(texts: Sequence[str], variables: list[str]) -> Floats:
    """[identity, V] the signs of a sum that is zero."""
    signs = np.zeros((len(texts), len(variables)))
    for row, text in zip(signs, texts, strict=True):
        source, sides = f"identity '{text}'", text.split("=")
        if len(sides) != 2:
            raise InputError(Fault(source, "does not have one '='", 'Write it as "a = b + c".'))
        for side, own in zip((1, -1), sides, strict=True):
            for sign, name in signed_terms(
                own, partial(match_name, known=variables), variables, source
            ):
                if row[at := variables.index(name)]:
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


def signed_terms(
    text: str, term_of: Callable[[str], T | None], known: list[str], source: str
) -> Iterator[tuple[int, T]]:
    """The longest run of pieces that makes a term is one, so a name may hold a hyphen."""
    if text.strip() == "0":
        return
    pieces = re.split("([-+−])", text)
    pieces = pieces[1:] if len(pieces) > 1 and not pieces[0].strip() else ["+", *pieces]
    while pieces:
        for end in range(len(pieces), 1, -2):
            if pieces[end - 1].strip() and (term := term_of("".join(pieces[1:end]).strip())):
                break
        else:
            raise _unknown(pieces[1].strip(), known, source)
        yield SIGNS[pieces[0]], term
        pieces = pieces[end:]


def identity_text(signs: Floats, variables: list[str]) -> str:
    """An identity in words, with its shorter side first: "total = a + b"."""
    sides = [[variables[at] for at in np.flatnonzero(signs == side)] for side in (1, -1)]
    return " = ".join(
        " + ".join(names) or "0" for names in sorted(sides, key=lambda own: len(own) or np.inf)
    )


def ratio_parts(ratios: Mapping[str, str], variables: list[str]) -> dict[str, tuple[str, str]]:
    """Each ratio's numerator and denominator."""
    known, found = [*variables, EMPLOYMENT], {}
    for name, text in ratios.items():
        source = f"ratio '{name}'"
        if not name.strip() or match_name(name, known):
            raise InputError(
                Fault(source, "has no name of its own", "Give it one that no variable has.")
            )
        splits = [
            (text[: cut.start()].strip(), text[cut.end() :].strip())
            for cut in re.finditer("/", text)
        ]
        if not splits:
            raise InputError(Fault(source, f"'{text}' has no '/'", 'Write it as "a / b".'))
        of_parts = known if match_name(UNITS, known) else [*known, UNITS]
        for top, bottom in (match_names(pair, of_parts) for pair in splits):
            if top and bottom:
                found[name] = top, bottom
        if name not in found:
            raise _unknown(
                next(n for n in splits[0] if not match_name(n, of_parts)), of_parts, source
            )
        if not set(found[name]) & set(variables):
            raise InputError(Fault(source, "has no variable", "Name one of the sample's."))
        if len(set(found[name])) == 1:
            raise InputError(Fault(source, "divides a variable by itself", "Name two variables."))
    return found


def _unknown(name: str, known: list[str], source: str) -> InputError:
    return InputError(Fault(source, f"'{name}' is not a variable of the run", suggest(name, known)))
