"""Show each setting as a keyword of the public functions, in ``help`` and ``inspect.signature``.

Editors read the source instead, so tests/write_keywords.py writes the same into keywords.py.
"""

import inspect
import re
from collections.abc import Callable
from functools import cache
from textwrap import fill
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, NamedTuple, TypeVar, Union, get_args, get_origin

from pydantic.fields import FieldInfo

from industrial_sae.settings.base import SettingsModel, Takes
from industrial_sae.settings.publishing import PublishSettings
from industrial_sae.settings.yearly import Settings

F = TypeVar("F", bound=Callable[..., Any])
HEADING = 'Settings, where A=B in a description stands for {"A": "B"}:'
PUBLISH_HEADING = "Settings of ``publish``, which a run keeps for when it is published:"


class Keyword(NamedTuple):
    """A keyword is a setting as a caller in Python gives it."""

    name: str
    type: str
    default: Any
    description: str


@cache
def keywords_of(model: type[SettingsModel]) -> dict[str, Keyword]:
    """Return every keyword that these settings take. A run's take those of publish too."""
    keywords = {name: _keyword(name, field) for name, field in model.model_fields.items()}
    return keywords | keywords_of(PublishSettings) if issubclass(model, Settings) else keywords


def lists_settings(model: type[SettingsModel]) -> Callable[[F], F]:
    """Add the settings to a function's signature and docstring, and leave its calls as they are."""

    def decorate(function: F) -> F:
        signature = inspect.signature(function)
        *named, rest = signature.parameters.values()
        keywords = [k for k in keywords_of(model).values() if k.name not in signature.parameters]
        added = [
            inspect.Parameter(k.name, rest.KEYWORD_ONLY, default=k.default, annotation=k.type)
            for k in keywords
        ]
        function.__signature__ = signature.replace(  # type: ignore[attr-defined]
            parameters=[*named, *added, rest.replace(annotation=rest.empty)]
        )
        sections: dict[str, list[str]] = {}
        for keyword in keywords:
            heading = HEADING if keyword.name in model.model_fields else PUBLISH_HEADING
            sections.setdefault(heading, []).append(_entry(keyword))
        listings = ("\n".join([heading, "", *entries]) for heading, entries in sections.items())
        function.__doc__ = "\n\n".join([inspect.getdoc(function) or "", *listings])
        return function

    return decorate


def _entry(keyword: Keyword) -> str:
    description = fill(keyword.description, 92, initial_indent=" " * 4, subsequent_indent=" " * 4)
    return f"{keyword.name}: {keyword.type} = {keyword.default!r}\n{description}"


def _keyword(name: str, field: FieldInfo) -> Keyword:
    # The descriptions also serve the command line, whose flags are repeated to make a list.
    description = re.sub(r"[;.] [Rr]epeatable\.", "; or several.", field.description or "")
    return Keyword(
        name,
        _type_text(field.annotation, *field.metadata),
        field.get_default(call_default_factory=True),
        re.sub(r"--(\w+)", r"``\1``", description),
    )


def _type_text(annotation: Any, *metadata: Any) -> str:
    """Write out what a caller may give, which is often more than the type that is kept."""
    origin, arguments = get_origin(annotation), get_args(annotation)
    if declared := [mark.type for mark in metadata if isinstance(mark, Takes)]:
        return declared[-1].format(value=_type_text(arguments[1]) if origin is dict else "")
    if origin is Annotated:
        return _type_text(*arguments)
    if origin in (Union, UnionType):
        return " | ".join(map(_type_text, arguments))
    if origin is Literal:
        return f"Literal{list(arguments)}"
    if origin is tuple:
        return "{0} | Sequence[{0}] | None".format(_type_text(arguments[0]))
    if origin is dict:
        return f"Mapping[str, {_type_text(arguments[1])}]"
    if issubclass(annotation, SettingsModel):
        return "Mapping[str, Any]"
    return "None" if annotation is NoneType else annotation.__name__
