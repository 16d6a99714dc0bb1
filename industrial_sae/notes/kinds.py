"""The registry of what users can be told, and the one place where facts become sentences.

``notes.toml``, ``columns.toml`` and ``companions.toml`` declare the kinds of note. ``causes.toml``
declares the audit's causes, and the other things that the report lists. A sentence names its facts
as ``str.format`` does, with four more ways to write one:

    {ids:listed 5}            the first five of a list, and how many more there are
    {count:counted row}       "1 row" or "1,200 rows"; an odd plural follows a slash
    {total:figure 7}          a number with at least seven significant digits
    {is_high:either high/low} the first words if the fact is true, and else the second
"""

import tomllib
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from pathlib import Path
from string import Formatter
from typing import Any, Literal, TypeAlias

import polars as pl

from industrial_sae.errors import counted, listed

Trait: TypeAlias = Literal[
    # How it is ranked. A note with none of these has nothing at stake.
    "surely_wrong",  # first, however small it is
    "grave",  # it may spoil every figure, by an amount that the run cannot know
    "by_amount",  # its ``value`` is an amount that a total rests on
    "by_share",  # its ``relative`` is a share of a total
    "by_impact",  # its ``relative`` is the districts' expected moves, added up
    "routine",  # last, however large it is
    # Who else tells of it.
    "of_unit",  # the audit, as a single unit that weighs on a district
    "in_audit",  # the audit, under a cause of its own
    "always_shown",  # the audit, even if it moves no total
    "of_whole_plan",  # a plan's page, since it names no firm
    # The step that makes it anew in a recompute, so that the earlier ones are dropped.
    "screened",
    "of_cleaning",
    "of_filling",
    "of_laying",
    "of_sharing",
    "of_recompute",
]
Registry: TypeAlias = Literal["notes", "causes"]
FILES = {"notes": ("columns", "notes", "companions"), "causes": ("causes",)}
SEVERITIES = ("warning", "info")


@cache
def declared(registry: Registry = "notes") -> dict[str, dict[str, Any]]:
    """Return each kind's declaration, by its name."""
    paths = (Path(__file__).with_name(f"{name}.toml") for name in FILES[registry])
    return tomllib.loads("".join(path.read_text("utf-8") for path in paths))  # no kind twice


def traits_of(kind: str, registry: Registry = "notes") -> Sequence[Trait]:
    """Return a kind's traits. One unknown to this release, as a stored run may hold, has none."""
    return declared(registry).get(kind, {}).get("traits", ())


def kinds_with(*traits: Trait, registry: Registry = "notes") -> list[str]:
    """Return the names of the kinds that have any of these traits."""
    return [kind for kind in declared(registry) if set(traits) & set(traits_of(kind, registry))]


@cache
def sentence_of(name: str) -> tuple[str, str]:
    """Return the severity of a "kind" or "kind.case" of note, and its sentence with the remedy."""
    kind, _, case = name.partition(".")
    entry = declared().get(kind, {})
    entry = entry.get(case, {}) if case else entry
    for severity in SEVERITIES:
        if severity in entry:
            return severity, " ".join(filter(None, (entry[severity], entry.get("remedy"))))
    raise LookupError(f"notes/ does not declare the note '{name}'")


def worded(sentence: str, facts: Mapping[str, Any]) -> str:
    """Return the sentence with its facts written in."""
    return "".join(
        text + _writer(style or "")(facts[fact]) if fact else text
        for text, fact, style, _ in Formatter().parse(sentence)
    )


def worded_rows(sentence: str, rows: pl.DataFrame, facts: Mapping[str, Any]) -> pl.Expr:
    """Word the sentence for many rows at once, whose columns are further facts."""
    parts = []
    for text, fact, style, _ in Formatter().parse(sentence):
        parts.append(pl.lit(text))
        if fact and fact in facts:
            parts.append(pl.lit(_writer(style or "")(facts[fact])))
        elif fact and style:
            parts.append(pl.lit(pl.Series(list(map(_writer(style), rows[fact])))))
        elif fact:
            parts.append(pl.col(fact))
    return pl.concat_str(parts)


@cache
def _writer(style: str) -> Callable[[Any], str]:
    from industrial_sae.display.text import figure  # late, so that a file's parser loads no rich

    way, _, detail = style.partition(" ")
    words = detail.split("/")
    writers: dict[str, Callable[[Any], str]] = {
        "listed": lambda names: listed(names, *map(int, detail.split())),
        "counted": lambda count: counted(count, *words),
        "figure": lambda number: figure(number, *map(int, detail.split())),
        "either": lambda is_first: words[0] if is_first else words[1],
    }
    return writers.get(way, lambda fact: format(fact, style))
