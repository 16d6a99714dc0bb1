"""The few things to look at before signing, the gravest first."""

from collections.abc import Iterator, Sequence
from itertools import product
from typing import NamedTuple

import polars as pl

from industrial_sae.display.html import percent
from industrial_sae.errors import counted, listed
from industrial_sae.review.audit.verdict import TITLES, Audit, leading
from industrial_sae.review.report.maps import Atlas
from industrial_sae.review.report.sections import Section
from industrial_sae.runs.views import SUSPECT
from industrial_sae.settings.publishing import CAUTION, UNRELIABLE

# The audit's causes tell of these.
IN_CAUSES = (SUSPECT, "large_non_response", "stale_control", "control_missing")


class Point(NamedTuple):
    """One thing to look at, with a link to its place in the report."""

    lead: str
    detail: str
    anchor: str


def attention(
    verdict: Audit,
    sections: Sequence[Section],
    notes: pl.DataFrame,
    atlas: Atlas | None,
    breaks: list[str],
) -> Iterator[Point]:
    """The audit's own list first, and then what only the report looks at."""
    for (check,), rows in verdict.failures.group_by("check", maintain_order=True):
        yield Point("Audit failure.", f"{TITLES[str(check)]}: {len(rows):,}.", "audit")
    labels = {section.name: section.label for section in sections}
    for variable, lead, message in leading(verdict.causes)["variable", "lead", "message"].rows():
        label = labels.get(variable)
        detail = message.replace(f" for {variable} in ", f" for {label} in ", 1)
        for (name, own), mark in product(labels.items(), ":;"):  # as in a list of the worst totals
            detail = detail.replace(f"{mark} {name}, ", f"{mark} {own}, ")
        yield Point(lead.replace(f"{variable}:", f"{label}:", 1), detail, "audit")
    if breaks:
        yield Point("The two periods are not alike.", " ".join(breaks), sections[0].anchor)
    yield from _imprecise(sections)
    if doubted := [s for s in sections if s.checks and s.checks.failed]:
        names = [f"{s.label} ({', '.join(s.checks.failed)})" for s in doubted if s.checks]
        lead = "Model and direct estimates disagree"
        yield Point(lead, f"for {listed(names, 3)}.", f"{doubted[0].anchor}-model")
    others = notes.filter(
        ~pl.col("kind").is_in([*IN_CAUSES, "error_understated"]), severity="warning"
    )
    if len(others):
        kinds = others["kind"].unique(maintain_order=True).str.replace_all("_", " ").to_list()
        yield Point(f"{counted(len(others), 'other warning')}:", f"{listed(kinds, 4)}.", "notes")
    if atlas and atlas.no_shape:
        lead = f"The maps lack {counted(len(atlas.no_shape), 'district')}:"
        yield Point(lead, f"{listed(atlas.no_shape, 3)}.", "boundaries")


def _imprecise(sections: Sequence[Section]) -> Iterator[Point]:
    for limit in (UNRELIABLE, CAUTION):
        imprecise = [(row, s) for s in sections for row in s.above(limit).to_dicts()]
        if imprecise:
            row, worst = max(imprecise, key=lambda pair: pair[0]["larger_cv"])
            lead = f"{counted(len(imprecise), 'district total')} with a CV over {limit:.0%}."
            detail = f"The highest is {worst.label} in {row['area']}, {percent(row['larger_cv'])}."
            yield Point(lead, detail, worst.anchor)
            return
