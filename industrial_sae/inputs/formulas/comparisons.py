"""Comparisons such as "exports <= 0.9 * turnover". They are parsed, and never run as code."""

import operator
import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from industrial_sae.errors import Fault, InputError
from industrial_sae.inputs.formulas.parsing import EMPLOYMENT, signed_terms
from industrial_sae.reading.values.keys import match_name
from industrial_sae.support.types import Flags, Floats

TESTS: dict[str, Callable[[Any, Any], Any]] = {
    **dict.fromkeys(("<=", "≤"), operator.le),
    **dict.fromkeys((">=", "≥"), operator.ge),
    **dict.fromkeys(("!=", "<>", "≠"), operator.ne),
    **dict.fromkeys(("==", "="), operator.eq),
    "<": operator.lt,
    ">": operator.gt,
}
NUMBER = r"[0-9]+(?:\.[0-9]+)?"


class Comparison(NamedTuple):
    """A weighted sum of variables and a constant, compared with zero."""

    text: str
    weights: dict[str, float]
    constant: float
    test: Callable[[Any, Any], Any]

    def gap(self, values: Mapping[str, Floats]) -> Floats:
        """The left side less the right; NaN where a value is blank."""
        return np.asarray(sum(w * values[name] for name, w in self.weights.items()) + self.constant)

    def holds(self, gap: Floats) -> Flags:
        return np.asarray(self.test(gap, 0))


def comparison_of(text: str, variables: list[str], source: str) -> Comparison:
    """Either side is a sum of numbers, variables and multiples of those.

    >>> comparison_of("exports <= 0.5 * sales + 10", ["sales", "exports"], "rule")[1:3]
    ({'exports': 1.0, 'sales': -0.5}, -10.0)
    """
    known, parts = [*variables, EMPLOYMENT], re.split(f"({'|'.join(TESTS)})", text)
    if len(parts) != 3:
        remedy = 'Write it as "exports <= turnover", with one of <, <=, =, !=, >= and >.'
        raise InputError(Fault(source, "does not have one comparison", remedy))

    def term_of(piece: str) -> tuple[float, str | None] | None:
        if name := match_name(piece, known):
            return 1, name
        if re.fullmatch(NUMBER, piece):
            return float(piece), None
        for number, rest in ((f"({NUMBER})", "(.+)"), ("(.+)", f"({NUMBER})")):
            if found := re.fullmatch(rf"{number}\s*\*\s*{rest}", piece):
                factor, name = sorted(
                    found.groups(), key=lambda each: not re.fullmatch(NUMBER, each)
                )
                if name := match_name(name.strip(), known):
                    return float(factor), name
        return None

    weights = dict[str | None, float]()
    for side, own in ((1.0, parts[0]), (-1.0, parts[2])):
        for sign, (factor, name) in signed_terms(own, term_of, known, source):
            weights[name] = weights.get(name, 0) + side * sign * factor
    named = {name: weight for name, weight in weights.items() if name and weight}
    if not set(named) - {EMPLOYMENT}:
        raise InputError(Fault(source, "compares no variable", "Name one of the sample's."))
    return Comparison(text, named, weights.get(None, 0.0), TESTS[parts[1]])


def rules_of(texts: tuple[str, ...], variables: list[str]) -> list[Comparison]:
    """The settings' rules, parsed."""
    return [comparison_of(text, variables, f"rule '{text}'") for text in texts]
