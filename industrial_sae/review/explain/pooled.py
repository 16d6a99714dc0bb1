"""The pooled model of a stored run, read back from its factors. Needs no estimator."""

import polars as pl

from industrial_sae.display.text import Page, figure
from industrial_sae.inputs.status import model_employment, size_classes, size_tops
from industrial_sae.runs.record import RunRecord

DIGITS = 7
SIGN = pl.when(part="gains").then(1).otherwise(-1)


def with_size(run: RunRecord, units: pl.DataFrame) -> pl.DataFrame:
    """Adds the size class of units that have an ``employment``."""
    tops = size_tops(run.inputs.directory["employment"].to_numpy(), run.settings)
    size = pl.Series(size_classes(units["employment"].to_numpy(), tops))
    return units.with_columns(size="size " + size.cast(pl.String))


def _with_factors(factors: pl.DataFrame, units: pl.DataFrame) -> pl.DataFrame:
    """A row for each unit and part, with its size factor, rate and area factor."""
    leaves = factors.filter(level="subclass")
    sizes = factors.filter(factor="size").select("part", size="level", s="value")
    rates = leaves.filter(factor="rate").select("part", subclass="activity", rate="value")
    areas = leaves.filter(factor="area").select(
        "part", subclass="activity", district="area", u="value"
    )
    return (
        units.join(sizes, on="size", maintain_order="left")
        .join(rates, on=["part", "subclass"], maintain_order="left")
        .join(areas, on=["part", "subclass", "district"], maintain_order="left")
    )


def pooled_residuals(run: RunRecord, variable: str, members: pl.DataFrame) -> pl.DataFrame:
    """Adds ``fitted``, and ``residual`` in standard deviations."""
    factors, units = run.factors.filter(variable=variable), with_size(run, members)
    size = pl.col("x") * pl.col("s") * pl.col("rate") * pl.col("u")
    sums = (
        _with_factors(factors, units)
        .group_by("id")
        .agg(fitted=(SIGN * size).sum(), scale=size.sum())
    )
    dispersion = factors.filter(factor="dispersion").select(size="level", dispersion="value")
    deviation = pl.col("scale") * (pl.col("dispersion") / pl.col("x")).sqrt()
    return (
        units.join(sums, on="id", how="left", maintain_order="left")
        .join(dispersion, on="size", maintain_order="left")
        .with_columns(residual=(pl.col("y") - pl.col("fitted")) / deviation)
        .select(*members.columns, pl.col("fitted", "residual").fill_null(0))
    )


def pooled_steps(run: RunRecord, variable: str, subclass: str, kept: pl.Series) -> pl.DataFrame:
    """By part, district and size class: the employment to predict, and its factors."""
    units = run.inputs.directory.filter(
        pl.col("nace") == subclass,
        pl.col("employment") < run.settings.take_all_from,
        ~pl.col("id").is_in(kept.implode()),
    )
    x = model_employment(units["employment"].to_numpy(), run.settings)
    left = (
        with_size(run, units)
        .with_columns(pl.col("district").cast(pl.String), subclass=pl.lit(subclass), x=x)
        .group_by("subclass", "district", "size")
        .agg(pl.col("x").sum())
    )
    steps = _with_factors(run.factors.filter(variable=variable), left)
    return steps.sort("part", "district", "size")


def own_factors(run: RunRecord, variable: str, subclass: str) -> pl.DataFrame:
    """The rates above a subclass, and the area factors above its cells."""
    activity = pl.col("activity")
    above = pl.lit(subclass).str.starts_with(activity) & (pl.col("level") != "subclass")
    return run.factors.filter(
        (activity.is_null() | activity.is_in(["all", subclass]) | above),
        pl.col("factor").is_in(["rate", "area"]),
        variable=variable,
    )


def tell_pooled(page: Page, factors: pl.DataFrame, steps: pl.DataFrame) -> None:
    if steps.is_empty():
        page.say("Every valid small unit has the value 0, so 0 is predicted.")
    for (part,), rows in steps.group_by("part", maintain_order=True):
        own = factors.filter(part=part)
        if factors["part"].n_unique() > 1:
            page.heading(f"The {part}, which are {'added' if part == 'gains' else 'subtracted'}")
        page.say("rate = the rate above + credibility (the mean of its units - the rate above):")
        rates = own.filter(factor="rate").select("activity", "mean", "credibility", "value")
        page.table(
            ["code", "mean", "credibility", "rate"],
            ([code, *(figure(n, DIGITS) for n in numbers)] for code, *numbers in rates.rows()),
        )
        sizes = rows.unique("size").sort("size").select("size", "s").rows()
        page.say(
            "Size factors s: " + ", ".join(f"{k}: {figure(s, DIGITS)}" for k, s in sizes) + "."
        )
        page.say(
            "Size 1 is the upper half of the small units' range of employment, size 2 the quarter"
            " below, and so on; size 0 has none.\nThe area factor u is shrunk in the same way, from"
            " the district's over all activities:"
        )
        page.table(
            ["district", *(f"X {size}" for size, _ in sizes), "district's factor", "u", "amount"],
            _district_lines(rows, [size for size, _ in sizes], own.filter(level="district")),
        )
        page.say("amount = rate * u * (the sum of X s over the sizes).")


def _district_lines(rows: pl.DataFrame, sizes: list[str], common: pl.DataFrame) -> list[list[str]]:
    factor, lines = dict(common.select("area", "value").rows()), []
    for (district,), own in rows.group_by("district", maintain_order=True):
        x = dict(own.select("size", "x").rows())
        amount = float((own["x"] * own["s"] * own["rate"] * own["u"]).sum())
        numbers = [*map(x.get, sizes), factor[district], own["u"][0], amount]
        lines.append([str(district), *(figure(n, DIGITS) for n in numbers)])
    return lines
