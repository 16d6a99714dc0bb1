"""The child process that runs the native parsers, which a damaged file can crash.

It is run as a script and imports nothing of the package, so that it starts quickly.
"""

import faulthandler
import os
import pickle
import re
import sys
from contextlib import suppress
from io import BytesIO
from typing import Any

ERRORS = {
    "Div0": "#DIV/0!",
    "NA": "#N/A",
    "Name": "#NAME?",
    "Null": "#NULL!",
    "Num": "#NUM!",
    "Ref": "#REF!",
    "Value": "#VALUE!",
}


def sheet_names(data: bytes) -> list[str]:
    import fastexcel

    return fastexcel.read_excel(data).sheet_names


def sheet_heads(data: bytes, rows: int) -> list[list[tuple[str | None, ...]]]:
    """The first rows of each sheet; none for a hidden one."""
    import fastexcel

    book, heads = fastexcel.read_excel(data), []
    for index in range(len(book.sheet_names)):
        try:
            sheet = book.load_sheet(index, header_row=None, n_rows=rows, dtypes="string")
        except fastexcel.CalamineError as error:
            if "not a worksheet" not in str(error).lower():  # a chart
                raise
            sheet = None
        shown = sheet is not None and sheet.visible == "visible" and sheet.width
        columns = sheet.to_arrow().columns if sheet and shown else []
        heads.append(list(zip(*(column.to_pylist() for column in columns), strict=True)))
    return heads


def sheet_cells(data: bytes, index: int, most: int, widest: int) -> dict[str, Any]:
    """A sheet read as text, as numbers and as truth values, with its error cells."""
    import fastexcel

    book, found = fastexcel.read_excel(data), dict[str, Any]()
    for kind in ("string", "float", "boolean"):
        sheet = book.load_sheet(index, header_row=None, skip_rows=0, dtypes=kind)
        found["shape"] = sheet.height, sheet.width
        if not 0 < sheet.height * sheet.width <= most or sheet.width > widest:
            break
        if kind != "string":
            found[kind] = sheet.to_arrow()
            continue
        found[kind], errors = sheet.to_arrow_with_errors()
        found["errors"] = [
            (*error.offset_position, ERRORS.get(re.split(r"[()]", error.detail + "(")[1], "#ERROR"))
            for error in (errors.errors if errors else ())
        ]
    return found


def sheet_texts(data: bytes, header_row: int) -> list[Any]:
    """Every sheet but the last, below its header."""
    import fastexcel

    book = fastexcel.read_excel(data)
    sheets = range(len(book.sheet_names) - 1)
    return [book.load_sheet(at, header_row=header_row, dtypes="string").to_arrow() for at in sheets]


def merged_ranges(data: bytes, index: int) -> list[tuple[int, int, int]]:
    """The first and last row, and the column among those in use, of each merge down a column."""
    from python_calamine import CalamineWorkbook

    sheet = CalamineWorkbook.from_filelike(BytesIO(data)).get_sheet_by_index(index)
    left = sheet.start[1] if sheet.start else 0
    return [(a[0], b[0], a[1] - left) for a, b in sheet.merged_cell_ranges or () if b[0] > a[0]]


def statistical(data: bytes, reader: str, options: dict[str, Any]) -> dict[str, Any]:
    import pyreadstat

    columns, about = getattr(pyreadstat, reader)(BytesIO(data), output_format="dict", **options)
    return {
        "columns": columns,
        "rows": about.number_rows,
        "width": about.number_columns,
        "labels": about.variable_value_labels,
        "types": about.readstat_variable_types,
        "widths": about.variable_storage_width,
    }


def _limit_memory(size: int) -> None:
    if sys.platform != "win32":
        import resource

        with suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
            hard = resource.getrlimit(resource.RLIMIT_DATA)[1]
            resource.setrlimit(resource.RLIMIT_DATA, (size, hard))


def serve() -> None:
    jobs: dict[str, Any] = {
        job.__name__: job
        for job in (sheet_names, sheet_heads, sheet_cells, sheet_texts, merged_ranges, statistical)
    }
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # whatever a parser prints must not mix with the answers
    while True:
        try:
            job, arguments, memory, seconds = pickle.load(sys.stdin.buffer)
        except EOFError:
            return
        _limit_memory(memory)
        faulthandler.dump_traceback_later(seconds, exit=True)
        try:
            answer = True, jobs[job](*arguments)
        except BaseException as error:  # a panic in Rust is not an Exception
            answer = False, str(error) or type(error).__name__
        faulthandler.cancel_dump_traceback_later()
        pickle.dump(answer, answers)
        answers.flush()
        del answer, arguments


if __name__ == "__main__":
    serve()
