"""How the collection went, by the definitions of the European Statistical System."""

from collections.abc import Iterator

import polars as pl

from industrial_sae.estimation.data.design import Design
from industrial_sae.estimation.data.names import ALL
from industrial_sae.inputs.formulas.completing import as_given
from industrial_sae.inputs.survey.counts import comparisons
from industrial_sae.inputs.survey.design import read_design
from industrial_sae.inputs.survey.directory import directory_rows
from industrial_sae.runs.record import RunRecord

AREA = ["area_level", "area"]


def selected_units(run: RunRecord) -> pl.DataFrame:
    """Each one's place and design weight, and whether it is large, had closed, or answered.

    A large establishment that the sample lacks was asked too, and did not answer.
    """
    directory, sample = run.inputs.directory, run.inputs.sample
    rows = directory_rows(directory, sample["id"])
    design, _ = read_design(directory, sample, rows, run.settings)
    answered = sample.select(pl.any_horizontal(pl.col(run.variables).is_not_null())).to_series()
    answered &= ~pl.Series(design.closed)
    if design.was_adjusted:
        alike = _with_donors_weights(sample, design, answered)
        design, _ = read_design(directory, alike, rows, run.settings)
    is_absent = (directory["employment"] >= run.settings.take_all_from).scatter(rows, False)
    place = pl.col("id", "province", "district").cast(pl.String)
    listed = sample.select(
        place,
        "employment",
        weight=design.weight,
        large=design.large,
        closed=design.closed,
        answered=answered,
    )
    absent = directory.filter(is_absent).select(
        place, "employment", weight=1.0, large=True, closed=False, answered=False
    )
    return pl.concat([listed, absent])


def _with_donors_weights(sample: pl.DataFrame, design: Design, answered: pl.Series) -> pl.DataFrame:
    """The sample, with each silent small unit given the mean weight of the answers most like it.

    Beside weights that allow for non-response, a silent unit's own is blank or on another scale.
    Once it has a like one, the design takes the adjustment out again.
    """
    small = ~pl.Series(design.large)
    units = sample.select(
        "weight", "province", "nace", division=pl.col("nace").cast(pl.String).str.head(2)
    ).with_columns(band=design.band, stratum=design.stratum, is_donor=answered & small)
    donors = pl.when("is_donor").then("weight")
    traits = ["stratum", "band", "division", "province", "nace"]
    like = [donors.mean().over(traits[:count]) for count in range(len(traits), 0, -1)]
    is_silent = small & ~answered & ~pl.Series(design.closed)
    weight = pl.when(is_silent).then(pl.coalesce(*like, donors.mean())).otherwise("weight")
    return sample.with_columns(units.select(weight=weight))


def in_each_area(units: pl.DataFrame) -> pl.DataFrame:
    """Each row three times: for the region, its province and its district."""
    areas = {"region": pl.lit(ALL), "province": pl.col("province"), "district": pl.col("district")}
    return pl.concat(
        units.with_columns(area_level=pl.lit(level), area=area) for level, area in areas.items()
    )


def collection_rates(run: RunRecord, selected: pl.DataFrame, least: int) -> Iterator[pl.DataFrame]:
    """Tables of rates by area.

    A rate among fewer than ``least`` units would tell of single ones.
    """

    def rate(marked: str, among: pl.Expr, weight: pl.Expr) -> pl.Expr:
        share = (weight * (among & pl.col(marked))).sum() / (weight * among).sum()
        return pl.when(among.sum() >= least).then(share)

    plain, weight, is_open = pl.lit(1.0), pl.col("weight"), ~pl.col("closed")
    anyone = is_open | pl.col("closed")
    yield (
        in_each_area(selected)
        .group_by(AREA)
        .agg(
            variable=pl.lit(ALL),
            unit_response_rate=rate("answered", is_open, plain),
            weighted_unit_response_rate=rate("answered", is_open, weight),
            over_coverage_rate=rate("closed", anyone, weight),
        )
    )
    sample, given = run.inputs.sample, as_given(run.inputs.sample, run.inputs.notes)[0]
    compared = comparisons(run.settings, run.variables)
    for name in run.variables:
        sources = (
            [each for each in compared[name].weights if each in run.variables]
            if name in compared
            else [name]
        )
        units = selected.head(len(sample)).with_columns(
            has_item=given.select(pl.all_horizontal(pl.col(sources).is_not_null())).to_series(),
            edited=pl.col("id").is_in(_corrected(run, sources)),
        )
        units = units.with_columns(imputed=~pl.col("has_item")).filter("answered")
        yield (
            in_each_area(units)
            .group_by(AREA)
            .agg(
                variable=pl.lit(name),
                item_response_rate=rate("has_item", pl.col("answered"), plain),
                weighted_item_response_rate=rate("has_item", pl.col("answered"), weight),
                imputation_rate=rate("imputed", pl.col("answered"), plain),
                edit_rate=rate("edited", pl.col("has_item"), plain),
            )
        )


def _corrected(run: RunRecord, variables: list[str]) -> list[str]:
    """The units whose first answer a recompute has changed. A late answer is no edit."""
    first: dict[tuple[str, str], float] = {}
    last: dict[tuple[str, str], float] = {}
    for edit in (edit for step in run.provenance["history"] for edit in step.get("edits", ())):
        if edit["column"] in variables and edit["before"] is not None:
            first.setdefault((edit["id"], edit["column"]), edit["before"])
            last[edit["id"], edit["column"]] = edit["after"]
    return [unit for (unit, column), value in first.items() if last[unit, column] != value]
