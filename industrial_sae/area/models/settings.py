"""The settings of the area-level model."""

from typing import Literal

from pydantic import Field

from industrial_sae.settings import Names, ReadSettings


class AreaSettings(ReadSettings):
    covariates: Names = Field(default=(), description="A covariate's column; repeatable.")
    variable: str | None = Field(
        default=None, description="The variable to fit, where the panel or the runs have several."
    )
    time_effects: Literal["independent", "ar1"] = Field(
        default="independent", description="How an area's effects in different periods relate."
    )
    area_effect: bool = Field(
        default=False, description="Add a lasting effect of each area (Rao-Yu)."
    )
    log: bool = Field(default=False, description="Fit the logarithm of the estimates.")
    log_covariates: Names = Field(
        default=(), description="A covariate to take the logarithm of; repeatable."
    )
    mse: Literal["analytic", "bootstrap", "bootstrap-terms", "bootstrap-corrected"] = Field(
        default="analytic", description="How the mean squared error is estimated."
    )
    replicates: int = Field(default=500, ge=2, le=1_000_000, description="Bootstrap replicates.")
    seed: int = Field(default=1, ge=0, lt=2**63, description="The bootstrap's seed.")
