"""What the office is told of its tables. It is confidential, and none of it is written."""

from dataclasses import dataclass
from pathlib import Path
from textwrap import fill

import polars as pl

from industrial_sae.display.text import Page, Printable, figure, percent
from industrial_sae.errors import RECORDS_SHOWN, counted, listed
from industrial_sae.notes import SUSPECT
from industrial_sae.publishing.figures.earlier_periods import History
from industrial_sae.publishing.figures.request import Protected, Request
from industrial_sae.publishing.figures.rows import HIDDEN_TOO
from industrial_sae.publishing.marks import CONFIDENTIAL, NOISY, NOT_REVISED
from industrial_sae.publishing.tables.table import Axes
from industrial_sae.runs.record import RunRecord, by_sector, derived_anew, signs
from industrial_sae.survey.names import ALL

IDENTITY_COST = {"variable": pl.String, "hidden": pl.Int64, "alone": pl.Int64}


@dataclass(frozen=True, repr=False, eq=False)
class Publication(Printable):
    """A publication holds the public tables, and what only the office may know of them.

    ``table`` and ``quality`` are what the public CSV files hold. The rest is confidential.

    ``hidden`` has each hidden cell with its ``reason``, and in ``unprotected``, why it is not safe
    if it is not. ``given_away`` has what was public before these tables and cannot be undone, with
    the ``enterprises``. ``below_reported`` has each published total that is less than its
    respondents' own sum, ``observed``, with the ``shortfall`` as a share of that.
    ``identity_cost`` has each variable that an identity ties to others: its ``hidden`` cells, about
    how many it would hide ``alone``, and the ``further`` ones between the two.
    """

    table: pl.DataFrame
    hidden: pl.DataFrame
    linked: list[list[str]]
    _account: str
    _verified: str
    _ratios: list[str]
    warnings: list[str]  # the cautions that apply to this release
    below_reported: pl.DataFrame
    given_away: pl.DataFrame
    _axes: Axes
    quality: pl.DataFrame
    identity_cost: pl.DataFrame
    folder: Path | None = None  # where the public files are

    def page(self) -> Page:
        """Lay out the office's confidential statement as text."""
        page = Page()
        page.say(fill(self._account, 100) + "\n")
        self._tell_counts(page)
        if self._ratios:
            page.say(f"\nRatios are hidden wherever a part is: {listed(self._ratios)}.")
        for group in self.linked:
            page.say(
                f"\nThese could give each other away, so hide the same cells: {listed(group)}."
            )
        self._tell_identity_cost(page)
        page.say(f"\n{self._verified}")
        for warning in self.warnings:
            page.say("\n" + fill(f"warning: {warning}", 100))
        self._tell_below_reported(page)
        if len(self.given_away):
            page.heading(
                f"{counted(len(self.given_away), 'cell')} may be given away (confidential)"
            )
            page.table(self.given_away.columns, self.given_away.rows(), text=range(4))
            page.say(
                "Beside what is public already, no pattern was found that keeps these in doubt."
                "\nAsk those of the enterprises that answered for a waiver, or do not release this."
            )
        return page

    def _tell_counts(self, page: Page) -> None:
        flags = ["caution", "unreliable", *[NOISY] * (NOISY in self.table["flag"])]
        rows = []
        for (name,), cells in self.table.group_by("variable", maintain_order=True):
            if name not in self._ratios:
                reasons = self.hidden.filter(variable=name)["reason"]
                further = (reasons == HIDDEN_TOO).sum()
                counts = [
                    len(cells),
                    *(
                        (cells["flag" if flag == NOISY else "reliability"] == flag).sum()
                        for flag in flags
                    ),
                ]
                counts += [
                    len(reasons) - further,
                    further,
                    len(cells.filter(_is_margin(self._axes), flag=CONFIDENTIAL)),
                ]
                rows.append([str(name), *(f"{count:,}" for count in counts)])
        margins = "area totals hidden" if self._axes.is_yearbook else "margins hidden"
        page.table(
            ["variable", "cells", *flags, "sensitive", "hidden to protect them", margins], rows
        )

    def _tell_identity_cost(self, page: Page) -> None:
        rows = self.identity_cost
        if rows.is_empty():
            return
        hidden, alone, further = rows.select("hidden", "alone", "further").sum().row(0)
        text = "The identities cost no further hidden cell."
        if further:
            dearest = rows.sort("alone", descending=True, maintain_order=True)["variable"][0]
            text = (
                f"The identities cost about {counted(further, 'hidden cell')}: these variables hide"
                f" {hidden:,}, and each on its own would hide about {alone:,} in all. Of them,"
                f" {dearest} needs the most. Joining a thin variable to another hides less."
            )
        page.say(fill(text, 100))

    def _tell_below_reported(self, page: Page) -> None:
        rows, keys = self.below_reported, ["variable", *self._axes.names]
        if rows.is_empty():
            return
        totals = counted(len(rows), "published total")
        page.heading(
            f"Check before release: {totals} below what the respondents reported (confidential)"
        )
        lines = (
            [
                *(row[key] for key in keys),
                figure(row["total"]),
                figure(row["observed"]),
                percent(row["shortfall"]),
            ]
            for row in rows.head(RECORDS_SHOWN).to_dicts()
        )
        page.table([*keys, "total", "reported", "short by"], lines, text=range(len(keys)))
        page.more(RECORDS_SHOWN, len(rows), "; in Python, all are in below_reported")
        page.say("A respondent could see this. Check those sectors' controls, and the calibration.")


def publication(
    table: pl.DataFrame,
    quality: pl.DataFrame,
    now: Protected,
    past: History | None,
    request: Request,
    warnings: list[str],
) -> Publication:
    """Gather what the office must know of every period that is shown."""
    axes = now.table.axes
    hidden, given_away = [now.hidden], [now.given_away]
    earlier = list(zip(past.periods, past.protected, strict=False)) if past else []
    for period, protected in earlier:
        dated = pl.col("variable") + f" ({period})"
        hidden.append(protected.hidden.drop_nulls("unprotected").with_columns(dated))
        if not _is_public(protected, request):  # else the office was told then
            given_away.append(protected.given_away.with_columns(dated))
    warnings = warnings + (past.warnings if past else [])
    if not axes.is_yearbook:
        warnings += derived_anew(now.run, "the errors of this table")
    warnings += _cautions(request, now, earlier)
    # Two groupings may have the same cell.
    exposed = pl.concat(given_away).unique(
        ["variable", "cell", "enterprises"], keep="first", maintain_order=True
    )
    unconfirmed = _unconfirmed(now.run)
    return Publication(
        table,
        pl.concat(
            protected.select(*axes.public_keys, "reason", "unprotected") for protected in hidden
        ),
        list(now.linked),
        " ".join(filter(None, [now.enterprises.account, _blur_told(now)])),
        _verified(request, now, len(exposed) > 0),
        list(now.run.settings.ratios),
        [unconfirmed, *warnings] if unconfirmed else warnings,
        _below_reported(now),
        exposed,
        axes,
        quality,
        pl.DataFrame(now.identity_cost, IDENTITY_COST, orient="row").with_columns(
            further=pl.col("hidden") - pl.col("alone")
        ),
    )


def _is_public(protected: Protected, request: Request) -> bool:
    """Say whether this very table has been released before."""
    levels = [[level.recipe() for level in axis] for axis in protected.table.levels]
    run = protected.run.provenance["id"]
    return any((one.origin.run, one.origin.levels) == (run, levels) for one in request.released)


def _blur_told(protected: Protected) -> str:
    """Say how far a revision's blur takes the districts from the run."""
    if protected.distances is None or (rows := protected.distances).is_empty():
        return ""
    variable, area, distance = rows.sort(pl.col("distance").abs()).row(-1)
    mean = percent(rows.select(pl.col("distance").abs().mean()).item())
    return (
        f"The blur moved the districts' totals by {mean} on average, and {variable} in {area} the"
        f" most, by {distance:+.1%}. That is confidential."
    )


def _unconfirmed(run: RunRecord) -> str | None:
    """Warn of the suspect answers whose likely error is more than their figures' margins."""
    sectors = run.inputs.sectors.select(subclass="nace", own=run.calibrate_by)
    rows = run.notes.filter(kind=SUSPECT).join(sectors, on="subclass", maintain_order="left")
    rows = rows.join(
        by_sector(run).filter(area_level="district"), on=["variable", "area"], maintain_order="left"
    )
    margin = (
        pl.when(pl.col("value") > 0)
        .then(pl.col("total") - pl.col("lower"))
        .otherwise(pl.col("upper") - pl.col("total"))
    )
    rows = rows.filter(
        (pl.col("activity") == pl.col("own")) | (pl.col("activity") == ALL),
        pl.col("value").abs() > margin,
    )
    rows = rows.sort("relative", descending=True, maintain_order=True).unique(
        "id", keep="first", maintain_order=True
    )
    if rows.is_empty():
        return None
    names = [
        f"{unit} ({variable}, {area})"
        for unit, variable, area in rows["id", "variable", "area"].rows()
    ]
    return (
        f"{counted(len(names), 'firm has', 'firms have')} an unconfirmed answer that could"
        " move a published figure"
        f" by more than its interval: {listed(names)}. Run screen, and correct or confirm them"
        " first."
    )


def _is_margin(axes: Axes) -> pl.Expr:
    """Select the yearbook's totals over all activities, or any margin of another table."""
    return pl.any_horizontal(pl.col(name) == ALL for name in axes.across or axes.names)


def _below_reported(protected: Protected) -> pl.DataFrame:
    """List the published totals that are less than their respondents' own sum.

    That applies only to a variable of one sign: elsewhere the other units may make losses.
    """
    gap, size = (
        signs(protected.run) * (pl.col("observed") - pl.col("total")),
        pl.col("observed").abs(),
    )
    return (
        protected.unrounded.select(*protected.table.axes.public_keys, "total", "observed")
        .filter(gap > 1e-9 * size)
        .with_columns(shortfall=pl.when(size > 0).then(gap / size))
        .sort("shortfall", descending=True, maintain_order=True)
    )


def _verified(request: Request, now: Protected, has_exceptions: bool) -> str:
    """Say in one line what was checked."""
    settings, p = request.settings, f"{request.settings.p_percent:g}%"
    if request.key:
        return f"Protected by noise: each enterprise's data were moved by {p} or more."
    same = {r.folder for r in request.released if r.is_of(now.run.settings.period)}
    beside = ["the controls"] * settings.controls_public + [
        counted(len(same), "public folder")
    ] * bool(same)
    return (
        f"Verified: every sensitive cell{' and change' * bool(now.after)}"
        f"{' but those below' * has_exceptions} stays {p} in doubt"
        f"{', beside ' * bool(beside)}{' and '.join(beside)}."
    )


def _cautions(request: Request, now: Protected, earlier: list[tuple[str, Protected]]) -> list[str]:
    """List what the protection of this release could not allow for."""
    run, lines = now.run, []
    same = [release for release in request.released if release.is_of(run.settings.period)]
    if run.provenance.get("history") and not (same or request.key or request.knows_all):
        lines.append(
            "This run corrects an earlier one. If tables from that one are public, do not release"
            " these: publish again, and name every public folder with --released."
        )
    for release in same:
        if unknown := release.unmatched([*run.variables, *run.settings.ratios]):
            lines.append(
                f"What {release.folder} shows of {listed(unknown)}, which the run lacks, was not"
                " allowed for."
            )
        if release.period and run.settings.period and release.period != run.settings.period:
            lines.append(
                f"'{release.period}' in {release.folder} may be '{run.settings.period}', so they"
                " count as one period."
            )
    is_named = (
        any(r.period and r.is_of(period) for r in request.released) for period, _ in earlier
    )
    if not (request.key or request.knows_all or all(is_named)):
        lines.append(
            "The earlier figures were protected on their own. If they are public already, do not"
            " release these: publish again, and name every public folder with --released."
        )
    periods = [now, *(protected for _, protected in earlier)]
    lines += [
        f"{folder} has other figures, and the run that it was published from is not at hand. So the"
        " largest firm of every cell that differs was moved, which spoils the figures and protects"
        " less surely. Name that run too, with --released. If the folder is of another period, give"
        " both runs their period."
        for folder in dict.fromkeys(unlike for protected in periods for unlike in protected.unlike)
    ]
    blurred = [one.run.settings.period for one in periods if one.blur]
    lines += [
        f"{release.folder} has exact revised figures beside some that were not revised. Where one"
        " of the exact ones holds a single blurred firm, the difference shows its blur."
        for release in request.released
        if NOT_REVISED in release.table["flag"] and any(map(release.is_of, blurred))
    ][:1]
    if now.bare:
        lines.append(
            f"The correction of {listed(now.bare)} is too large to blur, and shows as the"
            " difference between the releases. A reader who guesses its cause, such as a"
            " thousandfold slip, can work the answer out."
        )
    if now.moved_controls:
        lines.append(
            f"{counted(now.moved_controls, 'revised control')} took the blur of the firms in them,"
            " so the tables do not meet them exactly. If they are public, give --controls-public."
        )
    if now.is_superseded:
        lines.append(
            "A later run of this period is public, and its blur did not allow for this table."
        )
    if request.key and request.key.moves_employment:
        lines.append(
            "This key also moves directory employment, as it always has. Whoever knows a large"
            " firm's employment can tell which way it was moved."
        )
    return lines
