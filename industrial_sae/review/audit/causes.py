"""The audit's warnings and the run's doubts, by cause, and ranked by what each does to a total.

An effect is how much the cause moves the districts' totals, in all, as a share of the variable's
size: the sum of its published cells, whatever their signs.
"""

from collections.abc import Iterator
from typing import Any

import polars as pl

from industrial_sae.display.text import figure, quoted
from industrial_sae.errors import counted, listed
from industrial_sae.notes import SUSPECT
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
# Earlier releases named outliers where runs now have suspect answers.
OF_ANSWERS = (SUSPECT, "influential", "outlier", "implausible_change", "previous_outlier")
NAMED = 3
Cause = dict[str, Any]


class _Run:
    """What the causes are measured on."""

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


def _ranked(rows: pl.DataFrame, move: pl.Expr, *together: str) -> pl.DataFrame:
    """Rows that are ``together`` share one effect, and the one that moves most comes first."""
    moved = move.abs().sum().over(together) if together else move.abs()
    rows = rows.with_columns(move=move, effect=(moved / pl.col("size")).fill_nan(0).round(12))
    return rows.sort("effect", pl.col("move").abs(), descending=True, maintain_order=True)


def _moves(row: dict) -> str:
    share = f", {abs(row['move']) / row['own']:.1%} of its size" if row["own"] else ""
    return f"{row['area']} by {figure(row['move'])}{share}"


def causes(run: RunRecord, warnings: pl.DataFrame) -> pl.DataFrame:
    """By effect. Before those, what is surely wrong or only the office can weigh."""
    examined = _Run(run, warnings)
    gaps = {(row["variable"], row["activity"]): row for row in _gaps(examined)}
    by_cause = [
        *_answers(examined, gaps),
        *gaps.values(),
        *_too_low(examined),
        *_non_response(examined),
        *_controls(examined),
        *_odd_changes(examined),
    ]
    order = pl.col("cause") == "contradiction", pl.col("cause") != "calibration", "effect"
    return pl.DataFrame(by_cause, CAUSES).sort(order, descending=True, maintain_order=True)


def _gaps(own: _Run) -> Iterator[Cause]:
    """One cause for each variable and sector whose calibration is out of range."""
    if not own.is_calibrated:
        return
    far = own.warnings.filter(check="factor").select(
        "variable", "message", "subclasses", sector="activity", province="area"
    )
    rows = _ranked(
        own.cells.join(far, on=CONTROL, maintain_order="left"),
        pl.col("total") - pl.col("model_total"),
        *CONTROL,
    )
    reported = pl.col("observed").sum().over(CONTROL)
    is_below = pl.col("total").sum().over(CONTROL) < reported * (1 - NOTICEABLE)
    rows = rows.with_columns(reported=pl.when(is_below, signs(own.run) > 0).then(reported))
    rows = rows.sort(pl.col("reported").is_null(), maintain_order=True)
    cells = own.warnings.filter(pl.col("check").is_in(OF_CALIBRATION)).join(
        own.sectors, left_on="activity", right_on="subclass", how="left"
    )
    counts = cells.group_by("variable", sector=pl.coalesce("sector", "activity")).len("findings")
    rows = rows.unique(["variable", "sector"], keep="first", maintain_order=True).join(
        counts, on=["variable", "sector"], maintain_order="left"
    )
    for row in rows.to_dicts():
        subclass, answers = (row["subclasses"] or "").partition(",")[0], row["reported"]
        message = f"Calibration has the {row['message']}. It moves {_moves(row)}."
        command = own.explain(row)
        if answers:
            message += (
                f" The answers alone sum to {figure(answers)}: one is wrong, or the control is."
            )
        if subclass:
            message += f" Subclass {subclass} holds most of the gap."
            command = own.explain_subclass(subclass, row["variable"])
        where = f"{row['sector']} in {row['province']}"
        yield row | {
            "cause": "contradiction" if answers else "control_gap",
            "lead": f"{row['variable']}: the model and the control disagree for {where}.",
            "message": message,
            "command": command,
        }
    if (others := len(cells) - int(rows["findings"].sum())) > 0:
        rest = own.cells.join(rows, on=["variable", "sector"], how="anti", maintain_order="left")
        row = _ranked(rest, pl.col("total") - pl.col("model_total")).row(0, named=True)
        yield row | {
            "cause": "calibration",
            "variable": None,
            "activity": None,
            "lead": "Calibration within the range of factors also moves totals.",
            "message": f"At most, {row['variable']} of {row['sector']} moves {_moves(row)}."
            + " This rule scales what was reported too; the recommended preset does not."
            * (own.run.settings.calibration == "ratio"),
            "command": own.explain(row),
            "findings": others,
        }


def _answers(own: _Run, gaps: dict[tuple[str, str], Cause]) -> Iterator[Cause]:
    """Single units. One that is behind a sector's gap becomes part of that cause."""
    notes = own.run.notes.filter(pl.col("kind").is_in(OF_ANSWERS)).drop_nulls("id").drop("sector")
    notes = notes.join(own.sectors, on="subclass", maintain_order="left").join(
        own.sizes, on=["variable", "area"], maintain_order="left"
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
        own.run.inputs.sample.select("id", home=pl.col("province").cast(pl.String)),
        on="id",
        how="left",
        maintain_order="left",
    )
    seen = set()
    for row in _ranked(notes, move).to_dicts():
        gap = gaps.get((row["variable"], row["sector"]))
        if gap and _is_behind(row, gap, own.run):
            if "unit" not in gap:
                gap |= {"unit": row["id"], "effect": max(gap["effect"], row["effect"])}
                gap["message"] += (
                    f" Check unit {row['id']} first ({row['subclass']}, {row['home']})."
                )
                gap["command"] = own.explain_subclass(row["subclass"], row["variable"])
            if gap["unit"] == row["id"]:
                seen.add(row["id"])
        if row["id"] not in seen:
            seen.add(row["id"])
            doubt = "may be wrong, and " * (row["kind"] == SUSPECT)
            yield row | {
                "cause": "unit",
                "activity": row["subclass"],
                "lead": f"{row['variable']}: unit {row['id']} {doubt}weighs on {row['area']}.",
                "command": own.explain_subclass(row["subclass"], row["variable"]),
                "findings": 0,
            }


def _is_behind(note: dict, gap: Cause, run: RunRecord) -> bool:
    """Under the robust model, one answer has little say in another province."""
    return (
        note["subclass"] in (gap["subclasses"] or "").split(", ")
        and note["kind"] != "previous_outlier"
        and (note["home"] == gap["province"] or not run.settings.traits.limits_outliers)
    )


def _odd_changes(own: _Run) -> Iterator[Cause]:
    """Either period's answer may be the wrong one, so their effect is not known."""
    notes = own.run.notes.filter(kind="implausible_change").drop_nulls("id")
    if len(ids := notes["id"].unique(maintain_order=True)):
        first = notes.row(0, named=True)
        yield {
            "cause": "odd_changes",
            "lead": f"{counted(len(ids), 'unit has', 'units have')} an answer that is implausible"
            " beside the previous period's.",
            "message": f"Check {listed(ids.to_list(), NAMED)}. The run's notes give the figures.",
            "command": own.explain_subclass(first["subclass"], first["variable"]),
            "effect": 0.0,
            "findings": 0,
        }


def _too_low(own: _Run) -> Iterator[Cause]:
    """Among the totals that are published."""
    run, total, observed = own.run, pl.col("total"), pl.col("observed")
    rows = by_sector(run).filter(
        signs(run) > 0,
        area_level="district",
    )
    rows = _ranked(
        rows.join(own.sizes, on=["variable", "area"], maintain_order="left"), total - observed
    )
    low = rows.filter(total < observed - NOTICEABLE * observed.abs())
    # In a calibrated run, the warnings of cells below their answers count under calibration.
    below = [] if own.is_calibrated else ["below_observed"]
    kinds = (
        ("negative", low.filter(total < 0), "negative", ["negative"]),
        ("below_reported", low.filter(total >= 0), "below what was reported", below),
    )
    for cause, found, words, checks in kinds:
        if len(found):
            names = map(_against_reported, found.head(NAMED).to_dicts())
            yield (row := found.row(0, named=True)) | {
                "cause": cause,
                "lead": f"{counted(len(found), 'total is', 'totals are')} {words}.",
                "message": f"The worst: {'; '.join(names)}.",
                "command": own.explain(row),
                "findings": len(own.warnings.filter(pl.col("check").is_in(checks))),
            }


def _against_reported(row: dict) -> str:
    activity = "all activities" if row["activity"] == ALL else row["activity"]
    figures = f"{figure(row['total'])} against {figure(row['observed'])} reported"
    return f"{row['variable']}, {activity}, {row['area']}: {figures}"


def _non_response(own: _Run) -> Iterator[Cause]:
    if units := own.run.notes.filter(kind="large_non_response")["id"].n_unique():
        cells = own.run.cells.filter(pl.col("large_units") > 0).select(
            "variable", "large_predicted", activity="subclass", area="district"
        )
        errors = own.run.estimates.filter(activity_level="subclass", area_level="district")
        sums = (
            cells.join(errors, on=["variable", "activity", "area"], maintain_order="left")
            .group_by("variable", "area", maintain_order=True)
            .agg(pl.sum("large_predicted"), error=(pl.col("reference_rmse") ** 2).sum().sqrt())
            .join(own.sizes, on=["variable", "area"], maintain_order="left")
        )
        row = _ranked(sums, pl.col("error")).with_columns(activity=pl.lit(ALL)).row(0, named=True)
        yield row | {
            "cause": "non_response",
            "lead": f"{counted(units, 'large unit')} did not answer in full.",
            "message": (
                f"What is missing is predicted. That is least sure for {row['variable']} in"
                f" {row['area']}: {figure(row['large_predicted'])}, give or take"
                f" {figure(row['move'])}."
            ),
            "command": own.explain(row),
            "findings": 0,
        }


def _controls(own: _Run) -> Iterator[Cause]:
    """Only the office knows how far these are off."""
    leads = {
        "stale_control": "{} may hold values that have since been corrected.",
        "survey_control": "{} missing from the controls that you gave.",
    }
    for check, lead in leads.items():
        if len(rows := own.warnings.filter(check=check)):
            names = [
                ", ".join(filter(None, row))  # the first format's notes name only the variable
                for row in rows.select("variable", "activity", "area").head(NAMED).rows()
            ]
            yield {
                "cause": check,
                "lead": lead.format(counted(len(rows), "control")),
                "message": f"Give these: {'; '.join(names)}{'; ...' * (len(rows) > NAMED)}.",
                "command": own.command("recompute", "--controls", "FILE", "--out", "NEW"),
                "effect": None if check == "stale_control" else 0.0,
                "findings": len(rows),
            }
