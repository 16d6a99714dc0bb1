"""Settings, defined once: a field is a key of survey.toml, a flag and a Python keyword."""

import codecs
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self, TypeVar

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    ValidationInfo,
    field_validator,
)

from industrial_sae.errors import Fault, InputError, suggest

INPUT_TABLES = ("directory", "sample", "controls", "sectors")
TABLES = (*INPUT_TABLES, "population", "panel", "auxiliary", "rates", "shares", "national", "cells")
EVERY_TABLE = "all"
# Defaults that the report shares with publish and audit.
CAUTION, UNRELIABLE = 0.1, 0.2
FACTOR_LOW, FACTOR_HIGH = 0.8, 1.25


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


def _per_table(value: Any) -> Any:
    """One value for every table, or a value for each."""
    if value is None:
        return {}
    if not isinstance(value, Mapping):
        return {EVERY_TABLE: value}
    for table in value:
        if table not in (*TABLES, EVERY_TABLE):
            raise ValueError(suggest(str(table), TABLES).rstrip("."))
    return value


def _text_encoding(name: str) -> str:
    try:
        b"a".decode(name, "ignore")
    except (LookupError, ValueError):
        raise ValueError("It should be an encoding such as cp1252, latin-2 or cp850") from None
    return codecs.lookup(name).name


def _decimal_mark(value: Any) -> Any:
    return {"point": ".", "dot": ".", "comma": ","}.get(str(value), value)


T = TypeVar("T")
PerTable = Annotated[dict[str, T], BeforeValidator(_per_table)]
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
    decimal: PerTable[Annotated[Literal[".", ","], BeforeValidator(_decimal_mark)]] = Field(
        default={},
        description="point or comma, where a table does not show which; or sample=comma.",
    )
    digits: PerTable[Annotated[int, Field(ge=0, le=20)]] = Field(
        default={}, description="The length of activity codes that lost zeros; 0 for as written."
    )
    sheet: PerTable[str] = Field(
        default={}, description="A workbook's sheet, by name or number; or sample=NAME."
    )
    encoding: PerTable[Annotated[str, AfterValidator(_text_encoding)]] = Field(
        default={}, description="The encoding of text that is not Unicode. Default: Windows-1252."
    )

    def of(self, setting: str, table: str) -> Any:
        values = getattr(self, setting)
        return values.get(table, values.get(EVERY_TABLE))

    def with_reading(self, given: Mapping[str, Any]) -> Self:
        """These settings, for reading a further table with some more given."""
        new = validated(ReadSettings, given)
        update = {"columns": self.columns | new.columns, "sheet": new.sheet}
        update |= {name: getattr(new, name) for name in new.model_fields_set - {"columns"}}
        return self.model_copy(update=update)


class Settings(ReadSettings):
    """Everything that steers the yearly run."""

    variables: Names = Field(
        default=(),
        description="A variable to estimate; repeatable. Default: the sample's numeric columns.",
    )
    title: str | None = Field(default=None, description="A title for the outputs.")
    period: str | None = Field(default=None, description="The year or period, for the outputs.")
    classification: Literal["nace1.1", "nace2", "nace2.1"] | None = Field(
        default=None, description="Checks the divisions, and adds the standard groupings."
    )
    min_units: int = Field(
        default=5, ge=2, description="Valid units that a fit needs; with fewer, it falls back."
    )
    take_all_from: float = Field(
        default=20, gt=0, description="Employment from which a unit is large."
    )
    zero_employment: float = Field(
        default=1, gt=0, allow_inf_nan=False, description="What an employment of 0 counts as."
    )
    estimator: Literal["standard", "ratio", "pooled"] = Field(
        default="standard",
        description="standard: mixed, else ratio models. pooled: one model across activities.",
    )
    variance: Literal["moments", "reml"] = Field(
        default="moments", description="How the mixed model's variances are estimated."
    )
    prediction: Literal["predictive", "projective"] = Field(
        default="predictive", description="projective also predicts the valid small units."
    )
    mse: Literal["analytic", "bootstrap"] = Field(
        default="analytic", description="How rmse is computed: by Prasad-Rao, or by simulation."
    )
    replicates: int = Field(default=500, ge=2, le=1_000_000, description="Bootstrap replicates.")
    seed: int = Field(default=1, ge=0, lt=2**63, description="The seed of any simulation.")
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

    @field_validator("mse", "aggregate_error")
    @classmethod
    def _needs_separate_fits(cls, value: str, given: ValidationInfo) -> str:
        if value in ("bootstrap", "independent") and given.data.get("estimator") == "pooled":
            raise ValueError(
                "It treats each activity's fit on its own, and the pooled estimator has one fit"
                " for all. Leave out one of the two settings"
            )
        return value


class EvaluateSettings(Settings):
    fraction: float = Field(
        default=0.2, gt=0, le=1, description="The share of small units drawn in each stratum."
    )
    draws: int = Field(default=200, ge=1, description="How many samples to draw.")


class PublishSettings(Model):
    """What is flagged, and what is hidden."""

    caution: float = Field(default=CAUTION, ge=0, description="Flag a CV above this fraction.")
    unreliable: float = Field(
        default=UNRELIABLE,
        ge=0,
        validate_default=True,
        description="Flag as unreliable a CV above this.",
    )
    min_enterprises: int = Field(default=3, ge=1, description="A cell with fewer is sensitive.")
    p_percent: float = Field(
        default=10, ge=0, le=100, description="The p of the p% rule, and of the range to leave."
    )
    controls_public: bool = Field(
        default=False, description="Take each sector's province totals as already published."
    )
    same_cells: bool = Field(default=False, description="Hide the same cells in every variable.")

    @field_validator("unreliable")
    @classmethod
    def _above_caution(cls, value: float, given: ValidationInfo) -> float:
        if value < given.data.get("caution", 0):
            raise ValueError("It should be no lower than 'caution'")
        return value

    @field_validator("caution", "unreliable")
    @classmethod
    def _a_fraction(cls, value: float) -> float:
        if 1 < value < float("inf"):
            raise ValueError("It is a fraction: write 0.1 for 10%")
        return value


M = TypeVar("M", bound=Model)


def validated(model: type[M], values: Mapping[str, Any], source: str = "settings") -> M:
    try:
        return model.model_validate(dict(values))
    except ValidationError as error:
        raise InputError(*(_fault(model, source, found) for found in error.errors())) from None


def _fault(model: type[Model], source: str, found: Mapping[str, Any]) -> Fault:
    path = found["loc"]
    key = " ".join(str(part + 1) if isinstance(part, int) else part for part in path)
    key = key.removesuffix(f" {EVERY_TABLE}")
    if found["type"] == "extra_forbidden":
        known = (Override if len(path) > 1 else model).model_fields
        tables = INPUT_TABLES if model is Settings and len(path) == 1 else ()
        return Fault(source, f"unknown setting '{key}'", suggest(path[-1], [*known, *tables]))
    if found["type"] == "missing":
        return Fault(source, f"'{key}' is missing", "Add it.")
    remedy = found["msg"].replace("Input should", "It should").replace("valid tuple", "list")
    remedy = remedy.removeprefix("Value error, ")
    remedy += "" if remedy.endswith("?") else "."
    return Fault(source, f"'{key}' cannot be {found['input']!r}", remedy)
