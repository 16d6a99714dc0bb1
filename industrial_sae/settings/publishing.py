"""The settings of publish, and the limits that the report and the audit share with it."""

import re
from os import PathLike, fspath
from typing import Annotated, Any, Literal

from pydantic import (
    BeforeValidator,
    Field,
    ValidationInfo,
    field_validator,
)

from industrial_sae.settings.base import (
    SIZE_CLASSES,
    Ids,
    Names,
    SettingsModel,
    SizeClasses,
    Takes,
    as_many,
)

CAUTION, UNRELIABLE = 0.1, 0.2
FACTOR_LOW, FACTOR_HIGH = 0.8, 1.25
LANGUAGES = ("en", "es")


def _as_paths(value: Any) -> Any:
    many = [value] if isinstance(value, PathLike) else as_many(value)
    return (
        [fspath(path) if isinstance(path, PathLike) else path for path in many]
        if isinstance(many, list | tuple)
        else many
    )


def _as_language(value: Any) -> str:
    text = fspath(value) if isinstance(value, PathLike) else str(value)
    if text.strip().lower() in LANGUAGES:
        return text.strip().lower()
    if not text.lower().endswith(".toml"):
        raise ValueError(f"It should be {', '.join(LANGUAGES)} or a language's .toml file")
    return text


PATH = "str | PathLike[str]"
OnePath = Annotated[
    str,
    BeforeValidator(lambda value: fspath(value) if isinstance(value, PathLike) else value),
    Takes(PATH),
]
Paths = Annotated[
    tuple[str, ...], BeforeValidator(_as_paths), Takes(f"{PATH} | Sequence[{PATH}] | None")
]
LanguageName = Annotated[str, BeforeValidator(_as_language), Takes(PATH)]


class PublishSettings(SettingsModel):
    """These settings say what is flagged, what is hidden, and which files are written."""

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
        default=(),
        description="A folder of tables that is public, or the run behind one; repeatable.",
    )
    waivers: Ids = Field(
        default=(), description="An enterprise that has agreed to publication; repeatable."
    )
    placeholders: Ids = Field(
        default=(), description="A value of 'enterprise' that means unknown; repeatable."
    )
    not_owners: Names = Field(
        default=(), description="A column that only seems to name the enterprise; repeatable."
    )
    formats: Annotated[tuple[Literal["px", "json-stat"], ...], BeforeValidator(as_many)] = Field(
        default=(), description="px adds tables.px, and json-stat tables.json; repeatable."
    )
    confidential_symbol: str = Field(default="c", description="What stands in a hidden cell.")
    protection: Literal["suppression", "noise"] = Field(
        default="suppression",
        description="Hide cells, or move each enterprise's data by a secret factor.",
    )
    key: OnePath | None = Field(
        default=None, description="The office's secret for noise: made on first use, kept for good."
    )
    by: Names = Field(
        default=(), description="For another table: a grouping, as in tabulate; repeatable."
    )
    groups: OnePath | None = Field(
        default=None, description="Further groupings, by id, district or nace."
    )
    size_classes: SizeClasses = Field(
        default=SIZE_CLASSES,
        min_length=1,
        description="The employment from which each size class starts.",
    )
    status: Literal["provisional", "final"] | None = Field(
        default=None,
        description="The release's mark. Default: provisional, and final for a revision.",
    )
    todays_codes: bool = Field(
        default=False,
        description="Where districts or sectors changed, show earlier periods on today's.",
    )
    time_limit: float = Field(
        default=1800, gt=0, description="The seconds that the whole of publish may take."
    )

    @field_validator("confidential_symbol")
    @classmethod
    def _no_figure(cls, value: str) -> str:
        if not value.isprintable() or not re.fullmatch(r'[^\d\s"*†–—−-]{1,6}', value):
            raise ValueError(
                "It should be up to six characters, such as c, x or two dots. Digits, dashes, *"
                " and † mean other things, and spaces and quotes cannot be used"
            )
        return value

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
