"""The version of the recommended method."""

from typing import Any

VERSION = 1
OUTLIER = 20


def method_record() -> dict[str, Any]:
    """The version and the constants, as a run's manifest names them."""
    constants = {name: value for name, value in globals().items() if name.isupper()}
    return {"version": constants.pop("VERSION"), "constants": constants}
