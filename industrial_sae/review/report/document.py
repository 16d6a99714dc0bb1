"""Gather the report's parts, with the few things to look at before signing, and write it."""

import logging
import math
from base64 import b64encode
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from hashlib import sha256
from importlib.resources import files
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import polars as pl
from markupsafe import Markup

from industrial_sae.archives.runs import run_before
from industrial_sae.diagnostics.ranking import unranked
from industrial_sae.display.html import decimals_for, percent, require_page_name, write_page
from industrial_sae.display.text import plain
from industrial_sae.errors import counted, listed
from industrial_sae.notes.kinds import kinds_with
from industrial_sae.review.audit.causes import Cause
from industrial_sae.review.audit.steps import TITLES, Audit, audit_of, leading, open_for_audit
from industrial_sae.review.direct import DirectEstimator
from industrial_sae.review.report import maps, sections
from industrial_sae.review.report.maps import Atlas, read_boundaries
from industrial_sae.review.report.sections import Section
from industrial_sae.runs.names import names_of
from industrial_sae.runs.record import FOR_CHANGES, RunRecord, RunSource
from industrial_sae.runs.store import folder as store
from industrial_sae.runs.views import all_activities, cv_of
from industrial_sae.settings import publishing as defaults
from industrial_sae.settings.publishing import CAUTION, UNRELIABLE

if TYPE_CHECKING:
    from industrial_sae.review.report.grid import ReviewGrid


def attention(
    verdict: Audit,
    sections: Sequence[Section],
    notes: pl.DataFrame,
    atlas: Atlas | None,
    breaks: list[str],
) -> Iterator[tuple[Cause, str]]:
    """Yield the audit's leading causes and the report's own, each with its place on the page."""
    for (check,), rows in verdict.failures.group_by("check", maintain_order=True):
        yield Cause("failure", {"title": TITLES[str(check)], "count": len(rows)}), "audit"
    yield from ((cause, "audit") for cause in leading(verdict))
    if breaks:
        yield Cause("periods_unlike", {"breaks": " ".join(breaks)}), sections[0].anchor
    yield from _imprecise(sections)
    if doubted := [s for s in sections if s.checks and s.checks.failed]:
        names = [f"{s.label} ({', '.join(s.checks.failed)})" for s in doubted if s.checks]
        yield Cause("direct_disagrees", {"names": names}), f"{doubted[0].anchor}-model"
    # The report's own CVs allow for an understated error.
    told = [*kinds_with("of_unit", "in_audit"), "error_understated"]
    others = notes.filter(~pl.col("kind").is_in(told), severity="warning")["kind"]
    if len(others):
        kinds = others.unique(maintain_order=True).str.replace_all("_", " ").to_list()
        effect = None if others.is_in(kinds_with("grave")).any() else 0.0
        facts = {"count": len(others), "kinds": kinds, "effect": effect}
        yield Cause("other_warnings", facts), "notes"
    if atlas and (districts := atlas.no_shape):
        yield Cause("no_shape", {"count": len(districts), "districts": districts}), "boundaries"


def _imprecise(sections: Sequence[Section]) -> Iterator[tuple[Cause, str]]:
    """Yield one cause for the districts above the highest limit of CV that any of them passes."""
    for limit in (UNRELIABLE, CAUTION):
        imprecise = [(row, s) for s in sections for row in s.above(limit).to_dicts()]
        if imprecise:
            row, worst = max(imprecise, key=lambda pair: pair[0]["larger_cv"])
            facts = {"variable": worst.name, "area": row["area"], "cv": percent(row["larger_cv"])}
            yield (
                Cause("imprecise", facts | {"count": len(imprecise), "limit": limit}),
                worst.anchor,
            )
            return


logger = logging.getLogger(__name__)


def report(
    run: RunSource,
    out: str | PathLike[str],
    boundaries: str | PathLike[str] | None = None,
    boundary_name: str | None = None,
    earlier: RunSource | None = None,
) -> Path:
    """Write one confidential, self-contained HTML page for reviewing a run or a run's folder.

    ``run`` is a run, or its folder. ``out`` is the file to write, whose path is returned.
    ``boundaries`` is a GeoJSON file of the districts, for maps. ``boundary_name`` is its property
    with their names; by default, the one that matches most. An ``earlier`` run is shown beside this
    one; by default the ``previous`` one, if its folder is still there.

    >>> import tempfile
    >>> import industrial_sae as sae
    >>> survey = sae.synthetic_survey(600, variables=1)
    >>> run = sae.estimate(survey.directory, survey.sample)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     "Audit passed" in sae.report(run, f"{folder}/report.html").read_text("utf-8")
    True
    """
    write_report(
        run, Path(out), None if boundaries is None else Path(boundaries), boundary_name, earlier
    )
    return Path(out)


def write_report(
    run: RunSource,
    out: Path,
    boundaries: Path | None,
    boundary_name: str | None,
    earlier: RunSource | None,
) -> Audit:
    """Write the report, and return the audit that it shows."""
    require_page_name(out, boundaries)
    if boundary_name is not None and boundaries is None:
        logger.warning("warning: the boundary name has no effect without boundaries.")
    opening = open_for_audit(run)
    if opening.run is None:
        raise store.DamagedRun(*opening.damage)
    # On a large run the audit takes as long as the charts, and polars leaves Python free for them.
    with ThreadPoolExecutor(1) as pool:
        auditing = pool.submit(audit_of, opening)
        try:  # a changed file makes a report that says so, as long as the tables still make sense
            values = _contents(opening.run, boundaries, boundary_name, earlier, not opening.damage)
        except (pl.exceptions.PolarsError, LookupError, TypeError):
            if opening.damage:
                raise store.DamagedRun(*opening.damage) from None
            raise
        verdict = auditing.result()
    breaks = values["changes"].warnings if values["changes"] else []
    noticed = attention(verdict, values["sections"], values["notes"], values["atlas"], breaks)
    labels = {section.name: section.label for section in values["sections"]}
    points = [
        cause.worded(labels) | {"anchor": anchor}
        for cause, anchor in sorted(noticed, key=lambda point: point[0].gravity)
    ]

    def label(kind: str, code: str) -> str:
        level = opening.run.calibrate_by if opening.run and kind == "sector" else kind
        return str(values["names"].label(level, code))

    to_look_at = counted(len(points), "thing") if points else "nothing"
    headline = (
        f"Audit passed, with {to_look_at} to look at." if verdict.passed else verdict.headline
    )
    values |= {
        "verdict": verdict,
        "cost_tables": verdict._cost.tables(len(verdict.costly_controls), label),
        "cost_advice": verdict._cost.advice,
        "headline": headline,
        "points": points,
        "hashed": opening.is_hashed,
    }
    write_page(out, __package__, "report.html", **values)
    return verdict


def _contents(
    run: RunRecord,
    boundaries: Path | None,
    named_by: str | None,
    earlier: RunSource | None,
    is_whole: bool,
) -> dict[str, Any]:
    areas = all_activities(run.estimates, run.variables[0])
    districts = areas.filter(area_level="district")["area"].to_list()
    atlas = None if boundaries is None else _atlas(boundaries, districts, named_by)
    direct, names = DirectEstimator(run), names_of(run, language="en")
    source = earlier or run_before(run)
    before = store.opened(source, FOR_CHANGES) if source else None
    compared = None
    if before:
        from industrial_sae.years.changes import changes  # which loads numba

        compared = changes(before, run)
    table = compared.table if compared else None

    def grid() -> "ReviewGrid":
        from industrial_sae.review.report.grid import review_grid  # which loads numba

        return review_grid(run, names, table)

    with ThreadPoolExecutor(1) as pool:  # a fit that may have been changed is not worked through
        laying_out = pool.submit(grid) if is_whole else None
        parts = [
            sections.section(run, names, variable, direct, bool(atlas), table)
            for variable in run.variables
        ]
    script = (files(__package__) / "templates" / "grid.js").read_text("utf-8")
    notes = unranked(run.notes).filter(pl.col("kind") != "influential")
    notes = notes.sort("severity", descending=True, maintain_order=True)
    return {
        "run": run,
        "grid": laying_out and laying_out.result(),
        "grid_script": Markup(script),
        "grid_hash": b64encode(sha256(script.encode()).digest()).decode(),
        "establishments": areas["units"][0],
        "districts": len(districts),
        "provinces": len(areas.filter(area_level="province")),
        "titles": TITLES,
        "sections": parts,
        "sector_name": partial(names.with_code, run.calibrate_by),
        "names": names,
        "official": run.settings.traits.is_frozen,
        "ratios": [_ratio(run, name) for name in run.settings.ratios],
        "changes": compared,
        "then": before and (before.settings.period or "Earlier"),
        "limits": sections,
        "defaults": defaults,
        "atlas": atlas,
        "notes": notes,
        "settings": _settings(run),
    }


def _ratio(run: RunRecord, name: str) -> dict[str, Any]:
    rows = all_activities(run.ratios, name).with_columns(
        robust_cv=cv_of("estimate", pl.col("robust_rmse"))
    )
    shown = {"rows": rows.to_dicts(), "decimals": decimals_for(rows["estimate"])}
    return shown | {"name": name, "formula": run.settings.ratios[name]}


def _atlas(path: Path, districts: list[str], named_by: str | None) -> maps.Atlas:
    atlas = maps.draw(read_boundaries(path, districts, named_by), districts)
    for names, noun, lack in (
        (atlas.no_shape, "district", "no shape"),
        (atlas.no_district, "shape", "no district"),
    ):
        if names:
            text = f"warning: {path}: {counted(len(names), noun)} with {lack}: {listed(names)}."
            logger.warning(plain(text).plain)
    return atlas


def _settings(run: RunRecord) -> list[tuple[str, str, bool]]:
    """List each setting that has a value: its name, that value, and whether it is the default."""
    rows, fields = [], type(run.settings).model_fields
    for name, value in run.settings:
        if name != "override" and value not in (None, (), {}):
            parts = value
            if isinstance(value, dict):
                parts = [
                    f"{k} = {' + '.join(v) if isinstance(v, tuple) else v}"
                    for k, v in value.items()
                ]
            text = ", ".join(parts) if isinstance(parts, list | tuple) else str(value)
            text = text.removesuffix(".0") if isinstance(value, float) else text
            text = "no limit" if value == math.inf else text
            rows.append((name, text, value == fields[name].default))
    return rows
