"""The settings of tabulate."""

from pydantic import Field

from industrial_sae.settings.base import SIZE_CLASSES, Names, ReadSettings, SizeClasses
from industrial_sae.settings.yearly import Ratios


class TabulateSettings(ReadSettings):
    """What to tabulate, and how to read the groups."""

    ratios: Ratios = Field(
        default={}, description='A ratio beside the run\'s own, as "name=a / b"; repeatable.'
    )
    variables: Names = Field(
        default=(), description="A variable or ratio to show; repeatable. Default: all."
    )
    size_classes: SizeClasses = Field(
        default=SIZE_CLASSES,
        min_length=1,
        description="The employment from which each size class starts.",
    )
