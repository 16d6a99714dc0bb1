"""The settings of tabulate."""

import re
from typing import Annotated, Any

from pydantic import BeforeValidator, Field, PositiveInt

from industrial_sae.settings.base import Names, ReadSettings, as_many
from industrial_sae.settings.yearly import Ratios


def _limits(value: Any) -> Any:
    """10, 20, 50 may also come as one text."""
    return [
        part
        for each in as_many(value)
        for part in (re.split("[,; ]+", each.strip()) if isinstance(each, str) else [each])
    ]


class TabulateSettings(ReadSettings):
    """What to tabulate, and how to read the groups."""

    ratios: Ratios = Field(
        default={}, description='A ratio beside the run\'s own, as "name=a / b"; repeatable.'
    )
    variables: Names = Field(
        default=(), description="A variable or ratio to show; repeatable. Default: all."
    )
    size_classes: Annotated[tuple[PositiveInt, ...], BeforeValidator(_limits)] = Field(
        default=(10, 20, 50, 250),
        min_length=1,
        description="The employment from which each size class starts.",
    )
