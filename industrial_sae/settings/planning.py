"""The settings of plan, beside those of a run."""

from collections.abc import Mapping
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, model_validator

from industrial_sae.errors import Fault, InputError
from industrial_sae.settings.base import LARGEST, Names, as_many
from industrial_sae.settings.yearly import Settings

Priority = Annotated[float, Field(ge=0, lt=LARGEST, allow_inf_nan=False)]


def _by_name(value: Any) -> Any:
    """A table; or a list whose entries are NAME=NUMBER."""
    if isinstance(value, Mapping):
        return value
    pairs = (str(entry).rpartition("=") for entry in as_many(value))
    return {name.strip(): number for name, _, number in pairs}


class PlanSettings(Settings):
    """What the sample should achieve, and whom it must hold or spare."""

    size: int | None = Field(
        default=None, ge=1, description="The sample's size, large units included."
    )
    target_cv: float | None = Field(
        default=None, gt=0, lt=1, description="Or the CV that every district should reach, as 0.05."
    )
    rotation: float = Field(
        default=0, ge=0, le=1, description="With --after: the share of the drawn units to renew."
    )
    floor: float | None = Field(
        default=None,
        gt=0,
        le=1,
        description="The least chance of selection. Default: a fifth of the small units' mean.",
    )
    include: Names = Field(default=(), description="An id to take with certainty; repeatable.")
    rest: Names = Field(default=(), description="An id to leave out this time; repeatable.")
    priorities: Annotated[dict[str, Priority], BeforeValidator(_by_name)] = Field(
        default={},
        description="A factor on the weight of a variable, or of district, cell, province or"
        " region, as region=2; repeatable.",
    )

    @model_validator(mode="after")
    def _asked_one_way(self) -> Self:
        if (self.size is None) == (self.target_cv is None):
            remedy = "Give --size N, or --target-cv 0.05, but not both."
            raise InputError(Fault("plan", "needs either a size or a target", remedy))
        return self
