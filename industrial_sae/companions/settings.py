"""The settings of the companion estimators."""

from typing import Literal

from pydantic import Field, ValidationInfo, field_validator

from industrial_sae.settings.base import Names, ReadSettings


class AreaSettings(ReadSettings):
    """These settings choose the area-level model, and how its errors are estimated."""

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
    correlation: float | None = Field(
        default=None,
        ge=-1,
        le=1,
        description="Of sampling errors in successive periods, where the panel gives none.",
    )
    same_units: bool = Field(
        default=False,
        description="The sample is kept, so the correlation does not fade at lags with no column.",
    )
    sampling_errors: Literal["auto", "correlated", "independent"] = Field(
        default="auto",
        description="Between periods. auto: Fay-Herriot leaves out the panel's correlations.",
    )
    known_variances: bool = Field(
        default=False, description="Take the sampling variances as exact, not as estimated."
    )


class DirectSettings(ReadSettings):
    """These settings choose the variables of the direct estimates."""

    variables: Names = Field(
        default=(), description="A variable to total; repeatable. Default: the numeric columns."
    )


class CompositeSettings(ReadSettings):
    """These settings say how the direct and the synthetic rates are weighted."""

    bias: Literal["area", "common"] = Field(
        default="area", description="common: one squared bias for all areas, for short series."
    )
    overlap: float = Field(
        default=0, ge=0, le=1, description="The correlation of successive samples' estimates."
    )
    joint: bool = Field(
        default=False, description="Weight several variables' rates at once, by a matrix."
    )


class ClassSettings(ReadSettings):
    """These settings give the class predictor its variables, and any known s2 and rho."""

    variables: Names = Field(
        default=(), description="A column of sample means; repeatable. Default: mean."
    )
    binary: bool = Field(default=False, description="The means are shares of a yes/no variable.")
    rate: bool = Field(
        default=False,
        description="Give A / (A + B) of two yes/no variables that exclude each other.",
    )
    s2: float | None = Field(
        default=None, ge=0, allow_inf_nan=False, description="The units' variance in every class."
    )
    rho: float | None = Field(
        default=None, ge=0, lt=1, description="The correlation of units within a cell."
    )
    estimate_rho: bool = Field(
        default=False, description="Estimate rho for yes/no variables too, rather than take 0."
    )

    @field_validator("rate")
    @classmethod
    def _needs_two_variables(cls, value: bool, given: ValidationInfo) -> bool:
        if value and len(set(given.data.get("variables", ()))) != 2:
            raise ValueError("It needs two variables: name A, then B")
        return value

    @property
    def yes_no(self) -> bool:
        """Whether the means are shares of yes/no variables, as those of a rate always are."""
        return self.binary or self.rate
