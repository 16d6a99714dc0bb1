"""Fill a template and write it as one file. Every value is escaped."""

import math
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from jinja2 import ChoiceLoader, Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from industrial_sae.display.text import figure, plain
from industrial_sae.errors import Fault, InputError, counted, listed
from industrial_sae.support.writing import new_file, require_no_input

NOTHING = "–"


def require_page_name(path: Path, *inputs: Path | None) -> None:
    """Refuse to write a page over an input, or under a name that a browser would not open."""
    require_no_input(path, *inputs)
    if path.suffix.lower() not in (".html", ".htm"):
        raise InputError(Fault(str(path), "is not a web page's name", "End the name in .html."))


def write_page(path: Path, package: str, template: str, **values: Any) -> None:
    """Write a ``filled_page`` to a file that only its owner can read."""
    page = filled_page(package, template, **values)
    with new_file(path) as draft:
        draft.write_bytes(page)


def filled_page(package: str, template: str, **values: Any) -> bytes:
    """Fill a template with the values, and return the page in UTF-8.

    ``template`` lies in the ``templates`` folder of ``package``, and may extend base.html.
    """
    environment = Environment(
        loader=ChoiceLoader([PackageLoader(package), PackageLoader(__package__)]),
        autoescape=True,
        undefined=StrictUndefined,
        finalize=_shown,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"number": number, "percent": percent, "p_value": p_value}
    environment.filters |= {"figure": figure, "counted": counted, "listed": listed}
    return environment.get_template(template).render(values).encode("utf-8", "backslashreplace")


def _shown(value: Any) -> Any:
    if isinstance(value, str) and not isinstance(value, Markup) and not value.isprintable():
        return plain(value).plain
    return "" if value is None else value


def decimals_for(values: Iterable[float | None]) -> int:
    """Choose one number of decimals for a column, so that its typical figure has three digits."""
    sizes = sorted(abs(value) for value in values if value and math.isfinite(value))
    return min(max(2 - math.floor(math.log10(sizes[len(sizes) // 2])), 0), 8) if sizes else 0


def number(value: float | None, decimals: int = 0) -> str:
    """Write a number with separators of thousands, or a dash if it is missing or not finite."""
    if value is None or not math.isfinite(value):
        return NOTHING
    return f"{value:z,.{decimals}f}".replace("-", "−")


def percent(fraction: float | None, decimals: int = 1) -> str:
    """Write a fraction as a percentage up to 999%, or a dash if it is missing or not finite."""
    if fraction is None or not math.isfinite(fraction):
        return NOTHING
    return ">999%" if fraction >= 10 else f"{number(100 * fraction, decimals)}%"


def p_value(p: float) -> str:
    """Write a p-value for a sentence, as "p = 0.032" or "p < 0.001"."""
    return "p < 0.001" if p < 0.001 else f"p = {p:.{3 if p < 0.1 else 2}f}"
