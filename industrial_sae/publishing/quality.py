"""The quality report on the collection and the figures, as quality.csv and as a page."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from industrial_sae.display.html import filled_page
from industrial_sae.inputs.formulas.completing import as_given
from industrial_sae.inputs.formulas.parsing import EMPLOYMENT
from industrial_sae.inputs.survey.counts import comparisons
from industrial_sae.inputs.survey.directory import directory_rows
from industrial_sae.inputs.survey.status import IMPUTED_FOR, SHARED_FOR, read_design, unit_status
from industrial_sae.inputs.wording.labels import VARIABLE
from industrial_sae.publishing.figures.request import Protected, Request
from industrial_sae.publishing.formats.public_content import Edition
from industrial_sae.publishing.marks import CONFIDENTIAL, NOISY, NOT_REVISED, RAISED, has_mark
from industrial_sae.publishing.tables.table import Axes
from industrial_sae.reading.values.keys import match_name
from industrial_sae.runs.record import RunRecord, sign_of
from industrial_sae.runs.views import AREA_RANK
from industrial_sae.settings.publishing import PublishSettings
from industrial_sae.survey.design import Design
from industrial_sae.survey.names import ALL, ROUNDING

AREA = ["area_level", "area"]


def selected_units(run: RunRecord) -> pl.DataFrame:
    """List each selected unit's place and weight, and whether it is large, closed, or answered.

    A large establishment that the sample lacks was asked too, and did not answer.
    """
    directory, sample = run.inputs.directory, run.inputs.sample
    rows = directory_rows(directory, sample["id"])
    design, _ = read_design(directory, sample, rows, run.settings)
    has_value = sample.select(pl.any_horizontal(pl.col(run.variables).is_not_null())).to_series()
    has_value &= ~pl.Series(design.closed)
    answered = (
        has_value
        & sample.select(
            pl.any_horizontal(_is_given(sample, name) for name in run.variables)
        ).to_series()
    )
    if design.was_adjusted:
        alike = _with_donors_weights(sample, design, has_value)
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
        has_value=has_value,
    )
    absent = directory.filter(is_absent).select(
        place, "employment", weight=1.0, large=True, closed=False, answered=False, has_value=False
    )
    return pl.concat([listed, absent])


def _is_given(sample: pl.DataFrame, variable: str) -> pl.Expr:
    """Mark the values that come from an answer, and not from the office."""
    mark = IMPUTED_FOR + variable
    return pl.col(variable).is_not_null() & (~pl.col(mark) if mark in sample else True)


def _with_donors_weights(sample: pl.DataFrame, design: Design, answered: pl.Series) -> pl.DataFrame:
    """Give each silent small unit of the sample the mean weight of the answers most like it.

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
    """Repeat each row three times: for the region, its province and its district."""
    areas = {"region": pl.lit(ALL), "province": pl.col("province"), "district": pl.col("district")}
    return pl.concat(
        units.with_columns(area_level=pl.lit(level), area=area) for level, area in areas.items()
    )


def collection_rates(run: RunRecord, selected: pl.DataFrame, least: int) -> Iterator[pl.DataFrame]:
    """Yield tables of the response, over-coverage, imputation and edit rates by area.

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
            [variable for variable in compared[name].weights if variable in run.variables]
            if name in compared
            else [name]
        )
        units = selected.head(len(sample)).with_columns(
            has_item=given.select(
                pl.all_horizontal(_is_given(given, source) for source in sources)
            ).to_series(),
            edited=pl.col("id").is_in(_corrected(run, sources)),
            shared=sample[SHARED_FOR + name].is_not_null()
            if SHARED_FOR + name in sample
            else pl.lit(None, pl.Boolean),
        )
        units = units.with_columns(imputed=~pl.col("has_item")).filter("has_value")
        yield (
            in_each_area(units)
            .group_by(AREA)
            .agg(
                variable=pl.lit(name),
                item_response_rate=rate("has_item", pl.col("answered"), plain),
                weighted_item_response_rate=rate("has_item", pl.col("answered"), weight),
                imputation_rate=rate("imputed", pl.col("has_value"), plain),
                sharing_rate=rate(
                    "shared", pl.col("has_item") & pl.col("shared").is_not_null(), plain
                ),
                edit_rate=rate("edited", pl.col("has_item"), plain),
            )
        )


def _corrected(run: RunRecord, variables: list[str]) -> list[str]:
    """List the units whose first answer a recompute has changed. A late answer is no edit."""
    first: dict[tuple[str, str], float] = {}
    last: dict[tuple[str, str], float] = {}
    for edit in (edit for step in run.provenance["history"] for edit in step.get("edits", ())):
        if edit["column"] in variables and edit["before"] is not None:
            first.setdefault((edit["id"], edit["column"]), edit["before"])
            last[edit["id"], edit["column"]] = edit["after"]
    return [unit for (unit, column), value in first.items() if last[unit, column] != value]


STEPS = np.array([0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1])  # to which a share may be rounded
OF_REGION = {"area_level": pl.lit("region"), "area": pl.lit(ALL)}


def area_totals(table: pl.DataFrame, axes: Axes) -> pl.DataFrame:
    """Return the area totals that are shown and up to date; of a table on request, the region's."""
    rows = table.filter(
        *(pl.col(name) == ALL for name in (axes.across if axes.is_yearbook else axes.names))
    )
    rows = rows.filter(pl.col("total").is_not_null(), pl.col("flag").ne_missing(NOT_REVISED))
    return rows.with_columns(**{} if axes.is_yearbook else OF_REGION).select(
        "variable", *AREA, "total"
    )


def observed_shares(now: Protected, request: Request) -> Iterator[pl.DataFrame]:
    """Yield, for each variable, what each area's answers add up to, over its published total.

    That sum is a figure of its own. It is left out where one enterprise dominates it, or would
    dominate what follows by subtraction, and else it is rounded by twice p% of the largest answer.
    Where the total has been moved, only the region's is given, and coarsely.
    """
    run, settings = now.run, request.settings
    sample, totals = run.inputs.sample, area_totals(now.rows, now.table.axes)
    owner = now.enterprises.owner[directory_rows(run.inputs.directory, sample["id"])]
    status, is_moved = unit_status(sample, run.settings), bool(request.key or now.blur)
    places = sample.select(pl.col("province", "district").cast(pl.String), owner=owner)
    for at, (name, values) in enumerate(zip(run.variables, status.values, strict=True)):
        part = np.zeros(len(values))
        if (assigned := status.assigned[at]) and (shares := assigned.shares):
            part[shares.unit] = shares.part
        answers = places.with_columns(status.sources(at), value=values, part=part)
        answers = answers.filter(pl.col("source") != "imputed", ~status.closed)
        # An enterprise's answer is observed only in an area that holds it whole.
        is_whole = pl.sum("part").over(*AREA, "owner") > 1 - ROUNDING
        rows = (
            in_each_area(answers)
            .filter((pl.col("source") == "answered") | is_whole)
            .group_by(*AREA, "owner")
            .agg(pl.sum("value"), size=pl.col("value").abs().sum())
            .group_by(AREA)
            .agg(observed=pl.sum("value"), largest=pl.max("size"))
            .join(totals.filter(pl.col("total") != 0, variable=name), on=AREA)
            .join(_safe_areas(answers, totals.filter(variable=name), settings), on=AREA, how="semi")
            .filter((pl.col("area_level") == "region") | (not is_moved))
        )
        observed, largest, total = rows["observed", "largest", "total"].to_numpy().T
        doubt = (
            np.maximum(largest, 1)
            if name in run.settings.counts
            else largest * settings.p_percent / 100
        )
        least = np.maximum(2 * doubt / np.abs(total), STEPS[-2] * is_moved)
        step = np.append(STEPS, np.nan)[np.searchsorted(STEPS, least)]
        share = np.round(observed / total / step) * step
        # With gains and losses, the answers may add up to more than the total, or to another sign.
        is_share = (share >= 0) & (share <= 1 + (sign_of(run, name) != 0))
        share = np.where(is_share, np.minimum(share, 1), np.nan)
        yield rows.select(
            "variable", *AREA, observed_share=share, predicted_share=1 - share, rounded_to=step
        )


def _safe_areas(
    answers: pl.DataFrame, shown: pl.DataFrame, settings: PublishSettings
) -> pl.DataFrame:
    """List the areas whose answers' sum may be given, from the region down.

    A level's sums are left out as a whole within a wider area if its other answers, which would
    follow by subtraction, are dominated.
    """

    def undominated(rows: pl.DataFrame, by: str) -> pl.Series:
        firms = rows.group_by(by, "owner").agg(size=pl.col("value").abs().sum())
        size = pl.col("size")
        is_safe = (100 * (size.sum() - size.top_k(2).sum()) >= settings.p_percent * size.max()) & (
            pl.len() >= settings.min_enterprises
        )
        return firms.group_by(by).agg(is_safe=is_safe).filter("is_safe")[by]

    answers, wider, safe = answers.with_columns(region=pl.lit(ALL)), None, []
    for level in ("region", "province", "district"):
        given = undominated(answers, level)
        given = given.filter(given.is_in(shown.filter(area_level=level)["area"].implode()))
        is_given = pl.col(level).is_in(given.implode())
        if wider:
            rest = answers.filter(~is_given)
            is_clear = ~pl.col(wider).is_in(rest[wider].implode()) | pl.col(wider).is_in(
                undominated(rest, wider).implode()
            )
            is_given &= is_clear
        answers, wider = answers.filter(is_given), level
        safe.append(answers.select(area_level=pl.lit(level), area=level).unique())
    return pl.concat(safe)


def table_shares(table: pl.DataFrame, axes: Axes) -> pl.DataFrame:
    """Return each variable's spread of the CVs that are shown, and its shares of cells by mark."""
    cv = pl.col("robust_cv")
    marked = {"hidden": CONFIDENTIAL} | {name: name for name in (NOISY, "caution", "unreliable")}
    is_district = pl.all_horizontal(
        pl.col("depth") == "district", *(pl.col(name) == ALL for name in axes.across)
    )
    return (
        table.filter(pl.col("variable") != EMPLOYMENT)
        .group_by("variable")
        .agg(
            **OF_REGION,
            median_district_cv=cv.filter(is_district & axes.is_yearbook).median(),
            lower_quartile_cv=cv.quantile(0.25, "linear"),
            median_cv=cv.median(),
            upper_quartile_cv=cv.quantile(0.75, "linear"),
            **{f"{name}_share": has_mark(mark).mean() for name, mark in marked.items()},
            # Every figure is revised. These two stay for the programs that read them.
            not_revised_share=0.0,
            districts_not_revised_share=0.0 if axes.is_yearbook else None,
            error_raised_share=pl.col(RAISED).fill_null(False).mean(),
            break_share=pl.when(pl.col("verdict").count() > 0).then(
                pl.col("series_break").is_not_null().mean()
            ),
        )
    )


def revisions(now: Protected, request: Request) -> Iterator[pl.DataFrame]:
    """Compare each total with the period's first release that had it, as both were published."""
    axes, run = now.table.axes, now.run
    earlier = [
        release
        for release in request.released
        if release.is_revised_by(run) and release.origin.run != run.provenance["id"]
    ]
    if not earlier:
        return
    first = min(
        earlier, key=lambda release: (len(release.origin.after), not release.axes.is_yearbook)
    )
    names = {
        match_name(name, first.table["variable"].unique().to_list()): name
        for name in now.rows["variable"].unique()
    }
    then = area_totals(first.table, first.axes).with_columns(
        pl.col("variable").replace_strict(
            {old: new for old, new in names.items() if old}, default=None
        )
    )
    rows = area_totals(now.rows, axes).join(then, on=["variable", *AREA], suffix="_then")
    rows = rows.filter(pl.col("variable") != EMPLOYMENT, pl.col("total_then") != 0)
    change, size = pl.col("total") - pl.col("total_then"), pl.col("total_then").abs()
    yield rows.select("variable", *AREA, revision=change / size)
    yield (
        rows.filter(area_level="district")
        .group_by("variable")
        .agg(**OF_REGION, mean_absolute_revision=change.abs().sum() / pl.col("total").abs().sum())
    )


PLACES = 4  # decimals of a fraction
# The page's tables by variable, and their columns.
BY_VARIABLE = {
    "items": (
        "item_response_rate",
        "weighted_item_response_rate",
        "imputation_rate",
        "sharing_rate",
        "edit_rate",
    ),
    "shares": ("observed_share", "predicted_share"),
    "errors": (
        "median_district_cv",
        "lower_quartile_cv",
        "median_cv",
        "upper_quartile_cv",
        "caution_share",
        "unreliable_share",
    ),
    "protection": ("hidden_share", "noisy_share", "error_raised_share"),
    "revisions": (
        "revision",
        "mean_absolute_revision",
        "districts_not_revised_share",
        "not_revised_share",
    ),
    "breaks": ("break_share",),
}
OF_RARE_MARKS = (
    "noisy_share",
    "error_raised_share",
    "districts_not_revised_share",
    "not_revised_share",
)
OF_UNITS = ("unit_response_rate", "weighted_unit_response_rate", "over_coverage_rate")


def quality_table(
    edition: Edition, now: Protected, request: Request, selected: pl.DataFrame
) -> pl.DataFrame:
    """Return a row for each indicator, variable and area, but for any that would tell too much."""
    tables = [
        *collection_rates(now.run, selected, request.settings.min_enterprises),
        *observed_shares(now, request),
        table_shares(edition.tables[-1], edition.axes),
        *revisions(now, request),
    ]
    keys, step = ["variable", *AREA, "rounded_to"], pl.lit(10.0**-PLACES)
    rows = pl.concat(
        (table if "rounded_to" in table else table.with_columns(rounded_to=step))
        .unpivot(index=keys, variable_name="indicator")
        .cast({"value": pl.Float64})
        for table in tables
    )
    rows = rows.filter(
        pl.col("value").is_finite(), (pl.col("area") == ALL) | edition.axes.is_yearbook
    )
    indicators = [*OF_UNITS, *(name for names in BY_VARIABLE.values() for name in names)]
    return rows.sort(
        pl.col("indicator").cast(pl.Enum(indicators)),
        pl.col("variable").cast(pl.Enum(list(dict.fromkeys([ALL, *edition.variables])))),
        pl.col("area_level").replace_strict(AREA_RANK),
        "area",
    ).select(
        "indicator",
        "variable",
        "area",
        pl.col("value").round(PLACES) + 0.0,
        "area_level",
        "rounded_to",
    )


class Block(NamedTuple):
    """A block is one of the quality page's tables."""

    indicators: list[str]
    rows: list[tuple[str, list[float | None]]]  # a label, and a value for each indicator


def write_quality_page(edition: Edition, quality: pl.DataFrame, path: Path) -> None:
    """Write the quality report as a page, with only what quality.csv and the method note hold."""
    names, of_region = edition.names, quality.filter(area_level="region")
    variables = {(name,): names.label(VARIABLE, name) for name in edition.variables}
    blocks = {
        key: _block(of_region, indicators, variables, ["variable"])
        for key, indicators in BY_VARIABLE.items()
    }
    areas = (
        quality.filter(pl.col("area_level") != "district").select(AREA).unique(maintain_order=True)
    )
    blocks["units"] = _block(
        quality, OF_UNITS, {row: names.label(*row) for row in areas.rows()}, AREA
    )
    values: dict[str, Any] = {"edition": edition, "say": edition.say, "blocks": blocks}
    path.write_bytes(filled_page("industrial_sae.publishing", "quality.html", **values))


def _block(
    quality: pl.DataFrame, indicators: tuple[str, ...], labels: dict[Any, str], by: list[str]
) -> Block:
    """Lay out one table, without the rows and columns that are empty or tell of an unused mark."""
    rows = quality.filter(pl.col("indicator").is_in(indicators))
    is_unused = pl.col("indicator").is_in(OF_RARE_MARKS) & (
        pl.col("value").max().over("indicator") == 0
    )
    value = {
        row[:-1]: row[-1]
        for row in rows.filter(~is_unused).select("indicator", *by, "value").rows()
    }
    used = [name for name in indicators if any(key[0] == name for key in value)]
    lines = [(label, [value.get((name, *key)) for name in used]) for key, label in labels.items()]
    return Block(used, [line for line in lines if any(figure is not None for figure in line[1])])
