"""Check the settings that name things in the data: variables, subclasses and ids."""

from collections.abc import Iterator

import polars as pl

from industrial_sae.errors import Fault, InputError, suggest, suggest_code
from industrial_sae.inputs.formulas.parsing import ratio_parts, rules_of
from industrial_sae.inputs.formulas.parts import shares_among
from industrial_sae.inputs.survey.status import variables_of
from industrial_sae.reading.values.codes import find_code
from industrial_sae.reading.values.keys import id_candidates, match_name
from industrial_sae.settings.yearly import EVERY_VARIABLE, Override, Settings


def settled(
    settings: Settings, directory: pl.DataFrame, sample: pl.DataFrame, subclasses: list[str]
) -> Settings:
    """Return the settings with each name in the data's own spelling, where it has one."""
    variables = variables_of(sample)
    covariates: dict[str, tuple[str, ...]] = {}
    for key, names in settings.covariates.items():
        spelling = match_name(key, variables) or key
        covariates[spelling] = (*covariates.get(spelling, ()), *names)
    update = {
        "covariates": covariates,
        "non_negative": tuple(match_name(n, variables) or n for n in settings.non_negative),
        "override": tuple(
            settled_override(override, directory, variables, subclasses)
            for override in settings.override
        ),
    }
    return settings.model_copy(update=update | {"rules": _with_nested_counts(settings, sample)})


def _with_nested_counts(settings: Settings, sample: pl.DataFrame) -> tuple[str, ...]:
    """Return the rules, with one for each share of a count in another, to keep it within 100%."""
    try:
        parts = ratio_parts(settings.ratios, variables_of(sample))
    except InputError:  # choice_faults tells of it
        return settings.rules
    pairs = (parts[name] for name in shares_among(parts, settings, sample))
    nested = [f"{top} <= {bottom}" for top, bottom in pairs if bottom in settings.counts]
    return tuple(dict.fromkeys([*settings.rules, *nested]))


def settled_override(
    override: Override, directory: pl.DataFrame, variables: list[str], subclasses: list[str]
) -> Override:
    """Return an override with its codes, ids and variable spelt as in the data."""
    atypical = override.atypical
    if atypical and len(subclass_of(directory, list(atypical))) < len(atypical):
        candidates = id_candidates(pl.Series(atypical), directory["id"]).to_list()
        atypical = tuple(
            spellings[0] if len(spellings) == 1 else unit
            for unit, spellings in zip(atypical, candidates, strict=True)
        )
    update = {
        "subclass": find_code(override.subclass, subclasses) or override.subclass,
        "variable": match_name(override.variable or "", variables) or override.variable,
        "atypical": atypical,
    }
    return override.model_copy(update=update)


def choice_faults(
    settings: Settings, directory: pl.DataFrame, sample: pl.DataFrame, subclasses: list[str]
) -> list[Fault]:
    """Return a fault for each setting that names a variable, subclass or unit that is not there."""
    variables = variables_of(sample)
    faults = [
        Fault(setting, f"'{name}' is not a variable of the run", suggest(name, variables))
        for setting in ("non_negative", "covariates")
        for name in getattr(settings, setting)
        if name not in variables and (setting, name) != ("covariates", EVERY_VARIABLE)
    ]
    try:
        ratio_parts(settings.ratios, variables)
        rules_of(settings.rules, variables, settings.ratios)
    except InputError as error:
        faults += error.faults
    named = [unit for override in settings.override for unit in override.atypical]
    belongs = subclass_of(directory, named) if named else {}
    for override in settings.override:
        faults += _override_faults(override, belongs, variables, subclasses)
    return faults


def subclass_of(directory: pl.DataFrame, ids: list[str]) -> dict[str, str]:
    """Return the subclass of each of these ids that the directory has."""
    return dict(directory.filter(pl.col("id").is_in(ids)).select("id", "nace").rows())


def _override_faults(
    override: Override, belongs: dict[str, str], variables: list[str], subclasses: list[str]
) -> Iterator[Fault]:
    code, source = override.subclass, f"override for {override.subclass}"
    if code not in subclasses:
        yield Fault(
            source,
            "the directory has no such subclass",
            suggest_code("".join(filter(str.isdigit, code)), subclasses),
        )
        return
    if override.variable not in (None, *variables):
        problem = f"'{override.variable}' is not a variable of the run"
        yield Fault(source, problem, suggest(str(override.variable), variables))
    if override.fit_digits not in (None, 0, *range(2, len(code) + 1)):
        remedy = f"Use 2 to {len(code)}, or 0 for all activities."
        yield Fault(source, f"fit_digits cannot be {override.fit_digits}", remedy)
    strangers = [
        f"{unit} belongs to subclass {belongs[unit]}"
        if unit in belongs
        else f"{unit} is not in the directory"
        for unit in override.atypical
        if belongs.get(unit) != code
    ]
    if strangers:
        problem = "an atypical id is not a unit of this subclass"
        yield Fault(source, problem, "Name each unit under its own subclass.", records=strangers)
