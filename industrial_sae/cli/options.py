"""Flags are made from the settings' own definitions, so that the two cannot drift apart."""

import functools
import inspect
from collections.abc import Callable, Collection
from itertools import zip_longest
from pathlib import Path
from typing import Annotated, Any, Literal, get_args, get_origin

import typer
from pydantic.fields import FieldInfo
from typer.core import TyperCommand, TyperGroup

from industrial_sae.errors import Fault, InputError, listed
from industrial_sae.settings.base import (
    EVERY_TABLE,
    SOURCES,
    TABLES,
    ReadSettings,
    SettingsModel,
    lists_by_key,
    validated,
)
from industrial_sae.settings.yearly import Settings

Command = Callable[..., None]
SINGULAR = {
    "variables": "variable",
    "columns": "column",
    "covariates": "covariate",
    "log_covariates": "log_covariate",
    "identities": "identity",
    "ratios": "ratio",
    "counts": "count",
    "rules": "rule",
    "groupings": "grouping",
    "priorities": "priority",
    "size_classes": "size_class",
    "waivers": "waiver",
    "placeholders": "placeholder",
    "not_owners": "not_owner",
    "formats": "format",
}

METAVARS = {
    **{
        "identities": "TEXT",
        "ratios": "TEXT",
        "counts": "TEXT",
        "size_classes": "N",
        "formats": "px|json-stat",
    },
    **{"missing": "[WHERE=]VALUE", "statuses": "STATUS=WORD", "share_by": "[VARIABLE=]KEY"},
    **{"include": "ID", "rest": "ID", "priorities": "NAME=N"},
    **{"rules": "TEXT", "archive": "DIR", "key": "FILE", "groups": "FILE", "released": "DIR"},
}
PER_TABLE = ("decimal", "digits", "sheet", "encoding")

PANELS = ("Settings", "The method in detail", "Reading your files")
# Of a run, those that most people need, in this order.
MAIN = (
    *("size", "target_cv", "rotation", "include", "rest", "floor", "priorities"),
    *("fraction", "probability", "draws", "non_response", "small_non_response", "closures"),
    "drawn_controls",
    *("preset", "variables", "period", "archive", "title"),
    *("take_all_from", "calibrate_by", "classification", "covariates", "identities", "ratios"),
    *(
        "groupings",
        "second_classification",
        "counts",
        "rules",
        "statuses",
        "share_by",
        "non_negative",
        "survey_estimator",
        "exact_controls",
        "labels",
        "language",
    ),
)
SurveyFile = Annotated[
    Path | None, typer.Argument(metavar="SURVEY.toml", help="The inputs and settings.")
]
RunFolder = Annotated[
    Path | None,
    typer.Argument(
        metavar="RUN", help="A run's folder, or a period. Default: the archive's latest."
    ),
]
ArchiveFolder = Annotated[
    Path | None,
    typer.Option(metavar="DIR", help="The survey's archive. Default: that of survey.toml."),
]
Reason = Annotated[str | None, typer.Option(metavar="TEXT", help="Why, for the record.")]


class _BareSwitches:
    """A switch takes no value, so its help names no type."""

    def get_params(self, ctx: Any) -> Any:
        parameters = super().get_params(ctx)  # type: ignore[misc]
        for parameter in parameters:
            if getattr(parameter, "is_flag", False):
                parameter.metavar = ""
        return parameters


class PlainCommand(_BareSwitches, TyperCommand):
    """A command whose switches stand alone in its help."""


class PlainGroup(_BareSwitches, TyperGroup):
    """A group of commands whose switches stand alone in its help."""


def file_option(help: str) -> Any:
    """Return an option that takes a file's path and shows no default."""
    return typer.Option(help=help, metavar="FILE", show_default=False)


def out_option(metavar: str, what: str) -> Any:
    """Return the option that names a new folder, which an archive makes needless."""
    return typer.Option(metavar=metavar, help=f"A new folder for {what}; with an archive, a copy.")


def require_place(out: Path | None, archive: str | Path | None) -> None:
    """Refuse a command whose result would go nowhere, or where it must not."""
    from industrial_sae.archives.entries import require_outside
    from industrial_sae.support.writing import require_unused

    if not (out or archive):
        remedy = 'Give a new folder, or write archive = "archive" in survey.toml.'
        raise InputError(Fault("--out", "is missing", remedy))
    if out:
        require_unused(out)
        require_outside(out, archive)


DirectoryFile = Annotated[Path | None, file_option("Every establishment.")]
SampleFile = Annotated[Path | None, file_option("The surveyed values.")]
ControlsFile = Annotated[Path | None, file_option("Province totals to calibrate to.")]
RegisterFile = Annotated[
    Path | None, file_option("Covariates by id or enterprise, such as tax data.")
]
PreviousRun = Annotated[
    Path | None, typer.Option(metavar="RUN", help="Last period's run, to predict from.")
]
LabelsFile = Annotated[
    Path | None, file_option("Names and units for variables, sectors and areas.")
]
CorrespondenceFile = Annotated[
    Path | None, file_option("The pairs of old and new activity codes, at a change of NACE.")
]
SectorsFile = Annotated[Path | None, file_option("Each activity code's sectors.")]


def with_settings(
    model: type[SettingsModel], leave_out: Collection[str] = ("override", "publish")
) -> Callable[[Command], Command]:
    """Add a flag for each setting. The command gets those that were given, as ``flags``."""
    fields = {name: field for name, field in model.model_fields.items() if name not in leave_out}

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def wrapper(**arguments: Any) -> None:
            given = {name: arguments.pop(name) for name in fields}
            flags = {name: value for name, value in given.items() if value not in (None, [])}
            if "columns" in flags:
                flags["columns"] = dict(map(_pair, flags["columns"]))
            flags |= {
                name: dict(map(_for_table, flags[name])) for name in PER_TABLE if name in flags
            }
            command(**arguments, flags=flags)

        declared = [p for p in inspect.signature(command).parameters.values() if p.name != "flags"]
        is_long = issubclass(model, Settings)
        names = sorted(
            fields,
            key=lambda name: (
                PANELS.index(_panel(name, is_long)),
                [*MAIN, name].index(name) * is_long,
            ),
        )
        parameters = [*declared, *(_parameter(name, fields[name], is_long) for name in names)]
        wrapper.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        wrapper.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        return wrapper

    return decorate


def _panel(name: str, is_long: bool) -> str:
    """Return the heading under which the help lists a setting."""
    if name in ReadSettings.model_fields:
        return PANELS[2]
    return PANELS[is_long and name not in MAIN]


def _parameter(name: str, field: FieldInfo, is_long: bool) -> inspect.Parameter:
    """Return the command's parameter for one setting.

    Values stay text, so that flags and files get the same checks and messages.
    """
    flag, annotation = SINGULAR.get(name, name).replace("_", "-"), field.annotation
    kinds = [annotation, *get_args(annotation)]
    choices = [str(c) for kind in kinds if get_origin(kind) is Literal for c in get_args(kind)]
    kind: Any = str | None
    names, metavar = f"--{flag}", "|".join(choices) or METAVARS.get(name, "TEXT")
    if annotation is bool:
        kind, names = bool | None, f"--{flag}/--no-{flag}"
    elif get_origin(annotation) in (tuple, dict):
        kind = list[str] | None
        metavar = "[TABLE=]VALUE" if name in PER_TABLE else METAVARS.get(name, "NAME")
    elif int in kinds or float in kinds:
        metavar = "N"
    shown = field.default not in (None, (), {}) and not field.is_required()
    default = listed(field.default) if isinstance(field.default, tuple) else field.default
    option = typer.Option(
        names,
        help=f"{field.description}{f' Default: {default}.' if shown else ''}",
        metavar=metavar,
        show_default=False,
        rich_help_panel=_panel(name, is_long),
    )
    return inspect.Parameter(
        name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=Annotated[kind, option]
    )


def _pair(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not equals:
        raise InputError(Fault("--column", f"'{text}' has no '='", "Write it as id=NIF."))
    return name.strip(), value


def _for_table(text: str) -> tuple[str, str]:
    table, equals, value = text.partition("=")
    return (table, value) if equals and table in TABLES else (EVERY_TABLE, text)


def survey_arguments(
    survey: Path | None, flags: dict[str, Any], *files: Path | None
) -> tuple[dict[str, Any], Settings]:
    """Return the input files and the settings; flags win over the survey file.

    ``files`` are in the order of SOURCES.
    """
    from industrial_sae.inputs.toml_file import read_survey_file

    named, values = read_survey_file(survey) if survey else ({}, {})
    stored = validated(Settings, values, str(survey))
    flags = flags | {
        name: getattr(stored, name) | flags[name]
        for name in ("columns", *PER_TABLE)
        if name in flags and (name == "columns" or EVERY_TABLE not in flags[name])
    }
    # A flag adds to what the file says of codes, statuses and ignored columns.
    for name in {"missing", "statuses"} & set(flags):
        filed, given = getattr(stored, name), lists_by_key(flags[name])
        flags[name] = {key: [*filed.get(key, ()), *given.get(key, ())] for key in filed | given}
    if "ignore" in flags:
        flags["ignore"] = [*stored.ignore, *flags["ignore"]]
    sources = {role: path or named.get(role) for role, path in zip_longest(SOURCES, files)}
    return sources, validated(Settings, values | flags, "flags")
