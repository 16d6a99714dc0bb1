"""Selective editing: which firms to call back, when to stop, and the clerks' workbook."""

import io
from collections.abc import Iterator
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from textwrap import fill
from typing import Any, Unpack

import numpy as np
import polars as pl

from industrial_sae.archives.runs import previous_for
from industrial_sae.diagnostics.screening.answers import ranked_answers, sampling_errors
from industrial_sae.diagnostics.screening.suspects import Suspects, all_rules, suspects
from industrial_sae.display.text import Page, Printable, figure, percent
from industrial_sae.errors import RECORDS_SHOWN, Fault, InputError, counted
from industrial_sae.inputs.cleaned import Inputs
from industrial_sae.inputs.corrections.sample import TO_FILL
from industrial_sae.inputs.covariate_balance import covariate_balances, with_trusted
from industrial_sae.inputs.encode import Encoded, encode, encode_covariates, previous_of
from industrial_sae.inputs.formulas.parsing import FormulaNumbers
from industrial_sae.inputs.read import read_inputs
from industrial_sae.models.auxiliary import Covariates
from industrial_sae.models.credibility_estimator import fit_credibility
from industrial_sae.notes import Notes
from industrial_sae.reading.table import Findings, Source
from industrial_sae.runs.previous import with_previous
from industrial_sae.runs.record import WHOLE_RUN, RunRecord, RunSource
from industrial_sae.runs.sharing import with_answers_shared
from industrial_sae.runs.store.folder import MANIFEST, opened
from industrial_sae.settings.base import INPUT_TABLES, LABELS, validated
from industrial_sae.settings.keywords import RunKeywords
from industrial_sae.settings.signatures import lists_settings
from industrial_sae.settings.yearly import Settings
from industrial_sae.support.arrays import divide
from industrial_sae.support.threads import in_parallel
from industrial_sae.support.writing import add_sheet, new_file, new_workbook, require_sheet_room
from industrial_sae.survey.names import LARGE

NOTICE = "Confidential: it holds single firms' answers, and must stay in the office."
ABOUT = (
    NOTICE,
    "",
    "Call the firms from the top. If an answer was wrong, write the right one under 'corrected'.",
    "If it was right, write yes under 'confirmed'. Leave the other rows empty, and change no"
    " other cell.",
    "'suggested' is only a guess from the likely cause. It is never used unless you copy it.",
    "You may sort and filter the list. To take the results back, save it and run:",
    "industrial-sae recompute RUN --sample calls.xlsx --out NEW",
)
# Each column's width, and its format.
AMOUNT, SHARE = "[>=100]#,##0;[<=-100]-#,##0;General", "0.0%"
COLUMNS = {
    **{"rank": (9, None), "id": (14, "@"), "variable": (20, None), "answer": (14, AMOUNT)},
    **{"expected": (14, AMOUNT), "suggested": (14, AMOUNT), "cause": (20, None)},
    **dict(zip(TO_FILL, ((14, None), (13, None), (28, "@")), strict=True)),
    **{"reason": (70, None), "suspicion": (13, "0%"), "impact": (11, SHARE)},
    **{"district": (20, None), "nace": (10, "@"), "employment": (15, None)},
}
MOST_SILENT, FEWEST_CHARTED = 200, 20


def write_calls(
    path: Path, calls: pl.DataFrame, curve: pl.DataFrame, silent: pl.DataFrame, recommended: int
) -> None:
    """Write the workbook. An existing one is never replaced, since it may hold a clerk's work."""
    if path.suffix.lower() != ".xlsx":
        raise InputError(Fault(str(path), "is not a workbook's name", "End the name in .xlsx."))
    if path.exists():
        remedy = "Choose another name: it may hold a clerk's work."
        raise InputError(Fault(str(path), "already exists", remedy))
    data, rounded = io.BytesIO(), pl.col("expected").round_sig_figs(3)
    with new_workbook(data) as book:
        book.set_properties({"title": "Calls", "comments": NOTICE})
        calls = calls.with_columns(rounded, **dict.fromkeys(TO_FILL)).select(list(COLUMNS))
        sheet = _table_sheet(book, "calls (confidential)", calls)
        at = calls.columns.index("confirmed")
        sheet.data_validation(
            1,
            at,
            len(calls) + 1,
            at,
            {"validate": "list", "source": ["yes", "no"], "show_error": False},
        )
        _when_to_stop(book, curve.head(max(3 * recommended, FEWEST_CHARTED) + 1), recommended)
        # Under another header than "id", so that recompute knows which sheet is the calls.
        _table_sheet(
            book,
            "silent firms",
            silent.head(MOST_SILENT).with_columns(rounded).rename({"id": "establishment"}),
        )
        about = add_sheet(book, "about")
        about.write_column(0, 0, ABOUT)
        about.set_column(0, 0, 100)
    with new_file(path) as draft:
        draft.write_bytes(data.getvalue())


def _table_sheet(book: Any, name: str, rows: pl.DataFrame) -> Any:
    """Write the rows as a sheet that can be filtered and printed, and return it."""
    require_sheet_room(f"sheet '{name}'", len(rows) + 1, rows.width, "Ask for fewer calls.")
    sheet = add_sheet(book, name)
    sheet.set_default_row(32 if "reason" in rows else 15)
    for at, column in enumerate(rows):
        width, number = COLUMNS.get(column.name, (16, SHARE if "error" in column.name else None))
        style = {
            "valign": "top",
            "align": "right" if column.dtype.is_numeric() else "left",
            "indent": 1,
        }
        sheet.write_string(0, at, column.name, book.add_format(style | {"bold": True, "bottom": 1}))
        style |= {"text_wrap": column.name in ("reason", "comment")}
        style |= {"num_format": number} if number else {}
        style |= {"bg_color": "#fff8dc", "border": 4} if column.name in TO_FILL else {}
        sheet.write_column(1, at, column.to_list(), book.add_format(style))
        sheet.set_column(at, at, width)
    sheet.freeze_panes(1, 2 * ("id" in rows))
    sheet.autofilter(0, 0, len(rows), rows.width - 1)
    sheet.set_header(f"&C{NOTICE}")
    sheet.set_landscape()
    sheet.set_paper(9)
    sheet.fit_to_pages(1, 0)
    sheet.repeat_rows(0)
    return sheet


def _when_to_stop(book: Any, curve: pl.DataFrame, recommended: int) -> None:
    """Add the sheet and chart of the error that is likely left after each number of calls."""
    sheet, chart = (
        _table_sheet(book, "when to stop", curve),
        book.add_chart({"type": "scatter", "subtype": "straight"}),
    )
    for at, name, dashes in ((1, "From wrong answers", "solid"), (2, "From sampling", "dash")):
        cells = {
            key: [sheet.name, 1, column, len(curve), column]
            for key, column in (("categories", 0), ("values", at))
        }
        chart.add_series({"name": name, "line": {"dash_type": dashes, "width": 2}, **cells})
    chart.set_title({"name": f"We recommend {recommended:,} calls", "name_font": {"size": 12}})
    chart.set_x_axis({"name": "Calls", "min": 0, "max": max(len(curve) - 1, 1)})
    # A slip of 1,000 would flatten the rest of the curve.
    top = (
        min(curve["error_left"][0], 10 * curve["error_left"][recommended])
        + 1.2 * curve["sampling_error"][0]
    )
    chart.set_y_axis(
        {
            "name": "Error likely left in the mean district",
            "num_format": SHARE,
            "min": 0,
            "max": top or None,
        }
    )
    chart.set_legend({"position": "bottom"})
    sheet.insert_chart(1, 4, chart, {"x_scale": 1.4, "y_scale": 1.4})


STEPS = 8  # of the curve, in the terminal


@dataclass(frozen=True, repr=False, eq=False)
class Calls(Printable):
    """The answers to call back about, and what the calls would gain. All of it is confidential.

    ``table`` has each answer that is not confirmed, worst first. ``curve`` has the relative error
    that is likely left in the mean district after each number of calls, beside the sampling error.
    ``silent`` has the firms that have not answered, those whose answers would help most first.
    """

    table: pl.DataFrame
    curve: pl.DataFrame
    silent: pl.DataFrame
    notes: pl.DataFrame

    @property
    def recommended(self) -> int:
        """The number of firms that are worth a call."""
        return self.table.filter("call")["id"].n_unique()

    def save(self, path: str | PathLike[str], calls: int | None = None) -> None:
        """Write the workbook for the clerks to ``path``.

        It lists the recommended firms, or as many of the first as ``calls`` says.
        """
        count = self.recommended if calls is None else calls
        write_calls(Path(path), self._sheet(count), self.curve, self.silent, self.recommended)

    def _sheet(self, count: int) -> pl.DataFrame:
        """List the first ``count`` firms, each with its worst answer and any other that is odd."""
        order = pl.col("index").min().over("id")
        rows = self.table.with_row_index().with_columns(
            rank=order.rank("dense"), is_first=pl.col("id").is_first_distinct()
        )
        rows = rows.filter(
            pl.col("rank") <= count, pl.col("is_first") | pl.col("cause").is_not_null()
        )
        return rows.sort("rank", maintain_order=True)

    def page(self) -> Page:
        """Return the recommendation, the worst answers and the error left, for the terminal."""
        page, count = Page(), self.recommended
        first, last = (self.curve.row(at, named=True) for at in (0, count))
        page.heading(
            f"Call {count:,} of the {counted(self.table['id'].n_unique(), 'firm')} that answered."
        )
        summary = (
            f"Wrong answers likely move the mean district by {percent(first['error_left'])}"
            " now, and by"
            f" {percent(last['error_left'])} after those calls. Its sampling error is"
            f" {percent(first['sampling_error'])}. A call is recommended if it may remove even a"
            " hundredth of that; where time is short, make the first ones."
        )
        page.say(fill(summary, 100))
        rows = self.table.filter("call").head(RECORDS_SHOWN)
        if len(rows):
            page.heading("The worst answers")
            page.table(
                ["id", "variable", "answer", "expected", "moves districts by", "likely cause"],
                (
                    [unit, variable, figure(answer), figure(expected, 3), percent(impact), cause]
                    for unit, variable, answer, expected, impact, cause in rows.select(
                        *rows.columns[:5], "cause"
                    ).rows()
                ),
                text=(0, 1, 5),
            )
            page.more(len(rows), int(self.table["call"].sum()))
            page.heading("The error that is likely left")
            steps = np.unique(
                np.linspace(0, min(2 * count, len(self.curve) - 1), STEPS + 1).round()
            )
            page.table(
                ["calls", "error", ""],
                (
                    [
                        f"{calls:,}",
                        percent(left),
                        "#" * round(40 * left / (first["error_left"] or 1)),
                    ]
                    for calls, left, _ in self.curve[steps.astype(int)].rows()
                ),
                text=(2,),
            )
        if len(self.silent):
            names = ", ".join(self.silent["id"].head(5))
            page.say(
                f"\nOf the {counted(len(self.silent), 'firm')} with answers missing, these would"
                f" help most: {names}."
            )
        return page


@lists_settings(Settings)
def screen(
    directory: "Source | RunRecord",
    sample: "Source | None" = None,
    controls: "Source | None" = None,
    sectors: "Source | None" = None,
    register: "Source | None" = None,
    *,
    previous: RunSource | None = None,
    labels: "Source | None" = None,
    **settings: Unpack[RunKeywords],
) -> Calls:
    """Rank the answers by how likely they are wrong, and by what that does to the districts.

    It takes the arguments of ``estimate``, and changes nothing. ``directory`` lists the
    establishments, and ``sample`` has their answers. ``controls`` has province totals, ``sectors``
    groups the activities, ``register`` has covariates, and ``labels`` has names and units.
    ``previous`` is last period's run, or its folder.

    ``directory`` may instead be a run, which is screened with what has been confirmed in it. It
    then takes no other argument but ``rules``.

    >>> import industrial_sae as sae
    >>> survey = sae.synthetic_survey(600)
    >>> sample = survey.sample.select("id", "net_sales").drop_nulls()
    >>> sample[0, "net_sales"] *= 1000
    >>> sae.screen(survey.directory, sample).table.row(0, named=True)["cause"]
    '1,000 times too high'
    """
    is_folder = isinstance(directory, str | PathLike) and (Path(directory) / MANIFEST).exists()
    if isinstance(directory, RunRecord) or is_folder:
        others = (sample, controls, sectors, register, previous, labels)
        if set(settings) - {"rules"} or any(argument is not None for argument in others):
            remedy = "Give the run alone, or with rules. It has its own inputs and settings."
            raise InputError(Fault("screen", "is given both a run and more", remedy))
        run = opened(directory, WHOLE_RUN)  # type: ignore[arg-type]
        findings, origin = Findings(), run.inputs.sources.get("sample", {})
        numbers = FormulaNumbers(run.settings, "sample", origin, findings)
        added = numbers.rules(validated(Settings, settings).rules, run.variables)
        findings.raise_faults()
        inputs = replace(run.inputs, notes=Notes(run.inputs.notes, findings.notes.table()).table())
        rules = (*run.settings.rules, *added)
        return _screened(inputs, run.settings.model_copy(update={"rules": rules}))
    asked = validated(Settings, settings)
    sources = dict(zip(INPUT_TABLES, (directory, sample, controls, sectors, register), strict=True))
    # A broken identity stops a run, but here it is something to call about.
    lenient = asked.model_copy(
        update={"identities": (), "rules": (*asked.rules, *asked.identities)}
    )
    inputs, lenient = read_inputs(sources | {LABELS: labels}, lenient)
    previous = previous_for(asked, previous)
    inputs = with_answers_shared(with_previous(inputs, lenient, previous), lenient)
    return _screened(inputs, lenient)


def _screened(inputs: Inputs, settings: Settings) -> Calls:
    """Rank the answers of cleaned inputs, and work out the error left after each call."""
    encoded, notes = encode(inputs, settings), Notes(inputs.notes)
    settings = with_trusted(settings, covariate_balances(inputs, encoded), notes)
    rules = all_rules(settings, encoded.survey.variables)
    listed = encode_covariates(inputs, encoded, settings)
    suspected = suspects(inputs, encoded, settings, rules, previous_of(listed))
    errors, silent = zip(*_errors_and_silence(inputs, encoded, listed, suspected), strict=True)
    sampling = sampling_errors(suspected, errors)
    table = ranked_answers(inputs, suspected, rules, sampling)
    by_firm = table.group_by("id", maintain_order=True).agg(
        left=(pl.col("suspicion") * pl.col("impact")).sum()
    )
    left = (
        np.append(by_firm["left"].to_numpy()[::-1].cumsum()[::-1], 0)
        / len(suspected)
        / len(suspected[0].size)
    )
    curve = pl.DataFrame(
        {"calls": np.arange(len(left)), "error_left": left, "sampling_error": sampling.mean()}
    )
    waiting = pl.concat(silent).sort("impact", "id", descending=[True, False])
    return Calls(
        table, curve, waiting.unique("id", maintain_order=True, keep="first"), notes.table()
    )


def _errors_and_silence(
    inputs: Inputs, encoded: Encoded, listed: Covariates, suspected: list[Suspects]
) -> Iterator[tuple[np.ndarray, pl.DataFrame]]:
    """Give, by variable, each district's error and the silent firms with their likely impact."""
    survey, settings = encoded.survey, listed.settings

    def of_variable(at: int) -> tuple[np.ndarray, pl.DataFrame]:
        alone = listed.sized(survey, at)
        credibility = fit_credibility(alone, settings)
        units = alone.directory.entries if alone.measure.terms or alone.past else encoded.units
        is_silent = units.stratum == LARGE
        is_silent[encoded.sampled] = np.isnan(survey.sample.values[at])
        if assigned := survey.sample.assigned_of(at):
            is_silent[encoded.sampled[assigned.imputed]] = True
        silent, layout = units.take(np.flatnonzero(is_silent)), survey.layout
        model, size = credibility.references[0], suspected[at].size
        rows = inputs.directory.filter(is_silent).select(
            "id",
            variable=pl.lit(survey.variables[at]),
            expected=model.predict(silent),
            impact=divide(model.deviation(silent), size[layout.cell_district[silent.cell]]),
            **{name: pl.col(name).cast(pl.String) for name in ("nace", "district")},
            employment="employment",
        )
        first = -len(layout.provinces) - 1 - len(size)  # the layout's rows end with the areas
        return np.sqrt(credibility.forecasts[0].mse[first:][: len(size)]), rows

    return iter(in_parallel(of_variable, range(len(suspected)), survey.is_large))
