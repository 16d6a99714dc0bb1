"""Settings, defined once: a field is a key of survey.toml, a flag and a Python keyword."""

import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, TypeVar

import tomli_w
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from industrial_sae.errors import Fault, InputError, suggest

INPUT_TABLES = ("directory", "sample", "controls", "sectors")


def _as_many(value: Any) -> Any:
    if value is None:
        return ()
    return (value,) if isinstance(value, str | int | Mapping) else value


def _flatten(columns: Any) -> Any:
    """TOML reads ``sample.id = "NIF"`` as a nested table."""
    if not isinstance(columns, Mapping):
        return columns or {}
    flat: dict[str, Any] = {}
    for key, value in columns.items():
        if isinstance(value, Mapping):
            flat |= {f"{key}.{name}": header for name, header in value.items()}
        else:
            flat[key] = value
    return flat


Names = Annotated[tuple[str, ...], BeforeValidator(_as_many)]


class Model(BaseModel):
    model_config = ConfigDict(
        frozen=True,
        extra="forbid",
        coerce_numbers_to_str=True,
        ser_json_inf_nan="strings",
        defer_build=True,
    )


class Override(Model):
    """The methodologist's decision for one subclass, for one variable or all."""

    subclass: str
    variable: str | None = None
    model: Literal["ratio"] | None = None
    fit_digits: int | None = Field(None, ge=0)
    atypical: Names = ()
    reason: str | None = None


class ReadSettings(Model):
    """How to read a table."""

    columns: Annotated[dict[str, str], BeforeValidator(_flatten)] = Field(
        default={},
        description="A column's name in your files, as id=NIF or sample.id=NIF. Repeatable.",
    )


class Settings(ReadSettings):
    """Everything that steers the yearly run."""

    variables: Names = Field(
        default=(),
        description="A variable to estimate; repeatable. Default: the sample's numeric columns.",
    )
    title: str | None = Field(default=None, description="A title for the outputs.")
    period: str | None = Field(default=None, description="The year or period, for the outputs.")
    min_units: int = Field(
        default=5, ge=2, description="Valid units that a fit needs; with fewer, it falls back."
    )
    take_all_from: float = Field(
        default=20, gt=0, description="Employment from which a unit is large."
    )
    zero_employment: float = Field(
        default=1, gt=0, allow_inf_nan=False, description="What an employment of 0 counts as."
    )
    estimator: Literal["standard", "ratio"] = Field(
        default="standard", description="standard: the mixed model, else the ratio model."
    )
    prediction: Literal["predictive", "projective"] = Field(
        default="predictive", description="projective also predicts the valid small units."
    )
    aggregate_error: Literal["shared", "independent"] = Field(
        default="shared",
        description="independent adds the MSEs of provinces and subclasses, as Eustat does.",
    )
    calibration: Literal["ratio", "unobserved", "none"] = Field(
        default="ratio", description="unobserved shares the gap among the predicted parts alone."
    )
    calibrate_by: str | None = Field(
        default=None,
        description="The grouping that has controls. Default: the first in sectors, else division.",
    )
    non_negative: Names = Field(
        default=(), description="A variable that the mixed model must not predict below zero."
    )
    override: Annotated[tuple[Override, ...], BeforeValidator(_as_many)] = ()


M = TypeVar("M", bound=Model)


def validated(model: type[M], values: Mapping[str, Any], source: str = "settings") -> M:
    try:
        return model.model_validate(dict(values))
    except ValidationError as error:
        raise InputError(*(_fault(model, source, found) for found in error.errors())) from None


def _fault(model: type[Model], source: str, found: Mapping[str, Any]) -> Fault:
    path = found["loc"]
    key = " ".join(str(part + 1) if isinstance(part, int) else part for part in path)
    if found["type"] == "extra_forbidden":
        known = (Override if len(path) > 1 else model).model_fields
        tables = INPUT_TABLES if model is Settings and len(path) == 1 else ()
        return Fault(source, f"unknown setting '{key}'", suggest(path[-1], [*known, *tables]))
    if found["type"] == "missing":
        return Fault(source, f"'{key}' is missing", "Add it.")
    remedy = found["msg"].replace("Input should", "It should").replace("valid tuple", "list")
    return Fault(source, f"'{key}' cannot be {found['input']!r}", f"{remedy}.")


def read_survey_file(path: Path) -> tuple[dict[str, Path], dict[str, Any]]:
    """The input files that a survey.toml names, relative to it, and its settings."""
    try:
        values = tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise InputError(
            Fault(str(path), f"cannot be read: {error.strerror}", "Check the path.")
        ) from None
    except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        raise InputError(
            Fault(str(path), f"is not valid TOML: {error}", "Correct that line.")
        ) from None
    files = {name: path.parent / str(values.pop(name)) for name in INPUT_TABLES if name in values}
    return files, values


def overrides_as_toml(settings: Settings) -> str:
    blocks = [
        "\n[[override]]\n" + tomli_w.dumps(override.model_dump(exclude_defaults=True))
        for override in settings.override
    ]
    return (
        "# The overrides of this run. Paste those that still hold at the end of survey.toml.\n"
        + "".join(blocks)
    )
