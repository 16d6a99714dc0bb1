"""The variables that count establishments: yes/no columns, and comparisons of amounts."""

import re
from collections.abc import Iterator
from typing import TypeVar

import numpy as np
import polars as pl

from industrial_sae.errors import Fault, InputError, suggest
from industrial_sae.inputs.formulas.parsing import (
    EMPLOYMENT,
    TESTS,
    UNITS,
    Condition,
    FormulaNumbers,
    comparison_of,
    readings,
)
from industrial_sae.inputs.survey.status import ATYPICAL_FOR, RESERVED
from industrial_sae.inputs.survey.stray_codes import code_shapes, declaring, option, written
from industrial_sae.notes import Note
from industrial_sae.reading.reader import Reader
from industrial_sae.reading.values.keys import match_name
from industrial_sae.reading.values.spelling import as_text, fold
from industrial_sae.settings.yearly import Settings
from industrial_sae.support.types import Flags

S = TypeVar("S", bound=Settings)
FEWEST_ANSWERS = 10  # that can make a column look like a yes/no question


def yes_no_columns(settings: Settings) -> dict[str, str]:
    """Return each count that the firms answer themselves, and the column that has it."""
    return {
        name: text
        for name, text in settings.counts.items()
        if text == name or not any(test in text for test in TESTS)
    }


def comparisons(settings: Settings, amounts: list[str]) -> dict[str, Condition]:
    """Return each count that follows from the amounts, or from the answers of yes and no."""
    answered = yes_no_columns(settings)
    amounts = [name for name in amounts if name not in settings.counts]
    # A yes/no answer goes by its count's name, or by its column's.
    aliases = {column: name for name, column in answered.items()} | {n: n for n in answered}
    return {
        name: comparison_of(text, amounts, f"count '{name}'", settings.ratios, aliases)
        for name, text in settings.counts.items()
        if name not in answered
    }


def with_numbers_read(reader: Reader, variables: list[str], settings: S) -> S:
    """Return the settings, with the numbers in counts and rules read like those of this table."""
    numbers = FormulaNumbers(settings, reader.role, reader.understood, reader.findings)
    counts = settings.counts | {
        name: numbers.text(comparison, f"count '{name}'")
        for name, comparison in comparisons(settings, variables).items()
    }
    rules = numbers.rules(settings.rules, list(dict.fromkeys([*variables, *counts])))
    return settings.model_copy(update={"counts": counts, "rules": rules})


def with_found_counts(reader: Reader, candidates: list[str], settings: Settings) -> Settings:
    """Return the settings with undeclared yes/no columns as counts, if the preset takes them."""
    counts = dict(settings.counts)
    declared = set(map(reader.header, yes_no_columns(settings).values()))
    terms = {fold(term) for text in counts.values() for term in re.split("[-+−*<>=!≤≥≠]", text)}
    # Words cannot be compared as an amount.
    in_words = [n for n in candidates if fold(n) in terms and not reader.cells(n).either.count()]
    for name in dict.fromkeys([*(settings.variables or candidates), *in_words]):
        header = reader.header(name)
        if name in counts or header in declared or not header or _has_many_values(reader, header):
            continue
        answers, unknown = reader.as_yes_or_no(header)
        if unknown.any() or answers.drop_nulls().n_unique() < 2:
            is_compared = any(fold(name) in fold(text) for text in counts.values())
            doubt = _coded_yes_or_no(reader, name, is_compared)
            if not doubt and not is_compared:
                doubt = _nearly_yes_or_no(reader, name, answers, unknown)
            _doubt(reader, header, doubt)
        elif settings.traits.is_frozen and header not in map(reader.header, in_words):
            _doubt(reader, header, Note("count_undeclared", {"name": name}))
        else:
            counts[name] = name
            declared.add(header)
            reader.found_counts.append(name)
            reader.note("count_found", name)
    return settings.model_copy(update={"counts": counts})


def _has_many_values(reader: Reader, header: str) -> bool:
    return reader.raw(header).head(200).n_unique() > 20


def _doubt(reader: Reader, header: str, doubt: Note | None) -> None:
    """Warn of a column. A sample's warning waits, since the column may turn out to be a status."""
    if doubt and reader.role == "sample":
        reader.doubts[header] = doubt
    elif doubt:
        reader.note(doubt.name, header, **doubt.facts)


def _coded_yes_or_no(reader: Reader, name: str, is_compared: bool) -> Note | None:
    """Return the warning for a question in two numbers, such as 1 and 2, and perhaps some codes."""
    numbers = reader.cells(name).either.drop_nulls()
    values = numbers.unique().sort().to_list()
    for pair, yes in (((0, 1), 1), ((1, 2), 1), ((-1, 0), -1)):
        odd = [value for value in values if value not in pair]
        if (
            len(numbers) < FEWEST_ANSWERS
            or len(values) - len(odd) < 2
            or len(odd) > 3
            or not all(value in (7, 8, 9) or value in code_shapes() for value in odd)
            or not (odd or pair != (0, 1))
        ):
            continue
        codes = list(map(written, odd))
        count = name if pair == (0, 1) else f"{name}_yes={name} = {yes}"
        line = f"{declaring(name, codes)} {'' if is_compared else option('count', count)}".strip()
        facts = {"first": pair[0], "second": pair[1], "yes": yes, "odd": list(map(repr, codes))}
        kind = "count_undeclared.with_codes" if odd else "count_undeclared.coded"
        return Note(kind, facts | {"line": line}) if line else None
    return None


def _nearly_yes_or_no(reader: Reader, name: str, answers: pl.Series, unknown: Flags) -> Note | None:
    """Return what keeps a column that looks like a yes/no question from being counted."""
    numbers, given = reader.cells(name).either.drop_nulls(), answers.drop_nulls()
    if len(given) < FEWEST_ANSWERS:
        return None
    if not unknown.any():
        is_ticked = numbers.is_empty() and given.all() and answers.null_count()
        return Note("count_undeclared.ticked", {}) if is_ticked else None
    # A few odd numbers may be codes for no answer; more of them make an amount.
    rarer = min(given.sum(), (~given).sum())
    if unknown.sum() > (len(given) if numbers.is_empty() else rarer / 10):
        return None
    odd = as_text(reader.raw(name).filter(unknown)).unique().sort().to_list()
    line = f"{declaring(name, odd)} {option('count', name)}"
    return Note("count_undeclared.odd", {"odd": list(map(repr, odd)), "line": line})


def with_counted(
    reader: Reader, amounts: list[str], candidates: list[str], settings: Settings
) -> list[str]:
    """Return the columns to read: ``amounts``, those that counts compare, and the yes/no ones."""
    answered = yes_no_columns(settings)
    for name, column in answered.items():
        if reader.header(column) not in map(reader.header, candidates):
            problem = f"has no column '{column}' for the count '{name}'"
            remedy = suggest(column, candidates)
            if reader.header(name) and readings(column):
                remedy = f'To compare {name}, put a new name first, as "NAME={name} = {column}".'
            raise InputError(Fault(reader.table.name, problem, remedy))
    taken = set(map(reader.header, answered.values()))
    amounts = [name for name in amounts if reader.header(name) not in taken]
    others = [
        n for n in candidates if reader.header(n) not in {*taken, *map(reader.header, amounts)}
    ]
    for name in settings.counts:
        if (
            not name.strip()
            or match_name(name, [*amounts, *RESERVED, UNITS])
            or name.startswith(ATYPICAL_FOR)
        ):
            remedy = "Give it one that no variable or column has."
            raise InputError(Fault(f"count '{name}'", "has no name of its own", remedy))
    for name, comparison in comparisons(settings, [*amounts, *others]).items():
        for amount in sorted(comparison.weights.keys() - {*amounts, *answered, EMPLOYMENT}):
            reader.note("count_source", amount, name=name)
            amounts.append(amount)
    return [*amounts, *answered]


def with_compared(sample: pl.DataFrame, variables: list[str], settings: Settings) -> pl.DataFrame:
    """Add 1 or 0 for each count that compares amounts, and a blank where an amount is blank."""
    for name, comparison in comparisons(settings, variables).items():
        gap = comparison.gap({amount: sample[amount].to_numpy() for amount in comparison.weights})
        answers = np.where(np.isnan(gap), np.nan, comparison.holds(gap))
        sample = sample.with_columns(pl.Series(name, answers, nan_to_null=True))
    return sample


def impossible_controls(
    controls: pl.DataFrame,
    directory: pl.DataFrame,
    sample: pl.DataFrame,
    sectors: pl.DataFrame,
    settings: Settings,
) -> Iterator[Fault]:
    """Yield a fault for each count with a control that contradicts the answers.

    A control may be neither below the answers of yes, nor above those and all unobserved units.

    ``sectors`` has each ``nace`` and its ``sector``.
    """
    controls = controls.filter(pl.col("variable").is_in(list(settings.counts)))
    if controls.is_empty() or settings.calibration == "none":
        return
    place, is_open = (
        ["sector", "province"],
        ~pl.col("closed") if "closed" in sample else pl.lit(True),
    )

    def by_place(table: pl.DataFrame, **sums: pl.Expr) -> pl.DataFrame:
        rows = table.group_by(pl.col("nace", "province").cast(pl.String)).agg(**sums)
        return rows.join(sectors, on="nace").group_by(place).agg(pl.sum(*sums))

    controls = controls.join(by_place(directory, units=pl.len()), on=place, maintain_order="left")
    for (name,), of_count in controls.group_by("variable", maintain_order=True):
        value = pl.when(is_open).then(name).otherwise(0)
        seen = by_place(sample, yes=(value == 1).sum(), no=(value == 0).sum())
        rows = of_count.join(seen, on=place, how="left", maintain_order="left").fill_null(0)
        rows = rows.select(*place, "total", "yes", most=pl.col("units") - pl.col("no"))
        if wrong := rows.filter(~pl.col("total").is_between("yes", "most")).rows():
            yield Fault(
                "controls",
                f"a control of the count {name} contradicts the answers",
                "Correct the control or the answers, or leave that control out.",
                records=[
                    f"sector {sector} in {province}: {total:g}, and the answers allow {yes} to"
                    f" {most}"
                    for sector, province, total, yes, most in wrong
                ],
            )
