"""What the office is told of its tables. It is confidential, and none of it is written."""

from dataclasses import dataclass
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
    _verified: list[str]
    _ratios: list[str]
    warnings: list[str]  # on the key, the labels, figures not revised, and periods not alike
    below_reported: pl.DataFrame
    given_away: pl.DataFrame
    _axes: Axes
    _unconfirmed: str | None
    quality: pl.DataFrame
    identity_cost: pl.DataFrame

    def page(self) -> Page:
        """Lay out the office's confidential statement as text."""
        page = Page(
            *([fill(f"warning: {self._unconfirmed}", 100), ""] if self._unconfirmed else [])
        )
        page.say(fill(self._account, 100) + "\n")
        self._tell_counts(page)
        if self._ratios:
            page.say(f"\nRatios are hidden wherever a part is: {listed(self._ratios)}.")
        for group in self.linked:
            page.say(
                f"\nThese could give each other away, so hide the same cells: {listed(group)}."
            )
        self._tell_identity_cost(page)
        for warning in self.warnings[bool(self._unconfirmed) :]:
            page.say(f"\nwarning: {warning}")
        self._tell_below_reported(page)
        page.say("\n" + "\n".join(fill(line, 100) for line in self._verified))
        if len(self.given_away):
            page.heading(
                f"{counted(len(self.given_away), 'cell')} given away already (confidential)"
            )
            page.table(self.given_away.columns, self.given_away.rows(), text=range(4))
            page.say(
                "By today's figures, what was public before leaves these cells too little doubt."
                " That cannot be undone.\nConsider telling those of the enterprises that answered"
                " the survey."
            )
        return page

    def _tell_counts(self, page: Page) -> None:
        used = set(self.table["flag"])
        flags = ["caution", "unreliable", *(flag for flag in (NOT_REVISED, NOISY) if flag in used)]
        rows = []
        for (name,), cells in self.table.group_by("variable", maintain_order=True):
            if name not in self._ratios:
                reasons = self.hidden.filter(variable=name)["reason"]
                further = (reasons == HIDDEN_TOO).sum()
                counts = [len(cells), *((cells["flag"] == flag).sum() for flag in flags)]
                counts += [
                    len(reasons) - further,
                    further,
                    len(cells.filter(_is_margin(self._axes), flag=CONFIDENTIAL)),
                ]
                rows.append([str(name), *(f"{count:,}" for count in counts)])
        margins = "area totals hidden" if self._axes.is_yearbook else "margins hidden"
        headers = [flag.replace("_", " ") for flag in flags]
        page.table(
            ["variable", "cells", *headers, "sensitive", "hidden to protect them", margins], rows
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
        given_away.append(protected.given_away.with_columns(dated))
    warnings = warnings + (past.warnings if past else []) + _out_of_date(now)
    for period, protected in earlier:
        warnings += [f"In {period}, {warning}" for warning in _out_of_date(protected)]
    if not axes.is_yearbook:
        warnings += derived_anew(now.run, "the errors of this table")
    warnings += [
        f"{folder} has other figures, and the run that it was published from is not at hand. Any"
        " difference could be one firm's, so no figure that may have changed is revised. Name that"
        " run too, with --released. If the folder is of another period, give both runs their"
        " period."
        for folder in dict.fromkeys(
            unlike
            for protected in (now, *(protected for _, protected in earlier))
            for unlike in protected.unlike
        )
    ]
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
        now.enterprises.account,
        _verified(request, now, len(exposed) > 0)
        + _of_other_periods(request, now, [period for period, _ in earlier]),
        list(now.run.settings.ratios),
        [unconfirmed, *warnings] if unconfirmed else warnings,
        _below_reported(now),
        exposed,
        axes,
        unconfirmed,
        quality,
        pl.DataFrame(now.identity_cost, IDENTITY_COST, orient="row").with_columns(
            further=pl.col("hidden") - pl.col("alone")
        ),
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


def _out_of_date(protected: Protected) -> list[str]:
    """Warn of the margins that are not revised, and are off by more than their error."""
    if protected.kept is None:
        return []
    axes, gap = protected.table.axes, pl.col("total") - pl.col("estimate")
    rows = protected.kept.filter(
        _is_margin(axes), gap.abs() > pl.col("error"), pl.col("estimate") != 0
    )
    # The widest totals come first.
    breadth = pl.sum_horizontal(pl.col(name) == ALL for name in axes.names)
    rows = rows.with_columns(gap=gap / pl.col("estimate").abs())
    rows = rows.sort(breadth, pl.col("gap").abs(), descending=True, maintain_order=True)
    names = [
        f"{variable} in {' and '.join(key for key in keys if key != ALL) or 'the region'}"
        f" ({off:+.1%})"
        for variable, off, *keys in rows.select("variable", "gap", *axes.names).rows()
    ]
    return [
        f"{counted(len(names), 'main total is', 'main totals are')} not revised, and off today's"
        f" estimate by more than its error: {listed(names)}. A revision would give away a firm's"
        " late answer or correction. No change is published from such a figure. The consent of the"
        " firms that changed most, given with --waiver, can free it."
    ] * bool(names)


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


def _verified(request: Request, now: Protected, has_exceptions: bool) -> list[str]:
    """Tell the office what was checked, and what was not."""
    settings, run = request.settings, now.run
    p, same = (
        f"{settings.p_percent:g}%",
        [release for release in request.released if release.is_of(run.settings.period)],
    )
    folders = listed(list(dict.fromkeys(release.folder for release in same)))
    of_counts = [
        "Counts are protected by suppression, against the releases that --released names. Each cell"
        " that would tell of none, all or all but one of a few stays in doubt by an establishment."
    ] * bool(run.settings.counts)
    if request.key:
        return [
            f"Protected by noise: each enterprise's answers and covariates were moved by {p} or"
            " more, and every figure comes from the moved data. Cells with too few enterprises are"
            " hidden.",
            "Not protected: a firm's own ratios and growth, which its factor leaves as they are,"
            " and any period of which exact figures are public.",
            *of_counts,
        ]
    known = (
        "these tables" + ", the controls" * settings.controls_public + f", {folders}" * bool(same)
    )
    lines = [
        f"Verified: every sensitive cell {'but those below ' * has_exceptions}is protected.",
        f"From {known}, the variables' signs and the sums among them, an outsider cannot place it"
        f" within {p} either way, and the errors do not narrow that for its largest answer. Nor can"
        " any one enterprise, with its own figures, place another that closely, there or summed"
        " over its cells.",
        *of_counts,
    ]
    if now.after:
        lines.append(
            f"No firm's late answer, correction or move follows to within {p} from the differences"
            " between the releases. Figures in which it would show are rounded further, or not"
            " revised."
        )
    others = "other releases" if same else "any other release of this period (see --released)"
    lines.append(
        "Not verified: enterprises that pool their figures, outside knowledge, what the model's"
        f" predictions tell of the answers behind them, or {others}."
    )
    if run.provenance.get("history") and not same:
        lines.append(
            "This run corrects an earlier one. If tables from that one are public, do not release"
            " these: publish again, and name their folder with --released."
        )
    for release in same:
        if unknown := release.unmatched([*run.variables, *run.settings.ratios]):
            lines.append(
                f"Nor what {release.folder} shows of {listed(unknown)}, which the run lacks."
            )
        if release.period and run.settings.period and release.period != run.settings.period:
            lines.append(
                f"'{release.period}' in {release.folder} may be '{run.settings.period}', so they"
                " count as one period."
            )
    return lines


def _of_other_periods(request: Request, now: Protected, earlier: list[str]) -> list[str]:
    """Tell the office how the figures of other periods were protected."""
    if request.key:
        return []
    of_this_period = {
        release.folder for release in request.released if release.is_of(now.run.settings.period)
    }
    lines = [
        f"{release.folder} is of {release.period}: what it hid stays hidden in that period."
        for release in request.released
        if release.folder not in of_this_period
    ]
    if not all(
        any(release.period and release.is_of(period) for release in request.released)
        for period in earlier
    ):
        lines.append(
            "The earlier figures were protected on their own. If they are public already, name"
            " their folder with --released, so that no cell that it hid is shown here."
        )
    return lines
