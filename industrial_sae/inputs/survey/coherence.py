"""Check that the settings and tables, which are each sound, make sense together."""

from collections.abc import Iterator

import numpy as np
import polars as pl

from industrial_sae.errors import Fault, InputError, suggest, suggest_code
from industrial_sae.inputs.formulas.parsing import ratio_parts, rules_of
from industrial_sae.inputs.formulas.parts import shares_among
from industrial_sae.inputs.survey.directory import directory_rows
from industrial_sae.inputs.survey.head_offices import note_head_office_answers
from industrial_sae.inputs.survey.status import ENTERPRISE, model_employment, variables_of
from industrial_sae.reading.reader import Reader
from industrial_sae.reading.values.codes import find_code
from industrial_sae.reading.values.keys import id_candidates, match_name, quick_keys
from industrial_sae.reading.values.numbers import unit_of
from industrial_sae.reading.values.spelling import MISSING, NO, fold
from industrial_sae.settings.yearly import EVERY_VARIABLE, Override, Settings
from industrial_sae.support.types import Floats
from industrial_sae.survey.design import WEIGHTS_OFF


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


COMMON = 0.02  # the chance that two values are equal, up to which equal ones are no accident
FEWEST = 3


class Plants:
    """Plants are the establishments that share an enterprise with another."""

    def __init__(self, enterprise: pl.Series, employment: Floats) -> None:
        self._x = pl.Series(employment)
        keys = quick_keys(enterprise)
        self._is_plant = keys.hash().is_duplicated() & keys.is_not_null()
        rows = pl.DataFrame({"owner": enterprise, "key": keys, "x": self._x}).with_row_index("row")
        # Each enterprise goes by one of its spellings.
        self._rows = rows.filter(self._is_plant).with_columns(pl.min("owner").over("key"))

    def holding_totals(self, values: pl.Series, on_one: bool = True) -> pl.DataFrame:
        """Return each ``row`` whose enterprise's total is on all its plants, with its ``share``.

        With ``on_one``, a total that stands on one of them alone counts too. Either must be as
        large as the whole enterprise's employment suggests, as an even split would look the same.
        """
        value = pl.col("value").filter(pl.col("value") != 0)
        rows = self._rows.with_columns(value=values.gather(self._rows["row"]))
        firms = rows.group_by("owner").agg(
            total=value.first(),
            plants=pl.len(),
            filled=value.len(),
            kinds=value.n_unique(),
            staff=pl.sum("x"),
            own_staff=pl.col("x").filter(pl.col("value") != 0).mean(),
        )
        firms = firms.filter(pl.col("filled") > 0)
        patterns = [firms.filter(pl.col("filled") == pl.col("plants"), kinds=1)]
        if on_one and len(alone := firms.filter(filled=1)) >= max(FEWEST, len(firms) / 2):
            patterns.append(alone)
        repeated = [
            pattern for pattern in patterns if len(pattern) and self._are_totals(pattern, values)
        ]
        return (
            rows.join(pl.concat([firms.clear(), *repeated]), on="owner")
            .select("row", "owner", share=pl.col("total") * pl.col("x") / pl.col("staff"))
            .sort("owner", "row")
        )

    def with_one_employment(self) -> list[str]:
        """Return the enterprises whose plants all have one employment, unless by chance."""
        firms = self._rows.group_by("owner").agg(is_even=pl.col("x").n_unique() == 1)
        even = firms.filter("is_even")["owner"].sort().to_list()
        shares = self._rows["x"].unique_counts().to_numpy() / max(len(self._rows), 1)
        by_chance = float(shares @ shares)
        is_usual = len(even) > len(firms) * (1 + by_chance) / 2
        return even if is_usual and by_chance ** len(even) < COMMON**2 else []

    def _are_totals(self, firms: pl.DataFrame, values: pl.Series) -> bool:
        is_single = ~self._is_plant
        single = values.filter(is_single)
        filled = single.filter(single != 0)
        if len(filled) < FEWEST:
            return False
        counts = filled.unique_counts().to_numpy().astype(float)
        by_chance = (counts * (counts - 1)).sum() / len(filled) ** 2
        if (firms["filled"] == 1).all():  # a blank or a zero is no sign where many have one
            by_chance = (1 - len(filled) / len(single)) ** 2 / 2
        rate = (single.abs() / self._x.filter(is_single)).filter(single != 0).median()
        as_whole, as_own = (
            abs(np.median(np.log((firms["total"].abs() / firms[staff] / rate).to_numpy())))
            for staff in ("staff", "own_staff")
        )
        return bool(by_chance < COMMON and as_whole < as_own)


OTHER_UNIT, OTHER_UNIT_SIGNED = 30, 300  # gains and losses may nearly cancel in a control


def check_misplaced(reader: Reader, directory: pl.DataFrame, sample: pl.DataFrame) -> None:
    """Report the directory's columns that are read only from the sample, such as the weight."""
    for name in ("weight", "atypical"):
        if reader.header(name) and name not in sample:
            reader.note("column_skipped.misplaced", name)
    if reader.header("closed"):
        labels = reader.distinct("closed", required=False)
        marked = labels.where([fold(text) not in (*NO, *MISSING) for text in labels.names])
        known = sample.filter("closed" in sample and pl.col("closed"))["id"]
        reader.fault(
            "closed",
            pl.Series(marked) & ~directory["id"].is_in(known.implode()),
            "is not read, so a closed unit would be predicted,",
            "Give them the status closed, or list them in the sample as closed. Else rename it.",
        )


def weights_amiss(weights: float, population: float) -> dict | None:
    """Return the facts for a warning, if the weights' sum is far from the units they stand for."""
    if population / WEIGHTS_OFF <= weights <= population * WEIGHTS_OFF:
        return None
    return {"weights": weights, "population": population}


def small_weights_amiss(
    directory: pl.DataFrame, sample: pl.DataFrame, settings: Settings
) -> dict | None:
    """Return the facts of ``weights_amiss`` for the small units above the sample's cut-off."""
    small = pl.col("employment") < settings.take_all_from
    if (
        "weight" not in sample
        or (weights := sample.filter(small)["weight"].drop_nulls()).is_empty()
    ):
        return None
    # Under a cut-off, the weights stand only for the units from the smallest selected one up.
    covered = small & (pl.col("employment") >= sample["employment"].min())
    return weights_amiss(float(weights.sum()), directory.select(covered.sum()).item())


def check_control_units(
    reader: Reader,
    controls: pl.DataFrame,
    sample: pl.DataFrame,
    sector: pl.Series,
    sizes: pl.DataFrame,
) -> None:
    """Warn of controls that seem to be in another unit of measure than the answers.

    ``sector`` is each sampled unit's; ``sizes`` has each sector's employment in each province.
    """
    for name in variables_of(sample):
        units = pl.DataFrame({"sector": sector, "y": sample[name], "x": sample["employment"]})
        rates = (
            units.drop_nulls()
            .group_by("sector")
            .agg((pl.col("y").abs().sum() / pl.col("x").clip(1).sum()).alias("per head"))
        )
        of_variable = controls.filter(variable=name).join(sizes, on=["sector", "province"])
        given, expected = (
            of_variable.join(rates, on="sector")
            .select(pl.col("total").abs().sum(), (pl.col("per head") * pl.col("employment")).sum())
            .row(0)
        )
        is_signed = (sample[name] < 0).any() and (sample[name] > 0).any()
        least = 1 / (OTHER_UNIT_SIGNED if is_signed else OTHER_UNIT)
        if given and expected and not least < given / expected < OTHER_UNIT:
            reader.findings.notes.add(
                "control_unit", place=reader.table.name, variable=name, times=given / expected
            )


def check_repeated_answers(
    reader: Reader, directory: pl.DataFrame, sample: pl.DataFrame, settings: Settings
) -> None:
    """Warn where an enterprise's answer or staff stands on each plant, and so counts too often."""
    if "enterprise" not in directory:
        return
    owners = directory["enterprise"].gather(directory_rows(directory, sample["id"]))
    plants = Plants(owners, model_employment(sample["employment"].to_numpy(), settings))
    if even := plants.with_one_employment():
        reader.findings.notes.add("employment_repeated", count=len(even), owners=even)
    if ENTERPRISE in sample:  # whose answers are shared out already
        blank = (pl.when(pl.col(ENTERPRISE).is_null()).then(name) for name in variables_of(sample))
        sample = sample.with_columns(blank)
    note_head_office_answers(reader.findings.notes, directory, sample, owners, settings)
    for name in variables_of(sample):
        rows = plants.holding_totals(sample[name], on_one=False)
        units = sample.select("id", subclass="nace", area="district", value=name)[rows["row"]]
        units = units.with_columns(variable=pl.lit(name), owner=rows["owner"])
        reader.findings.notes.add_each("answer_repeated", units)


def check_currencies(sample: Reader, controls: Reader) -> None:
    """Refuse controls in another currency than the sample, where both tables name theirs."""
    units = [reader.understood.get("unit") for reader in (sample, controls)]
    if units[0] and units[1] and unit_of(units[0]).name != unit_of(units[1]).name:
        problem = f"is in {units[1]}, and {sample.table.name} in {units[0]}"
        controls.refuse(problem, "Convert one of them.")
