"""The settings of publish, and the limits that the report and the audit share with it."""

from os import PathLike, fspath
from typing import Annotated, Any

from pydantic import (
    BeforeValidator,
    Field,
    ValidationInfo,
    field_validator,
)

from industrial_sae.settings.base import Model, Names, as_many

CAUTION, UNRELIABLE = 0.1, 0.2
FACTOR_LOW, FACTOR_HIGH = 0.8, 1.25


def _as_paths(value: Any) -> Any:
    many = [value] if isinstance(value, PathLike) else as_many(value)
    return (
        [fspath(each) if isinstance(each, PathLike) else each for each in many]
        if isinstance(many, list | tuple)
        else many
    )


Paths = Annotated[tuple[str, ...], BeforeValidator(_as_paths)]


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
    released: Paths = Field(
        default=(), description="A folder of tables that is public; repeatable."
    )
    waivers: Names = Field(
        default=(), description="An enterprise that has agreed to publication; repeatable."
    )
    placeholders: Names = Field(
        default=(), description="A value of 'enterprise' that means unknown; repeatable."
    )
    not_owners: Names = Field(
        default=(), description="A column that only seems to name the enterprise; repeatable."
    )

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
