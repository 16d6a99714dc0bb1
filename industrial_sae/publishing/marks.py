"""The columns of a published row, and the marks that it may carry."""

import polars as pl

from industrial_sae.display.text import SIGNIFICANT

CONFIDENTIAL, NOT_REVISED, NOISY, RAISED = "confidential", "not_revised", "noisy", "error_raised"
FLAGS = ("caution", "unreliable", CONFIDENTIAL, NOT_REVISED, NOISY)
SIGNS = {
    "caution": "*",
    "unreliable": "**",
    NOT_REVISED: "‡",
    NOISY: "≈",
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
