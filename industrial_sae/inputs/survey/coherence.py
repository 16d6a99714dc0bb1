"""Check that tables which are each sound make sense together."""

import numpy as np
import polars as pl

from industrial_sae.inputs.survey.directory import directory_rows
from industrial_sae.inputs.survey.status import model_employment, variables_of
from industrial_sae.reading.reader import Reader
from industrial_sae.reading.values.keys import quick_keys
from industrial_sae.reading.values.numbers import unit_of
from industrial_sae.reading.values.spelling import MISSING, NO, fold
from industrial_sae.settings.yearly import Settings
from industrial_sae.support.types import Floats
from industrial_sae.survey.design import WEIGHTS_OFF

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
            "Remove those rows, or list them in the sample as closed. Else rename the column.",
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
