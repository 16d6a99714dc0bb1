"""Faults in the user's data or settings, and the one exception that carries them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from difflib import get_close_matches

RECORDS_SHOWN = 10


@dataclass(frozen=True)
class Fault:
    """One kind of fault in one place, with every record that has it."""

    source: str
    problem: str
    remedy: str
    column: str | None = None
    records: Sequence[str] = ()

    def describe(self, limit: int | None = RECORDS_SHOWN) -> str:
        """Return the place, the problem, at most ``limit`` records and the remedy, as text."""
        place = self.source if self.column is None else f"{self.source}, column '{self.column}'"
        shown = self.records[:limit]
        lines = [f"{place}: {self.problem}", *(f"    {record}" for record in shown)]
        if len(shown) < len(self.records):
            lines.append(f"    ... and {len(self.records) - len(shown):,} more")
        return "\n".join([*lines, f"  {self.remedy}"])


class InputError(ValueError):
    """The user's data or settings have faults, and ``faults`` lists every one that was found.

    >>> import industrial_sae as sae
    >>> try:
    ...     sae.estimate("directory.csv", "sample.csv", min_unit=3)
    ... except sae.InputError as error:
    ...     print(error.faults[0].remedy)
    Did you mean 'min_units'?
    """

    def __init__(self, *faults: Fault) -> None:
        super().__init__(*faults)
        self.faults = faults

    def __str__(self) -> str:
        return "\n".join(fault.describe() for fault in self.faults)


def suggest(name: str, known: Iterable[str]) -> str:
    """Return a sentence that offers the nearest known name, or else lists the known names."""
    names = list(known)
    if nearest := get_close_matches(name, names, n=1):
        return f"Did you mean '{nearest[0]}'?"
    return f"Use one of: {listed(names, 30)}."


def suggest_code(code: str, known: Sequence[str]) -> str:
    """Offer the activity codes that share most leading digits, or that lost a leading zero."""

    def distance(other: str) -> tuple[bool, int, int]:
        gap = abs(int(other) - int(code[: len(other)].ljust(len(other), "0")))
        shared = sum(other.startswith(code[: length + 1]) for length in range(len(code)))
        return other.lstrip("0") != code.lstrip("0"), -shared, gap

    return f"The nearest are: {listed(sorted(known, key=distance)[:5])}."


def listed(names: Sequence[object], limit: int = RECORDS_SHOWN) -> str:
    """Write the first few names, and how many more there are."""
    shown = ", ".join(str(name) for name in names[:limit])
    return shown if len(names) <= limit else f"{shown} and {len(names) - limit:,} more"


def counted(count: int, noun: str, plural: str | None = None) -> str:
    """Write a number with its noun, such as "1 row" or "1,200 rows"."""
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"
