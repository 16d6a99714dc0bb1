"""The columns and marks of a published row, and where a reader finds it in the workbook."""

import re

import polars as pl

from industrial_sae.display.text import SIGNIFICANT

CONFIDENTIAL, NOISY, RAISED = "confidential", "noisy", "error_raised"
NOISY_CAUTION = "noisy_caution"  # both marks, which tables.csv gives in two columns
NOT_REVISED = "not_revised"  # only in the folders of earlier versions, which kept old figures
FLAGS = ("caution", "unreliable", CONFIDENTIAL, NOISY, NOISY_CAUTION)
SIGNS = {
    "caution": "*",
    "unreliable": "**",
    NOISY: "≈",
    NOISY_CAUTION: "≈*",
    "significant": SIGNIFICANT,
}
RAISED_SIGN = "≤"
FIGURES = ["total", "cv", "robust_cv", "lower", "upper"]
SHOWN = pl.Schema(
    {
        **dict.fromkeys([*FIGURES, "rounded_to"], pl.Float64()),
        RAISED: pl.Boolean(),
        "flag": pl.String(),
    }
)
UNNAMED = ("earlier", "later")  # the periods of runs that have none, or the same


def has_mark(mark: str) -> pl.Expr:
    """Say whether each row has this mark, alone or beside another."""
    both = [NOISY_CAUTION] * (mark in (NOISY, "caution"))
    return pl.col("flag").is_in([mark, *both]).fill_null(False)


INDEX, LONGEST_NAME, HEADER_ROW = "_index", 31, 3


def sheet_names(wanted: list[str]) -> list[str]:
    """Make names that Excel takes: short, different whatever their case, and without []:*?/\\."""
    taken, names = {INDEX, "history"}, []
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
    """Cut a text to a length as Excel counts it, in UTF-16."""
    return text.encode("utf-16-le")[: 2 * length].decode("utf-16-le", "ignore").strip("' ")
