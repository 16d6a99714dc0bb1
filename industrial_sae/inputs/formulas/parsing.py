"""Read the settings' identities, ratios and comparisons. They are parsed, and never run as code."""

import operator
import re
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from difflib import get_close_matches
from functools import lru_cache
from typing import Any, NamedTuple, TypeVar

import numpy as np
import polars as pl

from industrial_sae.errors import Fault, InputError, suggest
from industrial_sae.reading.table import Findings
from industrial_sae.reading.values.keys import key_of, match_name, name_finder
from industrial_sae.reading.values.numbers import COMMA, MARK_NAMES, POINT, number_cells
from industrial_sae.settings.base import LARGEST, ReadSettings
from industrial_sae.support.rounding import rounding_of
from industrial_sae.support.types import Flags, Floats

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
    """Return each identity as the signs of a sum that is zero, [identity, V]."""
    signs = np.zeros((len(texts), len(variables)))
    if not texts:
        return signs
    find, reach = name_finder(variables), most_pieces(variables)
    position = {name: at for at, name in enumerate(variables)}
    for row, text in zip(signs, texts, strict=True):
        source, sides = f"identity '{text}'", text.split("=")
        if len(sides) != 2:
            raise InputError(Fault(source, "does not have one '='", 'Write it as "a = b + c".'))
        for side, expression in zip((1, -1), sides, strict=True):
            for sign, piece, name in signed_terms(expression, find, reach):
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
    """Return the identities' signs among some variables, [identity, chosen].

    No identity may reach out of the chosen variables.
    """
    signs = identity_signs(texts, variables)[:, [variables.index(name) for name in chosen]]
    return signs[signs.any(axis=1)]


def most_pieces(names: list[str]) -> int:
    """Return the most pieces that signs can cut a name into, if each gap is spelt as a hyphen."""
    return 1 + max((len(re.findall("[_+−]", key_of(name))) for name in names), default=0)


def signed_terms(
    text: str, term_of: Callable[[str], T | None], reach: int
) -> Iterator[tuple[int, str, T | None]]:
    """Yield each term's sign, text and meaning; the meaning is None for a piece that is no term.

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
    """Return an identity in words, with its shorter side first: "total = a + b"."""
    sides = [[variables[at] for at in np.flatnonzero(signs == side)] for side in (1, -1)]
    return " = ".join(
        " + ".join(names) or "0" for names in sorted(sides, key=lambda terms: len(terms) or np.inf)
    )


def ratio_parts(ratios: Mapping[str, str], variables: list[str]) -> dict[str, tuple[str, str]]:
    """Return each ratio's numerator and denominator."""
    known, parts = [*variables, EMPLOYMENT], {}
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
                parts[name] = top, bottom
        if name not in parts:
            piece = next(part for part in splits[0] if not find(part))
            raise unknown_term(piece, of_parts, source, RATIO_FORM)
        if not set(parts[name]) & set(variables):
            raise InputError(Fault(source, "has no variable", "Name one of the sample's."))
        if len(set(parts[name])) == 1:
            raise InputError(Fault(source, "divides a variable by itself", "Name two variables."))
    return parts


def unknown_term(piece: str, known: list[str], source: str, form: str) -> InputError:
    """Return the error for a misspelt name, or for a calculation that the ``form`` rules out."""
    if not piece:
        return InputError(Fault(source, "lacks a term", form))
    shown = piece if len(piece) <= 100 else piece[:100] + "…"
    nearest = "".join(get_close_matches(shown, known, n=1))
    is_calculation = any(operator not in nearest for operator in OPERATOR.findall(piece))
    remedy = form if is_calculation else suggest(shown, known)
    return InputError(Fault(source, f"'{shown}' is not a variable of the run", remedy))


TESTS: dict[str, Callable[[Any, Any], Any]] = {
    **dict.fromkeys(("<=", "≤"), operator.le),
    **dict.fromkeys((">=", "≥"), operator.ge),
    **dict.fromkeys(("!=", "<>", "≠"), operator.ne),
    **dict.fromkeys(("==", "="), operator.eq),
    "<": operator.lt,
    ">": operator.gt,
}
NOISE = 1e-12  # of a figure, in sums of doubles
SLACK = 1e-5  # of a figure, beside half of its column's last place
# Brackets would make a cell negative, so they are no part of a number here.
LIKE_A_NUMBER = re.compile(r"[-+−]?[^-+−*()0-9]{0,5}[0-9](?:[^-+−*()]|(?<=[0-9.,][eE])[-+−])*")
NUMBER_SIGNS = 2  # a number's own, and its exponent's
FORM = (
    'Either side only adds variables, numbers and multiples. Write a / b > 0.5 as "a > 0.5 * b",'
    ' and the rule abs(a) <= b as two: "a <= b" and "-a <= b". Otherwise add a column to the'
    " sample."
)


def gaps_of(weights: Floats, values: Floats) -> Floats:
    """Return the weighted sums of ``values[term, row]``, [sum, row], zero where so on paper.

    Counts, rules and identities all take two sides for equal by this one tolerance.

    >>> gaps_of(np.array([[1.0, 1, -1]]), np.array([[0.1], [0.2], [0.3]])).item()
    0.0
    """
    gap = np.einsum("kv,vr->kr", weights, values)
    noise = NOISE * np.einsum("kv,vr->kr", np.abs(weights), np.abs(values))
    return np.where(np.abs(gap) <= noise, 0.0, gap)


def rounding_gaps(weights: Floats, values: Floats, steps: Floats) -> Floats:
    """Return how far weighted sums may be off, [sum, row], if each term was rounded to its step."""
    return np.abs(weights) @ (steps[:, None] / 2 + SLACK * np.abs(values))


class Condition(NamedTuple):
    """A condition compares a weighted sum of variables and a constant with zero."""

    text: str
    weights: dict[str, float]
    constant: float
    test: Callable[[Any, Any], Any]
    numbers: tuple[str, ...]  # as they are written

    def gap(self, values: Mapping[str, Floats]) -> Floats:
        """Return the left side less the right; NaN where a value is blank."""
        terms = [values[name] for name in self.weights]
        weights = np.array([[*self.weights.values(), self.constant]])
        return gaps_of(weights, np.stack([*terms, np.ones(len(terms[0]))]))[0]

    def holds(self, gap: Floats) -> Flags:
        """Return whether each gap meets the condition; rounding is not allowed for."""
        return np.asarray(self.test(gap, 0))

    @property
    def is_equation(self) -> bool:
        """Whether the two sides must be equal."""
        return self.test is operator.eq

    def broken(self, values: Mapping[str, Floats]) -> Flags:
        """Mark the rows that fail it by more than the rounding of their figures can explain."""
        gap, terms = self.gap(values), np.stack([values[name] for name in self.weights])
        if self.test(0, 0):
            steps = np.zeros(len(terms))
            if len(terms) > 2 or self.is_equation:  # rounding keeps two figures in their order
                steps = np.array([rounding_of(term[~np.isnan(term)]) for term in terms])
            allowed = rounding_gaps(np.array([*self.weights.values()]), terms, steps)
            gap = np.where(np.abs(gap) <= allowed, 0, gap)
        return ~self.holds(gap) & ~np.isnan(gap)


@lru_cache(maxsize=2**12)
def readings(text: str) -> dict[str, float]:
    """Return what the text would be in a table's cell, by each decimal mark that can read it.

    >>> readings("1,5"), readings("1.000")
    ({',': 1.5}, {'.': 1.0, ',': 1000.0})
    """
    if not LIKE_A_NUMBER.fullmatch(text):
        return {}
    read = number_cells(pl.Series([text])).read
    return {mark: read[mark].item() for mark in (POINT, COMMA) if read[mark].count()}


class Term(NamedTuple):
    """A term is a variable, a number, or their product."""

    name: str | None
    number: str | None  # as it is written


def comparison_of(
    text: str,
    variables: list[str],
    source: str,
    ratios: Collection[str] = (),
    aliases: Mapping[str, str] | None = None,
) -> Condition:
    """Parse a comparison whose sides are sums of numbers, variables and multiples of those.

    A number that reads both ways has a decimal point here: ``FormulaNumbers`` sees to that.
    ``aliases`` are further names for variables, and ``ratios`` only serve to word a refusal.

    >>> comparison_of("exports <= 0.5 * sales + 10", ["sales", "exports"], "rule")[1:3]
    ({'exports': 1.0, 'sales': -0.5}, -10.0)
    """
    aliases, parts = aliases or {}, re.split(f"({'|'.join(TESTS)})", text)
    if len(parts) != 3:
        remedy = 'Write it as "exports <= turnover", with one of <, <=, =, !=, >= and >.'
        raise InputError(Fault(source, "does not have one comparison", remedy))
    known = list(dict.fromkeys([*variables, *aliases, EMPLOYMENT]))
    find, reach = name_finder(known), most_pieces(known) + NUMBER_SIGNS

    def term_of(piece: str) -> Term | None:
        if name := find(piece):
            return Term(name, None)
        if readings(piece):
            return Term(None, piece)
        for number, rest in _factored(piece):
            if (name := find(rest)) and readings(number):
                return Term(name, number)
        return None

    weights, numbers = dict[str | None, float](), []
    for side, expression in ((1.0, parts[0]), (-1.0, parts[2])):
        for sign, piece, term in signed_terms(expression, term_of, reach):
            if term is None:
                raise _unknown(piece, known, ratios, source)
            factor = next(iter(readings(term.number).values())) if term.number else 1
            if abs(factor) >= LARGEST:
                raise InputError(Fault(source, f"{term.number} is too large", "Correct it."))
            name = term.name and aliases.get(term.name, term.name)
            weights[name] = weights.get(name, 0) + side * sign * factor
            numbers += [term.number] if term.number else []
    named = {name: weight for name, weight in weights.items() if name and weight}
    if not set(named) - {EMPLOYMENT}:
        raise InputError(Fault(source, "compares no variable", "Name one of the sample's."))
    return Condition(text, named, weights.get(None, 0.0), TESTS[parts[1]], tuple(numbers))


def _factored(piece: str) -> list[tuple[str, str]]:
    """Return the ways to take a product as a factor and the rest."""
    ends = (piece.partition("*"), piece.rpartition("*")[::-1]) if "*" in piece else ()
    return [(factor.strip(), rest.strip()) for factor, _, rest in ends]


def _unknown(piece: str, known: list[str], ratios: Collection[str], source: str) -> InputError:
    piece = next((rest for factor, rest in _factored(piece) if readings(factor)), piece)
    if match_name(piece, ratios):
        return InputError(Fault(source, f"'{piece}' is a ratio, which only totals have", FORM))
    if match_name(piece, ("yes", "no", "true", "false")):
        remedy = "Write 1 for yes, and 0 for no."
        return InputError(Fault(source, f"'{piece}' is not a number", remedy))
    return unknown_term(piece, known, source, FORM)


def rules_of(
    texts: tuple[str, ...], variables: list[str], ratios: Collection[str] = ()
) -> list[Condition]:
    """Return the settings' rules, parsed."""
    return [comparison_of(text, variables, f"rule '{text}'", ratios) for text in texts]


class FormulaNumbers:
    """This reads a number such as 1.000 by a table's decimal mark, and spells it to need none.

    So a stored run's formulas mean the same, whichever tables are read later.
    """

    def __init__(
        self, settings: ReadSettings, role: str, origin: Mapping[str, Any], findings: Findings
    ) -> None:
        self.asked, self.findings = settings.of("decimal", role), findings
        shown = {name: mark for mark, name in MARK_NAMES.items()}.get(origin.get("numbers", ""))
        self.mark = self.asked or shown

    def rules(self, texts: tuple[str, ...], variables: list[str]) -> tuple[str, ...]:
        """Return the rules with plain numbers. Any that do not parse are left to ``rules_of``."""
        rules = list(texts)
        for at, text in enumerate(texts):
            with suppress(InputError):
                rules[at] = self.text(rules_of((text,), variables)[0], f"rule '{text}'")
        return tuple(rules)

    def text(self, comparison: Condition, source: str) -> str:
        """Return the comparison's text with plain numbers."""
        plain = {}
        for number in dict.fromkeys(comparison.numbers):
            if len(set((values := readings(number)).values())) < 2:
                continue
            as_point, as_comma = (_plain(values[mark]) for mark in (POINT, COMMA))
            remedy = f"Write {as_point} or {as_comma}, which can be read in only one way."
            if self.mark is None and COMMA in number:
                problem = f"{number} could have either decimals or thousands"
                self.findings.faults.append(Fault(source, problem, remedy))
                continue
            plain[number] = as_comma if self.mark == COMMA else as_point
            read = {"place": source, "number": number, "read": plain[number]}
            # A factor such as 1.125 may have been meant with a point, whatever the tables have.
            if self.asked and "*" not in comparison.text:
                self.findings.notes.add("number_read", **read)
            else:
                self.findings.notes.add(
                    "number_read.unsure", as_point=as_point, as_comma=as_comma, **read
                )
        if not plain:
            return comparison.text
        # From one sign to the next, so that a number within a name stays as it is.
        pieces = re.split("([-+−*<>=!≤≥≠])", comparison.text)
        plain = {number.lstrip("-+− "): text.lstrip("-") for number, text in plain.items()}
        return "".join(
            piece.replace(piece.strip(), plain.get(piece.strip(), piece.strip()))
            for piece in pieces
        )


def _plain(value: float) -> str:
    """Write a number with no decimals or with four, since three would look like thousands."""
    return f"{value:.0f}" if value.is_integer() else f"{value:.4f}"
