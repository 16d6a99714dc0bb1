"""What the office is told of its tables. It is confidential, and none of it is written."""

from dataclasses import dataclass
from textwrap import fill

import polars as pl

from industrial_sae.display.text import Page, Printable, figure, percent
from industrial_sae.errors import RECORDS_SHOWN, counted, listed
from industrial_sae.estimation.data.names import ALL
from industrial_sae.publishing.figures.already_public import Released
from industrial_sae.publishing.figures.flags import CONFIDENTIAL
from industrial_sae.runs.record import RunRecord, signs
from industrial_sae.runs.views import KEYS, area_label
from industrial_sae.settings.publishing import PublishSettings


@dataclass(frozen=True, repr=False, eq=False)
class Publication(Printable):
    """``table`` is what tables.csv holds.

    ``hidden`` is confidential: each hidden cell with its ``reason``, and in ``unprotected``, why
    it is not safe if it is not. So is ``below_reported``: each published total that is less than
    its respondents' own sum, ``observed``, with the ``shortfall`` as a share of that.
    """

    table: pl.DataFrame
    hidden: pl.DataFrame
    linked: list[list[str]]
    _account: str
    _verified: str
    _ratios: list[str]
    warnings: list[str]  # on the labels, the language, and what is not alike in the periods
    below_reported: pl.DataFrame

    def page(self) -> Page:
        page, rows = Page(fill(self._account, 100), ""), []
        for (name,), cells in self.table.group_by("variable", maintain_order=True):
            if name in self._ratios:
                continue
            reasons = self.hidden.filter(variable=name)["reason"]
            further = (reasons == "protects another").sum()
            flags = [(cells["flag"] == flag).sum() for flag in ("caution", "unreliable")]
            whole = cells.filter(activity_level=ALL, flag=CONFIDENTIAL)
            counts = [len(cells), *flags, len(reasons) - further, further, len(whole)]
            rows.append([str(name), *(f"{count:,}" for count in counts)])
        hiding = ["sensitive", "hidden too", "hidden of all activities"]
        page.table(["variable", "cells", "caution", "unreliable", *hiding], rows)
        if self._ratios:
            page.say(f"\nRatios are hidden wherever a part is: {listed(self._ratios)}.")
        for group in self.linked:
            page.say(
                f"\nThese could give each other away, so hide the same cells: {listed(group)}."
            )
        for warning in self.warnings:
            page.say(f"\nwarning: {warning}")
        self._tell_below_reported(page)
        unsafe = self.hidden.drop_nulls("unprotected")
        if unsafe.is_empty():
            page.say(f"\nVerified: every sensitive cell is protected.\n{self._verified}")
            return page
        page.say(
            f"\nVerified: every sensitive cell but those below is protected.\n{self._verified}"
        )
        page.heading(f"{counted(len(unsafe), 'cell')} hidden, but not protected")
        columns = ["variable", "activity", "area", "unprotected"]
        page.table([*columns[:3], "why"], unsafe.select(columns).rows(), text=range(4))
        return page

    def _tell_below_reported(self, page: Page) -> None:
        rows = self.below_reported
        if rows.is_empty():
            return
        totals = counted(len(rows), "published total")
        page.heading(
            f"Check before release: {totals} below what the respondents reported (confidential)"
        )
        first = rows.head(RECORDS_SHOWN).rows()
        lines = (
            [variable, activity, area_label(level, area), *map(figure, figures), percent(gap)]
            for variable, _, activity, level, area, *figures, gap in first
        )
        page.table(
            ["variable", "activity", "area", "total", "reported", "short by"], lines, text=range(3)
        )
        page.more(RECORDS_SHOWN, len(rows), "; in Python, all are in below_reported")
        page.say("A respondent could see this. Check those sectors' controls, and the calibration.")


def below_reported(run: RunRecord, table: pl.DataFrame) -> pl.DataFrame:
    """Only for a variable of one sign: elsewhere the other units may make losses."""
    gap, size = signs(run) * (pl.col("observed") - pl.col("total")), pl.col("observed").abs()
    return (
        table.select(*KEYS, "total")
        .join(run.estimates.select(*KEYS, "observed"), on=KEYS, maintain_order="left")
        .filter(gap > 1e-9 * size)
        .with_columns(shortfall=pl.when(size > 0).then(gap / size))
        .sort("shortfall", descending=True, maintain_order=True)
    )


def statement(
    settings: PublishSettings,
    released: list[Released],
    run: RunRecord,
    earlier: list[str],
) -> str:
    same = list(dict.fromkeys(each.folder for each in released if each.is_of(run.settings.period)))
    known = (
        "these tables"
        + ", the controls" * settings.controls_public
        + "".join(f", {name}" for name in same)
    )
    others = "other releases" if same else "any other release of this period (see --released)"
    lines = [
        f"From {known}, the variables' signs and the sums among them, an outsider cannot place it"
        f" within {settings.p_percent:g}% either way. Nor can any one enterprise, with its own"
        " figures, place another that closely, there or summed over its cells. The CVs and"
        " intervals of sums are rounded up where their calibration would narrow that.",
        f"Not verified: enterprises that pool their figures, outside knowledge, or {others}.",
    ]
    for each in released:
        if each.folder not in same:
            lines.append(
                f"{each.folder} is of {each.period}: what it hid stays hidden in that period."
            )
        elif each.is_of(run.settings.period) and (
            unknown := each.unmatched([*run.variables, *run.settings.ratios])
        ):
            lines.append(f"Nor what {each.folder} shows of {listed(unknown)}, which the run lacks.")
    if not all(any(each.period and each.is_of(period) for each in released) for period in earlier):
        lines.append(
            "The earlier figures were protected on their own. If they are public already, name"
            " their folder with --released, so that no cell that it hid is shown here."
        )
    return "\n".join(fill(line, 100) for line in lines)
