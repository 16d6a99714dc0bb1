"""The settings of the yearly run with its presets, and those of evaluate, plan and tabulate."""

from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, Literal, NamedTuple, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    ValidationInfo,
    field_validator,
    model_validator,
)

from industrial_sae.errors import Fault, InputError, suggest
from industrial_sae.settings.base import (
    LARGEST,
    SIZE_CLASSES,
    SOURCES,
    CodesByKey,
    Ids,
    Names,
    ReadSettings,
    SettingsModel,
    SizeClasses,
    Takes,
    as_many,
    lists_by_key,
    validated,
)
from industrial_sae.settings.publishing import LanguageName, OnePath, PublishSettings

PRESETS: dict[str, dict[str, str]] = {
    "published": {},
    "recommended": {"estimator": "robust", "calibration": "relative"},
}
ONE_FIT = {"mse": "analytic", "aggregate_error": "shared"}  # as a model across activities needs
EVERY_VARIABLE = "all"
STATUSES = ("answered", "silent", "imputed", "closed", "out_of_scope", "not_selected")


class Traits(NamedTuple):
    """Traits say what an estimator does. Other code asks for these, and never which one it is."""

    across_activities: bool = False  # one model for all, in place of one for each subclass
    limits_outliers: bool = False  # no answer has much say, and no prediction changes sign
    ratio_only: bool = False  # the subclasses' own fits are never mixed models
    honours_design: bool = False  # its fits take the weights, and closed units as zeros
    is_frozen: bool = True  # its totals never change from one version to the next
    coarse_sizes: bool = (
        False  # its size classes are numbered, and do not tell the large units apart
    )


ESTIMATORS = {
    "standard": Traits(),
    "ratio": Traits(ratio_only=True),
    "pooled": Traits(across_activities=True, coarse_sizes=True),
    "robust": Traits(
        across_activities=True, limits_outliers=True, honours_design=True, is_frozen=False
    ),
}


def _keys_by_variable(value: Any) -> Any:
    """Take a table of keys, or a list whose entries are NAME or VARIABLE=NAME."""
    if isinstance(value, Mapping):
        return value
    table = lists_by_key(value)
    if any(len(set(names)) > 1 for names in table.values()):
        raise ValueError("Give each variable one key")
    return {variable: names[0] for variable, names in table.items()}


def _known_statuses(table: dict[str, tuple[str, ...]]) -> dict[str, tuple[str, ...]]:
    if unknown := [status for status in table if status not in STATUSES]:
        raise ValueError(
            f"Write STATUS=WORD, as closed=Dissolved. {suggest(unknown[0], STATUSES).rstrip('.')}"
        )
    return table


def _by_name(value: Any) -> Any:
    """Take the ratios as a table, or as a list whose entries are NAME=a / b."""
    if isinstance(value, Mapping):
        return value
    pairs = [str(entry).partition("=") for entry in as_many(value)]
    table = {name.strip(): text.strip() for name, _, text in pairs}
    if len(table) < len(pairs) or not all(table.values()):
        raise ValueError(
            'Give each ratio a name of its own, as "productivity=value_added / employment"'
        )
    return table


def _counts_by_name(value: Any) -> Any:
    """Take the counts as a table, or as a list of NAME=a > b and of names of yes/no columns."""
    if isinstance(value, Mapping):
        return value
    pairs = [str(entry).partition("=") for entry in as_many(value)]
    table = {name.strip(): (text or name).strip() for name, _, text in pairs}
    is_unnamed = (set(name) & set("<>!≤≥≠") or text[:1] == "=" for name, text in table.items())
    if len(table) < len(pairs) or any(is_unnamed):
        raise ValueError('Give each count a name of its own, as "exporters=exports > 0"')
    return table


TABLE_OR_LIST = Takes("Mapping[str, {value}] | str | Sequence[str] | None")
Ratios = Annotated[dict[str, str], BeforeValidator(_by_name), TABLE_OR_LIST]


class Override(SettingsModel):
    """An override is the methodologist's decision on one subclass, for one variable or all."""

    subclass: str
    variable: str | None = None
    model: Literal["ratio"] | None = None
    fit_digits: int | None = Field(None, ge=0)
    atypical: Names = ()
    reason: str | None = None


class Settings(ReadSettings):
    """These settings steer the yearly run."""

    input_tables: ClassVar[tuple[str, ...]] = SOURCES

    preset: Literal["published", "recommended"] = Field(
        default="published",
        description="published: the Eustat method. recommended: the most accurate figures.",
    )
    covariates: Annotated[dict[str, Names], BeforeValidator(lists_by_key), TABLE_OR_LIST] = Field(
        default={},
        description="A column of the directory or register, as NAME or VARIABLE=NAME; repeatable.",
    )
    variables: Names = Field(
        default=(),
        description="A variable to estimate; repeatable. Default: the sample's numeric columns.",
    )
    title: str | None = Field(default=None, description="A title for the outputs.")
    period: Annotated[str, Takes("str | int")] | None = Field(
        default=None, description="The year or period, for the outputs."
    )
    language: LanguageName = Field(
        default="en", description="The published tables' language: en, es or a .toml file."
    )
    archive: OnePath | None = Field(
        default=None, description="The folder that keeps the survey's plans, runs and releases."
    )
    classification: Literal["nace1.1", "nace2", "nace2.1"] | None = Field(
        default=None, description="Checks the divisions, and adds the standard groupings."
    )
    second_classification: Literal["nace1.1", "nace2", "nace2.1"] | None = Field(
        default=None, description="The same for second_nace, whose groupings begin with second_."
    )
    groupings: Names = Field(
        default=(), description="A column of the directory to keep for tables; repeatable."
    )
    min_units: int = Field(
        default=5, ge=2, description="Valid units that a fit needs; with fewer, it falls back."
    )
    take_all_from: float = Field(
        default=20, gt=0, description="Employment from which a unit is large."
    )
    zero_employment: float = Field(
        default=1, gt=0, lt=LARGEST, description="What an employment of 0 counts as."
    )
    estimator: Literal["standard", "ratio", "pooled", "robust"] = Field(
        default="standard",
        description="standard: mixed, else ratio models. pooled: one model across activities."
        " robust: that, with outliers limited.",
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
    calibration: Literal["ratio", "unobserved", "given", "relative", "none"] = Field(
        default="ratio",
        description="unobserved shares the gap among the predicted parts alone; given does so"
        " only for the controls that there are; relative puts it where it harms least.",
    )
    calibrate_by: str | None = Field(
        default=None,
        description="The grouping that has controls. Default: the first in sectors, else division.",
    )
    non_negative: Names = Field(
        default=(), description="A variable that must not be predicted below zero."
    )
    identities: Names = Field(
        default=(),
        description='A sum that holds in every establishment, as "a = b + c"; repeatable.',
    )
    ratios: Ratios = Field(
        default={},
        description='A ratio to estimate, as "name=a / b", where b may be employment or units;'
        " repeatable.",
    )
    counts: Annotated[dict[str, str], BeforeValidator(_counts_by_name), TABLE_OR_LIST] = Field(
        default={},
        description='Establishments to count, as "exporters=exports > 0" or a yes/no column;'
        " repeatable.",
    )
    rules: Names = Field(
        default=(),
        description='What should hold in each answer, as "exports <= turnover"; repeatable.',
    )
    survey_estimator: Literal["ratio", "assisted"] = Field(
        default="ratio",
        description="What supplies a control that is not given. assisted is the more accurate, and"
        " does so under every calibration but none.",
    )
    exact_controls: bool = Field(
        default=False, description="The given controls come from a census, and have no error."
    )
    statuses: Annotated[CodesByKey, AfterValidator(_known_statuses)] = Field(
        default={},
        description="Your word for a status, as closed=Dissolved; repeatable. The statuses are"
        f" {', '.join(STATUSES)}.",
    )
    share_by: Annotated[dict[str, str], BeforeValidator(_keys_by_variable), TABLE_OR_LIST] = Field(
        default={},
        description="What shares out an enterprise's answer, as KEY or VARIABLE=KEY; repeatable."
        " Default: what the model expects of each establishment.",
    )
    override: Annotated[tuple[Override, ...], BeforeValidator(as_many)] = Field(
        default=(),
        description="Decisions on single subclasses, with the keys"
        f" {', '.join(Override.model_fields)}.",
    )
    publish: dict[str, Any] = Field(
        default_factory=dict, description="The settings of publish that were named, as one table."
    )

    @model_validator(mode="before")
    @classmethod
    def _completed(cls, given: Any) -> Any:
        """Fill in the preset's settings, over which a named setting wins.

        Those of publish may stand with the rest, and are gathered into their own table.
        """
        if not isinstance(given, dict):
            return given
        loose = {name: given[name] for name in PublishSettings.model_fields if name in given}
        given = {name: value for name, value in given.items() if name not in loose}
        if isinstance(table := given.get("publish", {}), Mapping) and (table or loose):
            checked = validated(PublishSettings, {**table, **loose}, "the settings of publish")
            given["publish"] = checked.model_dump(mode="json", exclude_unset=True)
        return PRESETS.get(str(given.get("preset")), {}) | given

    @property
    def traits(self) -> Traits:
        """What the chosen estimator does."""
        return ESTIMATORS[self.estimator]

    @property
    def is_assisted(self) -> bool:
        """Whether the assisted estimator supplies the controls that are not given."""
        return self.survey_estimator == "assisted" and self.calibration != "none"

    def for_counts(self) -> "Settings":
        """Return the settings for a count.

        A count has one method under either preset, and only a given control moves it.
        """
        calibration = "none" if self.calibration == "none" else "given"
        of_preset = {"prediction": "predictive", "calibration": calibration}
        of_preset["survey_estimator"] = "ratio"
        return self.model_copy(update=PRESETS["recommended"] | ONE_FIT | of_preset)

    def for_variable(self, variable: str) -> "Settings":
        """Return the settings as they apply to one variable."""
        return self.for_counts() if variable in self.counts else self

    def covariates_of(self, variable: str) -> tuple[str, ...]:
        """Return a variable's covariates: those for every variable, and then those named for it."""
        names = (*self.covariates.get(EVERY_VARIABLE, ()), *self.covariates.get(variable, ()))
        return tuple(dict.fromkeys(names))

    @field_validator("mse", "aggregate_error")
    @classmethod
    def _needs_separate_fits(cls, value: str, given: ValidationInfo) -> str:
        estimator = given.data.get("estimator")
        is_one_fit = estimator in ESTIMATORS and ESTIMATORS[estimator].across_activities
        if value in ("bootstrap", "independent") and is_one_fit:
            raise ValueError(
                f"It treats each activity's fit on its own, and the {estimator} estimator has one"
                " fit for all. Leave out one of the two settings"
            )
        return value


class EvaluateSettings(Settings):
    """These settings say how ``evaluate`` draws its samples, beside those of a run."""

    fraction: float = Field(
        default=0.2, gt=0, le=1, description="The share of small units drawn in each stratum."
    )
    draws: int = Field(default=200, ge=1, description="How many samples to draw.")
    non_response: float = Field(
        default=0, ge=0, lt=1, description="The chance that a large unit does not answer."
    )
    probability: str | None = Field(
        default=None,
        description="A column with each unit's chance of selection, for your own design.",
    )
    small_non_response: (
        Annotated[float, Field(ge=0, lt=1)] | Annotated[str, Field(pattern="[^-+0-9.eE ]")]
    ) = Field(
        default=0,
        union_mode="left_to_right",
        description="The chance that a selected small unit is silent, or a column of such chances.",
    )
    closures: float = Field(
        default=0,
        ge=0,
        lt=1,
        description="The share of small units that have closed, unknown to the directory.",
    )
    drawn_controls: Literal["survey", "weighted", "assisted", "exact"] | None = Field(
        default=None,
        description="Give each sample controls: the Eustat survey estimator, weighted sums,"
        " the assisted estimator or the truth.",
    )


Priority = Annotated[float, Field(ge=0, lt=LARGEST, allow_inf_nan=False)]


def _priorities_by_name(value: Any) -> Any:
    """Take the priorities as a table, or as a list whose entries are NAME=NUMBER."""
    if isinstance(value, Mapping):
        return value
    pairs = (str(entry).rpartition("=") for entry in as_many(value))
    return {name.strip(): number for name, _, number in pairs}


class PlanSettings(Settings):
    """These settings say what the sample should achieve, and whom it must hold or spare."""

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
    include: Ids = Field(default=(), description="An id to take with certainty; repeatable.")
    rest: Ids = Field(default=(), description="An id to leave out this time; repeatable.")
    priorities: Annotated[
        dict[str, Priority], BeforeValidator(_priorities_by_name), TABLE_OR_LIST
    ] = Field(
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


class TabulateSettings(ReadSettings):
    """These settings say what to tabulate, and how to read the groups."""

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
