"""Split the change of one total between two runs into parts that add up to it exactly."""

from collections.abc import Sequence
from dataclasses import dataclass
from textwrap import fill
from typing import Any

import numpy as np
import polars as pl

from industrial_sae.display.text import Page, Printable, figure
from industrial_sae.errors import Fault, InputError, suggest
from industrial_sae.inputs.auxiliary.previous import earlier_rows
from industrial_sae.reading.values.keys import match_name
from industrial_sae.review.explain.units import Named, find_named, part_in, unit_parts
from industrial_sae.runs.breakdowns import Breakdown
from industrial_sae.runs.fitted import RunEstablishments
from industrial_sae.runs.record import RunRecord, find_variable
from industrial_sae.runs.views import KEYS
from industrial_sae.survey.names import ALL, NORMAL_95, ROUNDING, area_label
from industrial_sae.years.changes import changes
from industrial_sae.years.codes import match_codes
from industrial_sae.years.compare import period_names

DIGITS, FIRMS_SHOWN = 6, 8
PARTS = {
    "answered twice": "the firms that answered both times",
    "births": "new establishments",
    "closures": "closures",
    "moves": "establishments that moved in or out",
    "entered the sample": "answers in place of predictions",
    "left the sample": "predictions in place of answers",
    "predicted": "the predictions of those that answered neither time",
    "calibration": "calibration",
}
OWED_TO = {
    "the sample": ("entered the sample", "left the sample"),
    "the controls": ("calibration",),
}


@dataclass(frozen=True, repr=False, eq=False)
class ChangeExplanation(Printable):
    """This explains why a total changed. Print it to read it.

    ``parts`` add up to the change. ``units`` has each establishment that added to a part, with its
    ``earlier`` and ``later`` value before calibration. ``verdict`` is "real", "within its error",
    "owed to the sample", "owed to the controls", "a revision" or "a break".
    """

    total: pl.DataFrame
    parts: pl.DataFrame
    units: pl.DataFrame
    verdict: str
    sentence: str
    periods: tuple[str, str]
    remarks: Sequence[str] = ()

    def page(self) -> Page:
        """Return the change, its parts and the firms that made most of it, for the terminal."""
        page, row, (then, now) = Page(), self.total.row(0, named=True), self.periods
        sector = "All activities" if row["activity"] == ALL else row["activity"]
        page.heading(f"{sector}, {area_label(row['area_level'], row['area'])}, {row['variable']}")
        before, change = row["earlier_total"], row["change"]

        def points(amount: float) -> str:
            return f"{100 * amount / abs(before):+z.1f}" if before else ""

        share = f" ({points(change)}%)" if before * row["total"] > 0 else ""
        page.say(
            f"From {figure(before, DIGITS)} ({then}) to {figure(row['total'], DIGITS)} ({now}):"
            f" a change of {figure(change, DIGITS)}{share}.\n{fill(self.sentence, 100)}"
        )
        page.heading("The parts of the change")
        lines = [
            [
                part,
                "" if part == "calibration" else f"{units:,}",
                figure(amount, DIGITS),
                points(amount),
            ]
            for part, amount, units in self.parts.rows()
        ]
        lines.append(["all", "", figure(change, DIGITS), points(change)])
        page.table(["part", "units", "amount", "points"], lines, bold=[len(lines) - 1])
        if len(self.units):
            page.heading("The establishments that made most of it (confidential)")
            page.table(
                ["id", "part", then, now, "amount", "points"],
                (
                    [
                        unit,
                        part,
                        *(figure(value, DIGITS) for value in (old, new, amount)),
                        points(amount),
                    ]
                    for unit, part, amount, old, new in self.units.head(FIRMS_SHOWN).rows()
                ),
                text=(0, 1),
            )
        for remark in self.remarks:
            page.say(fill(f"warning: {remark}", 100))
        return page


def explain_change(
    earlier: RunRecord, later: RunRecord, sector: str, area: str, variable: str | None
) -> ChangeExplanation:
    """Follow each establishment of a total from the earlier run to the later one."""
    name = find_variable(later, variable or later.variables[0])
    if not (first := match_name(name, earlier.variables)):
        problem = f"the earlier run has no '{name}'"
        raise InputError(Fault("variable", problem, suggest(name, earlier.variables)))
    named = find_named(later, "sector", sector), find_named(later, "area", area)
    then, now = _units(earlier, first, named, later), _units(later, name, named, later)
    if not (then["inside"].sum() or now["inside"].sum()):
        problem = f"'{named[0].label}' has no establishment in {named[1].label}"
        raise InputError(Fault("sector", problem, "Choose another area, or leave it out."))
    units = _followed(then, now)
    before, after, added_then, added_now = (
        float((rows[column] * rows["inside"]).sum())
        for column in ("value", "calibration")
        for rows in (then, now)
    )
    sums = units.group_by("part").agg(pl.sum("amount"), units=pl.len().cast(pl.Int64))
    calibration = {"part": "calibration", "amount": added_now - added_then, "units": 0}
    parts = (
        pl.DataFrame({"part": list(PARTS)})
        .join(
            pl.concat([sums, pl.DataFrame([calibration])]),
            on="part",
            how="left",
            maintain_order="left",
        )
        .fill_null(0)
    )
    tested, is_revision, remarks = _tested(earlier, later, name, named, (then, now))
    total = dict(zip(KEYS, (name, *named[0], *named[1]), strict=True))
    figures = {"earlier_total": before, "total": after, "change": after - before}
    units = units.filter(pl.col("amount").abs() > ROUNDING * pl.col("later").abs().fill_null(0))
    return ChangeExplanation(
        pl.DataFrame([total | figures | tested]),
        parts,
        units.sort(pl.col("amount").abs(), "id", descending=[True, False]),
        *_verdict(dict(parts["part", "amount"].rows()), figures | tested, is_revision),
        period_names(earlier, later),
        remarks,
    )


def _units(run: RunRecord, variable: str, named: Sequence[Named], later: RunRecord) -> pl.DataFrame:
    fitted, closed = RunEstablishments(run), np.zeros(len(run.inputs.directory), np.bool_)
    closed[fitted.sampled] = fitted.status.closed
    return unit_parts(fitted, variable).select(
        "id",
        "value",
        "calibration",
        own=pl.col("value") - pl.col("calibration"),
        answered=pl.col("source").is_in(["answered", "shared"]),
        closed=closed,
        inside=part_in(run, named, later),
    )


def _followed(then: pl.DataFrame, now: pl.DataFrame) -> pl.DataFrame:
    """Give each establishment that is in the total either time its part of the change."""
    row = earlier_rows(now["id"], then["id"], as_firms=True)
    now = now.with_columns(row=pl.Series(row).replace(-1, None))
    then = then.select(pl.all().name.suffix("_then"), row=pl.int_range(pl.len()))
    kept = pl.concat(
        rows.filter(pl.col(f"inside{end}") > 0)["row"] for rows, end in ((then, "_then"), (now, ""))
    )
    is_kept = pl.col("row").is_in(kept.drop_nulls().implode())
    both = now.filter(is_kept | (pl.col("inside") > 0)).join(
        then.filter(is_kept), on="row", how="full"
    )
    was, is_now = pl.col("answered_then"), pl.col("answered")
    was_open, is_open = (~pl.col(name).fill_null(True) for name in ("closed_then", "closed"))
    tests = {
        "closures": ~is_open,
        "births": ~was_open,
        "moves": pl.col("inside") != pl.col("inside_then"),
        "answered twice": was & is_now,
        "entered the sample": is_now,
        "left the sample": was,
        "predicted": pl.lit(True),
    }
    amounts = (pl.col(f"own{end}") * pl.col(f"inside{end}") for end in ("", "_then"))
    return both.filter(
        was_open | is_open | (pl.coalesce("own", 0) != pl.coalesce("own_then", 0))
    ).select(
        id=pl.coalesce("id", "id_then"),
        part=pl.coalesce(pl.when(test).then(pl.lit(part)) for part, test in tests.items()),
        amount=next(amounts).fill_null(0) - next(amounts).fill_null(0),
        earlier="own_then",
        later="own",
    )


def _tested(
    earlier: RunRecord,
    later: RunRecord,
    variable: str,
    named: tuple[Named, Named],
    units: tuple[pl.DataFrame, pl.DataFrame],
) -> tuple[dict[str, Any], bool, list[str]]:
    """Return the change's error and any break as ``compare`` gives them, with its warnings."""
    (level, sector), (area_level, area), by = *named, None
    is_reclassified = match_codes(earlier, later).is_reclassified
    is_area = area_level in ("district", "province", "region")
    if level not in (ALL, later.calibrate_by) or not is_area or (is_reclassified and level != ALL):
        then, now = (
            Breakdown("total", ["inside", "outside"], (rows["inside"] < 0.5).to_numpy() * 1, False)
            for rows in units
        )
        by, sector = (then, now), "inside"
        area_level, area = (area_level, area) if is_area else ("region", ALL)
    compared = changes(earlier, later, by=by, only=[variable])
    rows = compared.table.filter(
        variable=variable, activity=sector, area_level=area_level, area=area
    )
    names = ["change_robust_rmse", "series_break"]
    found = rows[names].row(0, named=True) if len(rows) else dict.fromkeys(names)
    remarks = [one.replace("With --", "With compare --") for one in compared.warnings]
    remarks *= bool(found["series_break"])
    if is_reclassified and level != ALL:
        remarks = [*remarks, "The earlier total is summed on today's activity codes."]
    return found, compared.is_revision, remarks


def _verdict(parts: dict[str, float], row: dict[str, Any], is_revision: bool) -> tuple[str, str]:
    """Say in a word and in a sentence what the change comes to."""
    change, error = row["change"], row["change_robust_rmse"]
    if abs(change) <= ROUNDING * abs(row["total"]):
        return "a revision" if is_revision else "within its error", "The total has not changed."
    largest = (
        f"Its largest part comes from {PARTS[max(parts, key=lambda one: parts[one] / change)]}."
    )
    if row["series_break"]:
        return "a break", f"The two totals are not alike, since {row['series_break']}. {largest}"
    shares = {cause: sum(map(parts.__getitem__, own)) / change for cause, own in OWED_TO.items()}
    cause = max(shares, key=shares.__getitem__)
    rest = abs(change * (1 - shares[cause]))
    # A change is not real either if it would be within its error without that cause.
    is_owed = shares[cause] > 0.5 or bool(
        error and shares[cause] > 0.25 and rest <= NORMAL_95 * error
    )
    if shares[cause] > 0.5:
        largest = f"Most of it is owed to {cause}."
    if is_revision or error is None:
        return "a revision", f"This is a revision of one run, so it is not tested. {largest}"
    margin = f"{figure(NORMAL_95 * error)} either way at 95%"
    if abs(change) <= NORMAL_95 * error:
        return "within its error", f"The change is within its error, of {margin}. {largest}"
    if is_owed:
        return (
            f"owed to {cause}",
            f"The change exceeds {margin}, but {shares[cause]:.0%} of it is owed to {cause}.",
        )
    return "real", f"The change is real: it exceeds {margin}. {largest}"
