"""quality.csv, and the page that puts it in words."""

from pathlib import Path
from typing import Any, NamedTuple

import polars as pl

from industrial_sae.display.html import filled_page
from industrial_sae.estimation.data.names import ALL
from industrial_sae.inputs.wording.labels import VARIABLE
from industrial_sae.publishing.figures.request import Protected, Request
from industrial_sae.publishing.formats.public_content import Edition
from industrial_sae.publishing.quality.collection import AREA, collection_rates
from industrial_sae.publishing.quality.figures import observed_shares, revisions, table_shares
from industrial_sae.runs.views import AREA_RANK

PLACES = 4  # decimals of a fraction
# The page's tables by variable, and their columns.
BY_VARIABLE = {
    "items": ("item_response_rate", "weighted_item_response_rate", "imputation_rate", "edit_rate"),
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
    """A row for each indicator, variable and area. One that would tell too much is left out."""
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
    """One of the page's tables."""

    indicators: list[str]
    rows: list[tuple[str, list[float | None]]]  # a label, and a value for each indicator


def write_quality_page(edition: Edition, quality: pl.DataFrame, path: Path) -> None:
    """It shows only what quality.csv and the method note hold."""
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
    """Without the rows and columns that have nothing, or only say that a mark is not used."""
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
    return Block(used, [line for line in lines if any(each is not None for each in line[1])])
