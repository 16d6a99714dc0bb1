"""The yearbook's workbook. Text is always written as text, never as a formula or a link."""

import io
import re
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import polars as pl
import xlsxwriter

from industrial_sae.display.html import decimals_for
from industrial_sae.errors import Fault, InputError
from industrial_sae.estimation.survey import ALL
from industrial_sae.inputs.formulas import EMPLOYMENT
from industrial_sae.publishing.figures import CONFIDENTIAL
from industrial_sae.runs.views import area_label
from industrial_sae.settings.publishing import PublishSettings
from industrial_sae.tables.formats.isolation import ParserError, isolated

LEGEND, HIDDEN_MARK, LONGEST_NAME, HEADER_ROW = "Legend", "c", 31, 3
INK, BAND = "#1F3A5F", "#EAF0F7"
FLAG_COLOURS = {"caution": "#9A6700", "unreliable": "#B42318", CONFIDENTIAL: "#667085"}
FLAG_COLOURS |= {"significant": INK, "break": INK}


@dataclass(frozen=True)
class Column:
    name: str
    header: str
    number_format: str | None = None  # None for a flag
    flag: str = "flag"  # the column that says whether it is hidden


def sheet_names(wanted: list[str]) -> list[str]:
    """Names that Excel takes: short, different whatever their case, and without []:*?/\\."""
    taken, names = {LEGEND.casefold(), "history"}, []
    for text in wanted:
        name = base = _cut(re.sub(r"[\[\]:*?/\\\x00-\x1f]", "_", text), LONGEST_NAME) or "Sheet"
        copy = 1
        while name.casefold() in taken:
            copy += 1
            name = f"{_cut(base, LONGEST_NAME - len(str(copy)) - 3)} ({copy})"
        taken.add(name.casefold())
        names.append(name)
    return names


def _cut(text: str, length: int) -> str:
    """Excel counts in UTF-16."""
    return text.encode("utf-16-le")[: 2 * length].decode("utf-16-le", "ignore").strip("' ")


def write_workbook(
    table: pl.DataFrame,
    path: Path,
    title: str | None,
    periods: list[str],
    settings: PublishSettings,
) -> None:
    data = io.BytesIO()
    if len(periods) > 1:
        mark: Any = pl.when(earlier_flag=CONFIDENTIAL).then("earlier_flag")
        mark = mark.when(pl.col("series_break").is_not_null()).then(pl.lit("break"))
        table = table.with_columns(change_mark=mark.when("significant").then(pl.lit("significant")))
    with xlsxwriter.Workbook(data, {"in_memory": True}) as book:
        style = cache(lambda **traits: book.add_format({"valign": "vcenter", **traits}))
        variables = table["variable"].unique(maintain_order=True).to_list()
        names = sheet_names(variables)
        about = ", ".join(filter(None, (title, " and ".join(periods))))
        for variable, name in zip(variables, names, strict=True):
            rows = table.filter(variable=variable)
            heading = "Directory employment" if variable == EMPLOYMENT else variable
            columns = _columns(rows, periods, variable == EMPLOYMENT)
            _write_sheet(book.add_worksheet(name), style, heading, about, columns, rows)
        _write_legend(book.add_worksheet(LEGEND), style, settings, len(periods) > 1)
    path.write_bytes(data.getvalue())


def _columns(rows: pl.DataFrame, periods: list[str], counted: bool) -> list[Column]:
    sizes = rows["total"].abs().drop_nulls()
    small = len(sizes) and (sizes < 100).mean() > 0.5  # type: ignore[operator]
    amount = (
        f"#,##0.{'0' * max(decimals_for(sizes), 2)}"
        if small and not (sizes == sizes.round()).all()
        else "#,##0"
    )
    columns = [Column("total", f"Total {periods[-1]}".strip(), amount)]
    if not counted:
        columns += [Column("cv", "CV", "0.0%"), Column("robust_cv", "Robust CV", "0.0%")]
        columns += [Column(end, f"95% interval, {end}", amount) for end in ("lower", "upper")]
        columns.append(Column("flag", "Flag"))
    if len(periods) > 1:
        columns.append(Column("earlier", f"Total {periods[-2]}", amount, "earlier_flag"))
        if not counted:
            columns.append(Column("earlier_flag", f"Flag {periods[-2]}"))
        columns.append(Column("change", "Change", "+0.0%;-0.0%;0.0%", "earlier_flag"))
        columns.append(Column("change_mark", "Change is"))
    for back, period in enumerate(reversed(periods[:-2]), 1):
        columns.append(Column(f"earlier{back}", f"Total {period}", amount, f"earlier{back}_flag"))
    return columns


def _write_sheet(
    sheet: Any, style: Any, heading: str, about: str, columns: list[Column], rows: pl.DataFrame
) -> None:
    _lay_out(sheet, columns, rows)
    sheet.write_string(0, 0, heading, style(bold=True, font_size=14, font_color=INK))
    sheet.write_string(1, 0, about, style(font_color=INK))
    hint = f"{HIDDEN_MARK}: confidential. The sheet {LEGEND} explains the rest."
    sheet.write_string(2, 0, hint, style(italic=True, font_size=9, font_color="#667085"))
    headers = [("Activity", True), ("Area", True)]
    headers += [(column.header, column.number_format is None) for column in columns]
    for at, (header, is_text) in enumerate(headers):
        look = {"bg_color": INK, "font_color": "white", "bold": True, "text_wrap": True}
        look |= {"align": "left" if is_text else "right", "indent": int(is_text and at > 1)}
        sheet.write_string(HEADER_ROW, at, header, style(**look))

    @cache
    def styled(level: str, **traits: Any) -> Any:
        band = {"bg_color": BAND, "top": 1} if level == "region" else {}
        return style(**{"bold": level != "district"} | band | traits)

    levels, first, grey = rows["area_level"].to_list(), HEADER_ROW + 1, FLAG_COLOURS[CONFIDENTIAL]
    labels = rows.select("area_level", "area", "activity_level", "activity").rows()
    for line, (level, area, activity_level, activity) in enumerate(labels, first):
        look = styled(level) if level == "region" else styled(level, font_color=grey, bold=False)
        sheet.write_string(line, 0, "All activities" if activity_level == ALL else activity, look)
        look = styled(level, align="left", indent=int(level == "district"))
        sheet.write_string(line, 1, area_label(level, area), look)
    for at, column in enumerate(columns, 2):
        cells = zip(levels, rows[column.name].to_list(), rows[column.flag].to_list(), strict=True)
        numeric = {
            each: styled(each, num_format=column.number_format or "")
            for each in dict.fromkeys(levels)
        }
        for line, (level, value, flag) in enumerate(cells, first):
            if column.number_format is None and value:
                look = styled(level, font_color=FLAG_COLOURS[value], align="left", indent=1)
                sheet.write_string(line, at, value, look)
            elif value is not None:
                sheet.write_number(line, at, value, numeric[level])
            elif column.number_format and flag == CONFIDENTIAL:
                sheet.write_string(
                    line, at, HIDDEN_MARK, styled(level, font_color=grey, align="right")
                )
            elif level == "region":  # for its band
                sheet.write_blank(line, at, None, styled(level))


def _lay_out(sheet: Any, columns: list[Column], rows: pl.DataFrame) -> None:
    for at, name in enumerate(("activity", "area")):
        sheet.set_column(at, at, min(max(14, *map(len, rows[name].unique())) + 3, 60))
    digits = len(f"{max(rows['total'].abs().fill_null(0)):,.0f}")
    for at, column in enumerate(columns, 2):
        narrow = "%" in (column.number_format or "")
        sheet.set_column(at, at, 9 if narrow else max(14, digits + 5))
    sheet.set_row(HEADER_ROW, 32)
    sheet.freeze_panes(HEADER_ROW + 1, 2)
    sheet.hide_gridlines(2)
    sheet.ignore_errors({"number_stored_as_text": "A1:B1048576"})
    sheet.repeat_rows(0, HEADER_ROW)
    sheet.set_paper(9)  # A4
    sheet.fit_to_pages(1, 0)
    sheet.set_footer("&C&P / &N")


def _write_legend(sheet: Any, style: Any, settings: PublishSettings, compared: bool) -> None:
    def above(limit: float) -> str:
        return f"The larger of the two CVs is above {100 * limit:g}%."

    lines = {
        "Total": "The estimate. Districts add up to provinces, and sectors to all activities.",
        "CV": "The error as a share of the total, by the estimator's own model.",
        "Robust CV": "The same, allowing for a district being high or low in all activities.",
        "95% interval": "It allows for skew, so it need not be symmetric. It is cut at 0 for a"
        " variable that is never negative.",
        "Rounded errors": "The errors of a sum over confidential cells may be rounded up.",
        "caution": above(settings.caution),
        "unreliable": above(settings.unreliable),
        f"{HIDDEN_MARK}, confidential": "Withheld, so that no enterprise's figures can be told.",
        "No row": "The activity has no establishment in that area.",
        "Employment": "From the directory of establishments; it is counted, not estimated.",
    }
    if compared:
        lines["Change"] = (
            "Over the size of the earlier total; none from zero or across a change of sign."
        )
        lines["significant"] = "The change is larger than its error explains, at 95%."
        lines["break"] = (
            "The area or sector is not the same in both periods, so no change is given."
        )
    sheet.write_string(0, 0, LEGEND, style(bold=True, font_size=14, font_color=INK))
    for line, (term, meaning) in enumerate(lines.items(), 2):
        sheet.write_string(line, 0, term, style(bold=True))
        sheet.write_string(line, 1, meaning, style())
    sheet.set_column(0, 0, 18)
    sheet.set_column(1, 1, 85)
    sheet.hide_gridlines(2)
    sheet.fit_to_pages(1, 0)


def read_totals(
    path: Path, variables: list[str], rows: int, remedy: str
) -> tuple[list[str | None], dict[str, list[pl.Series]]]:
    """The periods of a workbook of ours, its own first, and each variable's totals in each."""
    totals, headers = {}, []
    try:
        data = path.read_bytes()
        for name, sheet in zip(
            variables, isolated("sheet_texts", data, HEADER_ROW, size=30 * len(data)), strict=False
        ):
            frame = pl.DataFrame(sheet)
            headers = [header for header in frame.columns if header.startswith("Total")]
            totals[name] = [frame[header].cast(pl.Float64, strict=False) for header in headers]
            if len(frame) != rows or not headers:
                raise ParserError("it does not match tables.csv")
    except (OSError, ParserError) as error:
        problem = f"cannot be read: {getattr(error, 'strerror', None) or error}"
        raise InputError(Fault(str(path), problem, remedy)) from None
    periods = [header.removeprefix("Total").strip() for header in headers]
    return [None if period in ("", "earlier", "later") else period for period in periods], totals
