"""The child process that runs the native parsers, which a damaged file can crash.

It is run as a script and imports nothing of the package, so that it starts quickly.
"""

import ctypes
import faulthandler
import os
import pickle
import re
import struct
import sys
from contextlib import suppress
from functools import cache
from io import BytesIO
from typing import Any

XLS_WIDTH = 256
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
    """Return the names of a workbook's sheets."""
    import fastexcel

    return fastexcel.read_excel(data).sheet_names


def sheet_head(data: bytes, index: int, rows: int) -> list[tuple[str | None, ...]]:
    """Return a sheet's first rows; none for a hidden one or a chart, which are not even loaded."""
    import fastexcel
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    about = CalamineWorkbook.from_filelike(BytesIO(data)).sheets_metadata[index]
    if about.visible != SheetVisibleEnum.Visible or about.typ != SheetTypeEnum.WorkSheet:
        return []
    _require_narrow(data, index)
    book = fastexcel.read_excel(data)
    sheet = book.load_sheet(index, header_row=None, n_rows=rows, dtypes="string")
    columns = sheet.to_arrow().columns if sheet.width else []
    return list(zip(*(column.to_pylist() for column in columns), strict=True))


def _require_narrow(data: bytes, index: int) -> None:
    """Refuse an xls sheet that is wider than its format allows.

    One wrong index in an xls file gives thousands of columns, and naming them takes minutes.
    """
    if not data.startswith(b"PK"):
        from python_calamine import CalamineWorkbook

        if (
            CalamineWorkbook.from_filelike(BytesIO(data)).get_sheet_by_index(index).width
            > XLS_WIDTH
        ):
            raise ValueError("it has more columns than its format allows")


def sheet_cells(data: bytes, index: int, most: int, widest: int) -> dict[str, Any]:
    """Read a sheet as text, as numbers and as truth values, with its error cells."""
    import fastexcel

    _require_narrow(data, index)
    book, parsed = fastexcel.read_excel(data), dict[str, Any]()
    for kind in ("string", "float", "boolean"):
        sheet = book.load_sheet(index, header_row=None, skip_rows=0, dtypes=kind)
        parsed["shape"] = sheet.height, sheet.width
        if not 0 < sheet.height * sheet.width <= most or sheet.width > widest:
            break
        if kind != "string":
            parsed[kind] = sheet.to_arrow()
            continue
        parsed[kind], errors = sheet.to_arrow_with_errors()
        parsed["errors"] = [
            (*error.offset_position, ERRORS.get(re.split(r"[()]", error.detail + "(")[1], "#ERROR"))
            for error in (errors.errors if errors else ())
        ]
    return parsed


def sheet_rows(data: bytes) -> dict[str, list[Any]]:
    """Return every sheet's rows, with numbers in full and text as text."""
    from python_calamine import CalamineWorkbook

    book = CalamineWorkbook.from_filelike(BytesIO(data))
    return {
        name: book.get_sheet_by_name(name).to_python(skip_empty_area=False)
        for name in book.sheet_names
    }


def merged_ranges(data: bytes, index: int) -> list[tuple[int, int, int]]:
    """Return each vertical merge's first and last row, and its column among those in use."""
    from python_calamine import CalamineWorkbook

    sheet = CalamineWorkbook.from_filelike(BytesIO(data)).get_sheet_by_index(index)
    left = sheet.start[1] if sheet.start else 0
    return [(a[0], b[0], a[1] - left) for a, b in sheet.merged_cell_ranges or () if b[0] > a[0]]


def statistical(data: bytes, reader: str, options: dict[str, Any]) -> dict[str, Any]:
    """Return a SAS, SPSS or Stata file's columns, with what the file says about them."""
    import pyreadstat

    options |= {"output_format": "dict", "disable_datetime_conversion": True}
    columns, about = getattr(pyreadstat, reader)(BytesIO(data), **options)
    return {
        "columns": columns,
        "rows": about.number_rows,
        "width": about.number_columns,
        "labels": about.variable_value_labels,
        "types": about.readstat_variable_types,
        "formats": about.original_variable_types,
        "encoding": about.file_encoding,
        "widths": about.variable_storage_width,
    }


def _limit_memory(size: int) -> None:
    if sys.platform == "win32":
        # JOBOBJECT_EXTENDED_LIMIT_INFORMATION, of 64 bits: its flags, and the process's memory.
        limits = struct.pack("16xI92xQ24x", 0x100, size)
        ctypes.windll.kernel32.SetInformationJobObject(_job(), 9, limits, len(limits))
    else:
        import resource

        with suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
            hard = resource.getrlimit(resource.RLIMIT_DATA)[1]
            resource.setrlimit(resource.RLIMIT_DATA, (size, hard))


@cache
def _job() -> ctypes.c_void_p:
    """Return a job that holds this process alone, since Windows limits jobs and not processes."""
    system = vars(ctypes)["windll"].kernel32
    system.CreateJobObjectW.restype = system.GetCurrentProcess.restype = ctypes.c_void_p
    job = ctypes.c_void_p(system.CreateJobObjectW(None, None))
    system.AssignProcessToJobObject(job, ctypes.c_void_p(system.GetCurrentProcess()))
    return job


def serve() -> None:
    """Answer the parent's requests, one pickled call at a time, until it closes the pipe."""
    jobs: dict[str, Any] = {
        job.__name__: job
        for job in (sheet_names, sheet_head, sheet_cells, sheet_rows, merged_ranges, statistical)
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
