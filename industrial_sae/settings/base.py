"""What all settings share: how a table is read, and how a wrong value is reported."""

import codecs
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar, Literal, Self, TypeVar, get_args

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PositiveInt,
    ValidationError,
)

from industrial_sae.errors import Fault, InputError, suggest

INPUT_TABLES = ("directory", "sample", "controls", "sectors", "register")
PREVIOUS = "previous"  # a run, named beside them
LABELS = "labels"  # a table that changes no figure
CORRESPONDENCE = "correspondence"  # between two classifications
SOURCES = (*INPUT_TABLES, PREVIOUS, LABELS, CORRESPONDENCE)
TABLES = (
    *INPUT_TABLES,
    LABELS,
    CORRESPONDENCE,
    "population",
    "panel",
    "auxiliary",
    "rates",
    "shares",
    "national",
    "cells",
    "groups",
)
EVERY_TABLE = "all"
LARGEST = 1e30  # no economy has such a figure in any currency, and its powers would overflow


@dataclass(frozen=True)
class Takes:
    """This marks the type that a caller may give, where a validator takes more than is kept.

    In the type of a table, {value} stands for the type of its values.
    """

    type: str


def as_many(value: Any) -> Any:
    """Let a setting that takes a list take a single value too."""
    if value is None:
        return ()
    return (value,) if isinstance(value, str | int | float | Mapping) else value


def _flatten(columns: Any) -> Any:
    """Flatten the names of columns, since TOML reads ``sample.id = "NIF"`` as a nested table."""
    if not isinstance(columns, Mapping):
        return columns or {}
    flat: dict[str, Any] = {}
    for key, value in columns.items():
        if isinstance(value, Mapping):
            flat |= {f"{key}.{name}": header for name, header in value.items()}
        else:
            flat[key] = value
    return flat


def _per_table(value: Any) -> Any:
    """Take one value for every table, or a value for each."""
    if value is None:
        return {}
    if not isinstance(value, Mapping):
        return {EVERY_TABLE: value}
    for table in value:
        if table not in (*TABLES, EVERY_TABLE):
            raise ValueError(suggest(str(table), TABLES).rstrip("."))
    return value


def lists_by_key(value: Any) -> Any:
    """Take a table of lists, or one list whose entries are VALUE, for all keys, or KEY=VALUE."""
    if isinstance(value, Mapping):
        return _flatten(value)
    table: dict[str, list[str]] = {}
    for entry in as_many(value):
        key, _, name = str(entry).rpartition("=")
        table.setdefault(key.strip() or EVERY_TABLE, []).append(name.strip())
    return table


def _text_encoding(name: str) -> str:
    try:
        b"a".decode(name, "ignore")
    except (LookupError, ValueError):
        raise ValueError("It should be an encoding such as cp1252, latin-2 or cp850") from None
    return codecs.lookup(name).name


def _decimal_mark(value: Any) -> Any:
    return {"point": ".", "dot": ".", "comma": ","}.get(str(value), value)


def _limits(value: Any) -> Any:
    """Take the limits of size classes as a list, or as one text such as "10, 20, 50"."""
    return [
        part
        for entry in as_many(value)
        for part in (re.split("[,; ]+", entry.strip()) if isinstance(entry, str) else [entry])
    ]


SizeClasses = Annotated[
    tuple[PositiveInt, ...], BeforeValidator(_limits), Takes("int | str | Sequence[int]")
]
SIZE_CLASSES = (10, 20, 50, 250)
T = TypeVar("T")
PerTable = Annotated[
    dict[str, T], BeforeValidator(_per_table), Takes("{value} | Mapping[str, {value}] | None")
]
Names = Annotated[tuple[str, ...], BeforeValidator(as_many)]
Ids = Annotated[Names, Takes("str | int | Sequence[str | int] | None")]
Codes = Annotated[Names, Takes("str | float | Sequence[str | float]")]
CodesByKey = Annotated[
    dict[str, Codes], BeforeValidator(lists_by_key), Takes("Mapping[str, {value}] | {value} | None")
]
DecimalMark = Annotated[
    Literal[".", ","],
    BeforeValidator(_decimal_mark),
    Takes("Literal['point', 'dot', 'comma', '.', ',']"),
]


class SettingsModel(BaseModel):
    """Every group of settings is frozen, and refuses a setting that it does not know."""

    model_config = ConfigDict(
        frozen=True,
        extra="forbid",
        coerce_numbers_to_str=True,
        ser_json_inf_nan="strings",
        defer_build=True,
    )
    input_tables: ClassVar[tuple[str, ...]] = ()  # named beside these settings


class ReadSettings(SettingsModel):
    """These settings say how to read a table."""

    columns: Annotated[
        dict[str, str],
        BeforeValidator(_flatten),
        Takes("Mapping[str, str | Mapping[str, str]] | None"),
    ] = Field(
        default={},
        description="A column's name in your files, as id=NIF or sample.id=NIF. Repeatable.",
    )
    decimal: PerTable[DecimalMark] = Field(
        default={},
        description="point or comma, where a table does not show which; or sample=comma.",
    )
    digits: PerTable[Annotated[int, Field(ge=0, le=20)]] = Field(
        default={}, description="The length of activity codes that lost zeros; 0 for as written."
    )
    sheet: PerTable[Annotated[str, Takes("str | int")]] = Field(
        default={}, description="A workbook's sheet, by name or number; or sample=NAME."
    )
    encoding: PerTable[Annotated[str, AfterValidator(_text_encoding)]] = Field(
        default={}, description="The encoding of text that is not Unicode. Default: Windows-1252."
    )
    missing: CodesByKey = Field(
        default={},
        description="A value that means no answer, as -9; or for one table or column, as"
        " sample=9999 or employment=999. Repeatable.",
    )
    ignore: Names = Field(
        default=(), description="A column that means nothing to the run; repeatable."
    )

    def of(self, setting: str, table: str) -> Any:
        """Return a setting's value for one table, or else its value for every table, or None."""
        values = getattr(self, setting)
        return values.get(table, values.get(EVERY_TABLE))

    def with_reading(self, given: Mapping[str, Any]) -> Self:
        """Return these settings, for reading a further table with some more given."""
        new = validated(ReadSettings, given)
        update: dict[str, Any] = {"columns": self.columns | new.columns, "sheet": new.sheet}
        update |= {name: getattr(new, name) for name in new.model_fields_set - {"columns"}}
        # A code of the run's files is no amount in a further one, whatever else is declared.
        update["missing"] = self.missing | {
            key: (*self.missing.get(key, ()), *codes) for key, codes in new.missing.items()
        }
        update["ignore"] = (*self.ignore, *new.ignore)
        return self.model_copy(update=update)


M = TypeVar("M", bound=SettingsModel)


def validated(model: type[M], values: Mapping[str, Any], source: str = "settings") -> M:
    """Return the settings, or an error that names each wrong value and where it came from."""
    try:
        return model.model_validate(dict(values))
    except ValidationError as error:
        for detail in error.errors():
            if isinstance(inner := detail.get("ctx", {}).get("error"), InputError):
                raise inner from None
        raise InputError(*(_fault(model, source, detail) for detail in error.errors())) from None


def _fault(model: type[SettingsModel], source: str, detail: Mapping[str, Any]) -> Fault:
    """Word one of pydantic's errors as a fault with its remedy."""
    path = detail["loc"]
    key = " ".join(str(part + 1) if isinstance(part, int) else part for part in path)
    key = key.removesuffix(f" {EVERY_TABLE}")
    if detail["type"] == "extra_forbidden":
        owner = get_args(model.model_fields[path[0]].annotation)[0] if len(path) > 1 else model
        known, tables = owner.model_fields, owner.input_tables
        return Fault(source, f"unknown setting '{key}'", suggest(path[-1], [*known, *tables]))
    if detail["type"] == "missing":
        return Fault(source, f"'{key}' is missing", "Add it.")
    remedy = detail["msg"].replace("Input should", "It should").replace("valid tuple", "list")
    remedy = remedy.removeprefix("Value error, ")
    remedy += "" if remedy.endswith("?") else "."
    return Fault(source, f"'{key}' cannot be {detail['input']!r}", remedy)
