"""Names and numbers that every layer shares. Importing them does not load numba."""

SMALL, LARGE = 0, 1
STRATA = ("small", "large")
ALL = "all"
SPARING_RULES = ("given", "relative")  # which move only predictions, and only to a control
NORMAL_95 = 1.959963984540054
ROUNDING = 1e-11  # of a sum, relative to it


LOG_ODDS = "log odds"  # the part of the table of factors that gives the chances
TINY = 1e-12  # against division by zero; always relative
LOGISTIC = "logistic"  # the model of a count


def area_label(area_level: str, area: str) -> str:
    """Return an area's name as people read it."""
    return "Region" if area_level == "region" else area
