"""The few things to look at before signing, the gravest first."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import polars as pl

from industrial_sae.display.html import number, percent
from industrial_sae.errors import counted, listed
from industrial_sae.review.audit.verdict import TITLES, Audit
from industrial_sae.review.report.maps import Atlas
from industrial_sae.review.report.sections import Row, Section
from industrial_sae.settings.publishing import CAUTION, FACTOR_HIGH, FACTOR_LOW, UNRELIABLE

NOTABLE_MOVE = 0.05


class Point(NamedTuple):
    lead: str
    detail: str
    anchor: str


def attention(
    verdict: Audit, sections: Sequence[Section], notes: pl.DataFrame, atlas: Atlas | None
) -> Iterator[Point]:
    for (check,), rows in verdict.failures.group_by("check", maintain_order=True):
        yield Point("Audit failure.", f"{TITLES[str(check)]}: {len(rows):,}.", "audit")
    yield from _imprecise(sections)
    if doubted := [s for s in sections if s.checks and s.checks.failed]:
        names = [f"{s.name} ({', '.join(s.checks.failed)})" for s in doubted if s.checks]
        lead = "Model and direct estimates disagree"
        yield Point(lead, f"for {listed(names, 3)}.", f"{doubted[0].anchor}-model")
    yield from _influential(sections)
    yield from _far_factors(sections)
    yield from _warnings(notes.filter(severity="warning"))
    if atlas and atlas.no_shape:
        lead = f"The maps lack {counted(len(atlas.no_shape), 'district')}:"
        yield Point(lead, f"{listed(atlas.no_shape, 3)}.", "boundaries")


def _imprecise(sections: Sequence[Section]) -> Iterator[Point]:
    for limit in (UNRELIABLE, CAUTION):
        found = [(row, s) for s in sections for row in s.above(limit).to_dicts()]
        if found:
            row, worst = max(found, key=lambda pair: pair[0]["larger_cv"])
            lead = f"{counted(len(found), 'district total')} with a CV over {limit:.0%}."
            detail = f"The highest is {worst.name} in {row['area']}, {percent(row['larger_cv'])}."
            yield Point(lead, detail, worst.anchor)
            return


def _influential(sections: Sequence[Section]) -> Iterator[Point]:
    moves = [(abs(note["relative"]), note, s) for s in sections for note in s.influential]
    if moves and (largest := max(moves, key=lambda move: move[0]))[0] >= NOTABLE_MOVE:
        _, note, own = largest
        lead = f"Unit {note['id']} weighs on {own.name}."
        yield Point(lead, note["message"], f"{own.anchor}-units")


def _far_factors(sections: Sequence[Section]) -> Iterator[Point]:
    def weight(pair: tuple[Row, Section]) -> float:
        row, own = pair
        return abs(row["control"] - row["model_total"]) / (abs(own.rows[0]["total"]) or 1)

    if far := [(row, s) for s in sections for row in s.factors.outside]:
        row, own = max(far, key=weight)
        lead = f"{counted(len(far), 'calibration factor')} outside {FACTOR_LOW} to {FACTOR_HIGH}."
        detail = (
            f"The one that moves most is {number(row['factor'], 2)}, for {own.name}"
            f" in {row['sector']}, {row['province']}."
        )
        yield Point(lead, detail, f"{own.anchor}-factors")


def _warnings(warnings: pl.DataFrame) -> Iterator[Point]:
    if names := warnings.filter(kind="error_understated")["variable"].to_list():
        detail = f"for some areas in {counted(len(names), 'variable')}. Go by the intervals."
        yield Point("The official CV is too hopeful", detail, "notes")
    if units := warnings.filter(kind="large_non_response")["id"].n_unique():
        lead = f"{counted(units, 'large unit')} did not answer in full."
        yield Point(lead, "What is missing is predicted.", "notes")
    others = warnings.filter(~pl.col("kind").is_in(["error_understated", "large_non_response"]))
    if len(others):
        kinds = others["kind"].unique(maintain_order=True).str.replace_all("_", " ").to_list()
        yield Point(f"{counted(len(others), 'other warning')}:", f"{listed(kinds, 4)}.", "notes")
