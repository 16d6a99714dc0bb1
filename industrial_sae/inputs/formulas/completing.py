"""Hold answers and controls to the declared identities, and fill the blanks that they determine."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import polars as pl

from industrial_sae.display.text import figure
from industrial_sae.errors import Fault, InputError, counted, listed
from industrial_sae.inputs.formulas.parsing import NOISE, gaps_of, identity_signs, rounding_gaps
from industrial_sae.notes.kinds import kinds_with
from industrial_sae.reading.reader import Reader
from industrial_sae.reading.table import Records
from industrial_sae.reading.values.keys import match_names
from industrial_sae.settings.yearly import Settings
from industrial_sae.support.frames import named
from industrial_sae.support.rounding import rounding_of
from industrial_sae.support.types import Flags, Floats, Integers

FILLED = "identity_filled"  # a kind of note
CONTROL_KEYS = ["variable", "sector", "province"]


class Completed(NamedTuple):
    """Values with their blanks filled from the identities, and where an identity fails."""

    values: Floats  # [V, row]
    gap: Floats  # [identity, row] the left side less the right
    broken: Flags  # [identity, row] by more than rounding


def completed(signs: Floats, given: Floats) -> Completed:
    """Fill the blanks that the identities determine, and find where an identity fails.

    ``given[V, row]`` is NaN where it is blank.
    """
    tied, values = np.flatnonzero(signs.any(axis=0)), given.copy()
    steps = np.array([rounding_of(column[~np.isnan(column)]) for column in given[tied]])
    gap, allowed = np.zeros((2, len(signs), given.shape[1]))
    never_negative = (given[tied] < 0).sum(axis=1) == 0
    blanks = pl.DataFrame(np.isnan(given[tied]), orient="col").with_row_index()
    for pattern, alike in blanks.group_by(blanks.columns[1:]):
        blank, rows = np.array(pattern), alike["index"].to_numpy()
        unknown, known = signs[:, tied[blank]], signs[:, tied[~blank]]
        inverse, figures = np.linalg.pinv(unknown), given[np.ix_(tied[~blank], rows)]
        left, solution = (known - unknown @ inverse @ known).round(12), (-inverse @ known).round(12)
        gap[:, rows] = gaps_of(left, figures)
        allowed[:, rows] = rounding_gaps(left, figures, steps[~blank])
        determined = np.isclose(np.diag(inverse @ unknown), 1)
        filled = np.einsum("kv,vr->kr", solution[determined], figures)
        noise = NOISE * np.abs(figures).sum(axis=0)
        if step := steps[~blank].min(initial=1):
            # A difference of large figures is the figure on paper, which a count may compare.
            on_paper = filled.round(-round(np.log10(step)))
            filled = np.where(np.abs(filled - on_paper) <= noise, on_paper, filled)
        filled[np.abs(filled) <= noise] = 0
        # Rounding alone must not make the first negative value of a variable.
        doubt = np.abs(solution[determined]) @ (steps[~blank, None] / 2)
        filled[never_negative[blank][determined, None] & (filled < 0) & (filled >= -doubt)] = 0
        values[np.ix_(tied[blank][determined], rows)] = filled
    return Completed(values, gap, np.abs(gap) > allowed)


def open_answers(sample: pl.DataFrame, variables: list[str]) -> Floats:
    """Return the answers, [V, unit], with NaN for a closed unit.

    A closed unit's values count as zeros, whatever they are.
    """
    values = sample.select(variables).to_numpy().T
    return np.where(sample["closed"].to_numpy(), np.nan, values) if "closed" in sample else values


def complete_sample(
    sample: pl.DataFrame,
    variables: list[str],
    settings: Settings,
    reader: Reader,
    in_order: bool = True,
) -> pl.DataFrame:
    """Check the sample against the identities, and fill the blanks that they determine.

    ``in_order`` says that its rows are still the reader's.
    """
    if not settings.identities:
        return sample
    counts = list(settings.counts)
    variables = [name for name in variables if name not in counts]
    if any(identity_signs(settings.identities, [*variables, *counts])[:, len(variables) :].flat):
        remedy = "Leave it out. Where one count is part of another, a rule can say so."
        raise InputError(Fault("identities", "cannot hold a count", remedy))
    given = open_answers(sample, variables)

    def place(at: int) -> str:
        unit = f"id {sample['id'][at]}"
        return f"row {reader.table.row_number(at)} ({unit})" if in_order else unit

    values = _checked(given, variables, settings, reader, place)
    variable, unit = np.nonzero(np.isnan(given) & ~np.isnan(values))
    rows = sample.select("id", subclass="nace", area="district")[unit]
    rows = rows.with_columns(variable=named(variables, variable), value=values[variable, unit])
    reader.findings.notes.add_each("identity_filled", rows)
    return sample.with_columns(
        sample[name].fill_null(pl.Series(completed_values, nan_to_null=True))
        for name, completed_values in zip(variables, values, strict=True)
    )


def complete_controls(
    controls: pl.DataFrame, variables: list[str], settings: Settings, reader: Reader
) -> pl.DataFrame:
    """Check the controls against the identities, and add those that they determine.

    ``controls`` has the ``row`` of each one that the reader gave.
    """
    if not settings.identities or controls.is_empty():
        return controls.drop("row")
    pairs = controls.group_by("sector", "province").agg(pl.col("row").drop_nulls().unique().sort())
    pairs = pairs.sort("sector", "province")
    every = pl.DataFrame({"variable": variables}).join(
        pairs.drop("row"), how="cross", maintain_order="left_right"
    )
    given = controls_by_pair(controls, pairs, variables)

    def place(at: int) -> str:
        sector, province, rows = pairs.row(at)
        return f"{'rows' if len(rows) > 1 else 'row'} {listed(rows)} (sector {sector}, {province})"

    values = _checked(given, variables, settings, reader, place).ravel()
    filled = np.isnan(given).ravel() & ~np.isnan(values)
    rows = every.filter(filled).rename({"province": "area"})
    reader.findings.notes.add_each(
        "identity_filled.control", rows.with_columns(value=values[filled])
    )
    every = every.with_columns(total=pl.Series(values, nan_to_null=True)).drop_nulls()
    return every.select(controls.drop("row").columns).sort(CONTROL_KEYS)


def controls_by_pair(controls: pl.DataFrame, pairs: pl.DataFrame, variables: list[str]) -> Floats:
    """Return the controls of some pairs of sector and province, [V, pair]; NaN for none."""
    rows = (
        pairs.join(
            controls.filter(variable=name), on=CONTROL_KEYS[1:], how="left", maintain_order="left"
        )
        for name in variables
    )
    return np.stack([of_variable["total"].to_numpy() for of_variable in rows])


def _checked(
    given: Floats,
    variables: list[str],
    settings: Settings,
    reader: Reader,
    place: Callable[[int], str],
) -> Floats:
    """Return the completed values, and record each identity that is broken or only rounded."""
    signs = identity_signs(settings.identities, variables)
    completion = completed(signs, given)
    for text, identity, gap, broken in zip(
        settings.identities, signs, completion.gap, completion.broken, strict=True
    ):
        terms = np.flatnonzero(identity)

        def describe(at: int, terms: Integers = terms, gap: Floats = gap) -> str:
            figures = ", ".join(
                f"{variables[v]} {figure(completion.values[v, at], 12)}" for v in terms
            )
            return (
                f"{place(at)}: {figures.replace(' nan', ' blank')}; off by {figure(abs(gap[at]))}"
            )

        if broken.any():
            reader.refuse(
                f"the identity '{text}' is broken {counted(int(broken.sum()), 'time')}",
                "Correct the figure, or leave one blank so that it is filled."
                " If the identity need not hold, remove it.",
                records=Records(np.flatnonzero(broken), describe),
            )
        elif count := int(np.count_nonzero(gap)):
            reader.findings.notes.add(
                "identity_rounded",
                table=reader.role,
                identity=text,
                value=count,
                gap=np.abs(gap).max(),
            )
    _check_signs(given, completion.values, variables, settings, reader, place)
    return completion.values


def _check_signs(
    given: Floats,
    values: Floats,
    variables: list[str],
    settings: Settings,
    reader: Reader,
    place: Callable[[int], str],
) -> None:
    never = match_names(settings.non_negative, variables)
    for name, reported, filled in zip(variables, given, values, strict=True):
        rows = np.flatnonzero(np.isnan(reported) & (filled < 0))
        if len(rows) and name in never:
            problem = (
                f"the identities would make a blank {name} negative, and it is in non_negative"
            )
            reader.refuse(problem, "Correct the other figures.", records=Records(rows, place))
        elif len(rows) and (reported > 0).any() and not (reported < 0).any():
            places = Records(rows, place)
            reader.findings.notes.add(
                "identity_negative", variable=name, table=reader.role, places=places
            )


def as_given(table: pl.DataFrame, notes: pl.DataFrame) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Return a sample or controls with filled blanks blank again, and the notes that still hold."""
    role = "sample" if "id" in table else "controls"
    filled = (pl.col("kind") == FILLED) & (pl.col("id").is_not_null() == (role == "sample"))
    rounded = pl.col("kind").is_in(kinds_with("of_filling")) & pl.col("table").eq_missing(role)
    rows, others = notes.filter(filled), notes.filter(~(filled | rounded))
    if role == "controls":
        return table.join(rows.rename({"area": "province"}), on=CONTROL_KEYS, how="anti"), others
    blanks = rows.group_by("variable").agg("id").rows()
    blanked = [pl.when(~pl.col("id").is_in(ids)).then(name) for name, ids in blanks]
    return table.with_columns(blanked), others
