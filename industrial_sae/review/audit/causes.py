"""The audit's warnings and the run's doubts, by cause, and ranked by what each does to a total.

An effect is how much the cause moves the districts' totals, in all, as a share of the variable's
size: the sum of its published cells, whatever their signs.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import polars as pl

from industrial_sae.diagnostics.ranking import gravity
from industrial_sae.display.text import quoted
from industrial_sae.notes import SUSPECT
from industrial_sae.notes.kinds import declared, kinds_with, traits_of, worded
from industrial_sae.review.audit.shares import CONTROL
from industrial_sae.review.audit.warnings import NOTICEABLE
from industrial_sae.runs.record import RunRecord, by_sector, signs
from industrial_sae.survey.names import ALL

CAUSES = {
    **dict.fromkeys(
        ("cause", "variable", "activity", "area", "lead", "message", "command"), pl.String
    ),
    "effect": pl.Float64,
    "findings": pl.Int64,
}
OF_CALIBRATION = ("factor", "shift", "sign", "observed_moved", "below_observed")
NAMED = 3


@dataclass
class Cause:
    """One thing to look at, of a kind that ``notes/causes.toml`` declares, before it is worded.

    Facts that are named like columns of the causes table fill those. ``further`` names the
    sentences that follow its message.
    """

    kind: str
    facts: dict[str, Any]
    further: list[str] = field(default_factory=list)

    @property
    def gravity(self) -> tuple[int, float]:
        """The key that sorts the gravest cause first."""
        return gravity(traits_of(self.kind, "causes"), self.facts.get("effect", 0.0))

    def worded(self, labels: Mapping[str, str]) -> dict[str, Any]:
        """Return its row of the causes table. A variable goes by its label, if it has one."""

        def labelled(facts: dict[str, Any]) -> dict[str, Any]:
            variable = facts.get("largest") or facts.get("variable", "")
            return facts | {"label": labels.get(variable, variable)}

        texts, facts = declared("causes")[self.kind], labelled(self.facts)
        examples = (worded(texts["example"], labelled(row)) for row in facts.get("examples", ()))
        facts["examples"] = "; ".join(examples)
        message = " ".join(worded(texts[part], facts) for part in ("message", *self.further))
        return facts | {
            "cause": self.kind,
            "lead": worded(texts["lead"], facts),
            "message": message,
        }


def causes_table(causes: Sequence[Cause]) -> pl.DataFrame:
    """Word the causes as the audit's table, with the variables' own names."""
    rows = [cause.worded({}) for cause in causes]
    return pl.DataFrame({name: [row.get(name) for row in rows] for name in CAUSES}, CAUSES)


class _AuditedRun:
    """A run with its warnings, and the districts' sizes that the causes are measured against."""

    def __init__(self, run: RunRecord, warnings: pl.DataFrame) -> None:
        self.run, self.warnings = run, warnings
        self.is_calibrated = run.settings.calibration != "none"
        self.sectors = run.inputs.sectors.select(subclass="nace", sector=run.calibrate_by)
        rows = run.estimates.filter(activity_level=run.calibrate_by, area_level="district")
        size = rows.group_by("variable", "area").agg(own=pl.col("total").abs().sum())
        self.sizes = size.with_columns(size=pl.col("own").sum().over("variable"))
        self.cells = rows.join(
            self.sizes, on=["variable", "area"], maintain_order="left"
        ).with_columns(sector="activity")

    def command(self, name: str, *arguments: str) -> str:
        return " ".join(
            ["industrial-sae", name, *map(quoted, (self.run.folder or "RUN", *arguments))]
        )

    def explain(self, row: dict) -> str:
        sector = ("--sector", row["activity"]) if row["activity"] != ALL else ()
        return self.command(
            "explain", *sector, "--area", row["area"], "--variable", row["variable"]
        )

    def explain_subclass(self, subclass: str, variable: str) -> str:
        return self.command("explain", "--subclass", subclass, "--variable", variable)


def _by_move(rows: pl.DataFrame, move: pl.Expr, *together: str) -> pl.DataFrame:
    """Give each row its move and effect, and sort the one that moves most first.

    Rows that agree in the ``together`` columns share one effect.
    """
    moved = move.abs().sum().over(together) if together else move.abs()
    rows = rows.with_columns(move=move, effect=(moved / pl.col("size")).fill_nan(0).round(12))
    return rows.sort("effect", pl.col("move").abs(), descending=True, maintain_order=True)


def _share(row: dict) -> str:
    return f", {abs(row['move']) / row['own']:.1%} of its size" if row["own"] else ""


def causes(run: RunRecord, warnings: pl.DataFrame) -> list[Cause]:
    """Group the warnings and the run's doubts into causes, the gravest first."""
    examined = _AuditedRun(run, warnings)
    gaps = {(gap.facts["variable"], gap.facts["activity"]): gap for gap in _gaps(examined)}
    by_cause = [
        *_answers(examined, gaps),
        *gaps.values(),
        *_too_low(examined),
        *_non_response(examined),
        *_controls(examined),
        *_odd_changes(examined),
    ]
    return sorted(by_cause, key=lambda cause: cause.gravity)


def _gaps(examined: _AuditedRun) -> Iterator[Cause]:
    """Yield one cause for each variable and sector whose calibration is out of range."""
    if not examined.is_calibrated:
        return
    far = examined.warnings.filter(check="factor").select(
        "variable", "subclasses", finding="message", sector="activity", province="area"
    )
    rows = _by_move(
        examined.cells.join(far, on=CONTROL, maintain_order="left"),
        pl.col("total") - pl.col("model_total"),
        *CONTROL,
    )
    reported = pl.col("observed").sum().over(CONTROL)
    is_below = pl.col("total").sum().over(CONTROL) < reported * (1 - NOTICEABLE)
    rows = rows.with_columns(reported=pl.when(is_below, signs(examined.run) > 0).then(reported))
    rows = rows.sort(pl.col("reported").is_null(), maintain_order=True)
    cells = examined.warnings.filter(pl.col("check").is_in(OF_CALIBRATION)).join(
        examined.sectors, left_on="activity", right_on="subclass", how="left"
    )
    counts = cells.group_by("variable", sector=pl.coalesce("sector", "activity")).len("findings")
    rows = rows.unique(["variable", "sector"], keep="first", maintain_order=True).join(
        counts, on=["variable", "sector"], maintain_order="left"
    )
    for row in rows.to_dicts():
        subclass = (row["subclasses"] or "").partition(",")[0]
        command = (
            examined.explain_subclass(subclass, row["variable"])
            if subclass
            else examined.explain(row)
        )
        yield Cause(
            "contradiction" if row["reported"] else "control_gap",
            row | {"subclass": subclass, "share": _share(row), "command": command},
            ["subclass"] if subclass else [],
        )
    if (others := len(cells) - int(rows["findings"].sum())) > 0:
        rest = examined.cells.join(
            rows, on=["variable", "sector"], how="anti", maintain_order="left"
        )
        row = _by_move(rest, pl.col("total") - pl.col("model_total")).row(0, named=True)
        row |= {"share": _share(row), "command": examined.explain(row), "findings": others}
        yield Cause(
            "calibration",
            row | {"largest": row["variable"], "variable": None, "activity": None},
            ["scales_reported"] if examined.run.settings.calibration == "ratio" else [],
        )


def _answers(examined: _AuditedRun, gaps: dict[tuple[str, str], Cause]) -> Iterator[Cause]:
    """Yield the single units that weigh on a total. One behind a sector's gap joins that cause."""
    of_units = pl.col("kind").is_in(kinds_with("of_unit"))
    notes = examined.run.notes.filter(of_units).drop_nulls("id").drop("sector")
    notes = notes.join(examined.sectors, on="subclass", maintain_order="left").join(
        examined.sizes, on=["variable", "area"], maintain_order="left"
    )
    # An odd change may be last period's slip, or an answer that is far too small.
    move = (
        pl.when(kind="implausible_change")
        .then(pl.col("value") * (1 - 1 / pl.col("relative")).clip(0))
        .when(kind=SUSPECT)
        .then(pl.col("relative") * pl.col("own"))
        .otherwise("value")
    )
    notes = notes.join(
        examined.run.inputs.sample.select("id", home=pl.col("province").cast(pl.String)),
        on="id",
        how="left",
        maintain_order="left",
    )
    seen = set()
    for row in _by_move(notes, move).to_dicts():
        gap = gaps.get((row["variable"], row["sector"]))
        command = examined.explain_subclass(row["subclass"], row["variable"])
        if gap and _is_behind(row, gap.facts, examined.run):
            if "unit" not in gap.further:
                gap.further.append("unit")
                gap.facts |= {
                    "id": row["id"],
                    "unit_subclass": row["subclass"],
                    "home": row["home"],
                }
                gap.facts |= {"command": command, "effect": max(gap.facts["effect"], row["effect"])}
            if gap.facts["id"] == row["id"]:
                seen.add(row["id"])
        if row["id"] not in seen:
            seen.add(row["id"])
            row |= {"activity": row["subclass"], "is_suspect": row["kind"] == SUSPECT}
            yield Cause("unit", row | {"command": command, "findings": 0})


def _is_behind(note: dict, gap: dict, run: RunRecord) -> bool:
    """Tell whether the unit of a note is behind a sector's gap.

    Under the robust model, one answer has little influence in another province.
    """
    return (
        note["subclass"] in (gap["subclasses"] or "").split(", ")
        and note["kind"] != "previous_outlier"
        and (note["home"] == gap["province"] or not run.settings.traits.limits_outliers)
    )


def _odd_changes(examined: _AuditedRun) -> Iterator[Cause]:
    """Yield one cause for all the implausible changes, which is always shown.

    What each change does to a total counts under its own unit.
    """
    notes = examined.run.notes.filter(kind="implausible_change").drop_nulls("id")
    if len(ids := notes["id"].unique(maintain_order=True)):
        first = notes.row(0, named=True)
        command = examined.explain_subclass(first["subclass"], first["variable"])
        facts = {"count": len(ids), "ids": ids.to_list(), "command": command}
        yield Cause("odd_changes", facts | {"effect": 0.0, "findings": 0})


def _too_low(examined: _AuditedRun) -> Iterator[Cause]:
    """Yield the causes for published totals that are negative, or below what was reported."""
    run, total, observed = examined.run, pl.col("total"), pl.col("observed")
    rows = by_sector(run).filter(
        signs(run) > 0,
        area_level="district",
    )
    rows = _by_move(
        rows.join(examined.sizes, on=["variable", "area"], maintain_order="left"), total - observed
    )
    low = rows.filter(total < observed - NOTICEABLE * observed.abs())
    # In a calibrated run, the warnings of cells below their answers count under calibration.
    below = [] if examined.is_calibrated else ["below_observed"]
    low = low.with_columns(activities=pl.col("activity").replace(ALL, "all activities"))
    for kind, rows, checks in (
        ("negative", low.filter(total < 0), ["negative"]),
        ("below_reported", low.filter(total >= 0), below),
    ):
        if worst := rows.head(NAMED).to_dicts():
            findings = len(examined.warnings.filter(pl.col("check").is_in(checks)))
            facts = {"count": len(rows), "examples": worst, "command": examined.explain(worst[0])}
            yield Cause(kind, worst[0] | facts | {"findings": findings})


def _non_response(examined: _AuditedRun) -> Iterator[Cause]:
    """Yield one cause for the large non-respondents, where they add most error to a district."""
    if units := examined.run.notes.filter(kind="large_non_response")["id"].n_unique():
        cells = examined.run.cells.filter(pl.col("large_units") > 0).select(
            "variable", "large_predicted", activity="subclass", area="district"
        )
        errors = examined.run.estimates.filter(activity_level="subclass", area_level="district")
        sums = (
            cells.join(errors, on=["variable", "activity", "area"], maintain_order="left")
            .group_by("variable", "area", maintain_order=True)
            .agg(pl.sum("large_predicted"), error=(pl.col("reference_rmse") ** 2).sum().sqrt())
            .join(examined.sizes, on=["variable", "area"], maintain_order="left")
        )
        row = _by_move(sums, pl.col("error")).with_columns(activity=pl.lit(ALL)).row(0, named=True)
        yield Cause(
            "non_response", row | {"count": units, "command": examined.explain(row), "findings": 0}
        )


def _controls(examined: _AuditedRun) -> Iterator[Cause]:
    """Yield the causes for stale and missing controls, whose effect only the office knows."""
    command = examined.command("recompute", "--controls", "FILE", "--out", "NEW")
    for check, effect in (("stale_control", None), ("survey_control", 0.0)):
        if count := len(rows := examined.warnings.filter(check=check)):
            examples = [  # the first format's notes name only the variable
                {"variable": variable, "where": "".join(f", {name}" for name in where if name)}
                for variable, *where in rows["variable", "activity", "area"].head(NAMED).rows()
            ]
            facts = {"count": count, "examples": examples, "has_more": count > NAMED}
            yield Cause(check, facts | {"command": command, "effect": effect, "findings": count})
