"""The panel's columns that hold the correlation of sampling errors between periods."""

PREFIX = "correlation"


def lag_column(lag: int) -> str:
    """The correlation of a row's error with that of its area ``lag`` periods before."""
    return PREFIX if lag == 1 else f"{PREFIX}_{lag}"
