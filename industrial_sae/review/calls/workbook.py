"""calls.xlsx: a sheet that a clerk works from, and that recompute takes back."""

import io
from pathlib import Path
from typing import Any

import polars as pl

from industrial_sae.errors import Fault, InputError
from industrial_sae.inputs.corrections.calls import TO_FILL
from industrial_sae.support.writing import add_sheet, new_file, new_workbook, require_sheet_room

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
        sheet = _list(book, "calls (confidential)", calls)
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
        _list(
            book,
            "silent firms",
            silent.head(MOST_SILENT).with_columns(rounded).rename({"id": "establishment"}),
        )
        about = add_sheet(book, "about")
        about.write_column(0, 0, ABOUT)
        about.set_column(0, 0, 100)
    with new_file(path) as draft:
        draft.write_bytes(data.getvalue())


def _list(book: Any, name: str, rows: pl.DataFrame) -> Any:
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
    sheet, chart = (
        _list(book, "when to stop", curve),
        book.add_chart({"type": "scatter", "subtype": "straight"}),
    )
    for at, name, dashes in ((1, "From wrong answers", "solid"), (2, "From sampling", "dash")):
        cells = {
            key: [sheet.name, 1, own, len(curve), own]
            for key, own in (("categories", 0), ("values", at))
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
