"""A subclass's units to predict, and the steps of a model across activities."""

import polars as pl

from industrial_sae.display.text import Page, figure
from industrial_sae.estimation.size_measure import Term, term_column
from industrial_sae.estimation.survey import STRATA
from industrial_sae.inputs.covariates import covariate_arrays
from industrial_sae.inputs.status import model_employment
from industrial_sae.review.factors import with_factors
from industrial_sae.review.sizes import sizes_of
from industrial_sae.runs.record import RunRecord
from industrial_sae.support.frames import named

DIGITS = 7
UNITS_SHOWN = 10


def units_to_predict(run: RunRecord, variable: str, subclass: str, kept: pl.Series) -> pl.DataFrame:
    """With their size ``x``, and under a size measure what each of its terms multiplies."""
    directory, covariates = run.inputs.directory, run.inputs.covariates
    row = ((directory["nace"] == subclass) & ~directory["id"].is_in(kept.implode())).arg_true()
    employment, own = directory["employment"][row], None if covariates is None else covariates[row]
    x = model_employment(employment.to_numpy(), run.settings)
    terms = [Term(*row) for _, *row in run.size_measures.filter(variable=variable).rows()]
    arrays, large = covariate_arrays(own, x), employment >= run.settings.take_all_from
    return (
        directory[row]
        .select("id", pl.col("district").cast(pl.String), subclass=pl.lit(subclass))
        .with_columns(stratum=named(STRATA, large.to_numpy().astype(int)))
        .hstack(sizes_of(run, variable, employment, own))
        .with_columns(pl.Series(term_name(term), term_column(term, x, arrays)) for term in terms)
        .sort("x", "id", descending=[True, False])
    )


def term_name(term: Term) -> str:
    return f"[{term.covariate}, {term.kind}]" if term.covariate else f"[{term.kind}]"


def pooled_steps(run: RunRecord, variable: str, units: pl.DataFrame) -> pl.DataFrame:
    """By stratum, part, district and size class: the size to predict, and its factors."""
    left = units.group_by("subclass", "district", "size", "stratum", "class").agg(pl.col("x").sum())
    steps = with_factors(run.factors.filter(variable=variable), left)
    steps = steps.with_columns(s=pl.col("s") * pl.col("allowance"))
    steps = steps.group_by("subclass", "district", "size", "part", "stratum").agg(
        pl.col("x").sum(), pl.first("s", "rate", "u", "allowance"), pl.min("class")
    )
    order = ["subclass", "district", "size", "x", "part", "s", "rate", "u", "stratum", "allowance"]
    return steps.sort("stratum", "part", "class", "district").select(order)


def own_factors(run: RunRecord, variable: str, subclass: str) -> pl.DataFrame:
    """The rates above a subclass, and the area factors above its cells."""
    activity = pl.col("activity")
    above = pl.lit(subclass).str.starts_with(activity) & (pl.col("level") != "subclass")
    return run.factors.filter(
        (activity.is_null() | activity.is_in(["all", subclass]) | above),
        pl.col("factor").is_in(["rate", "area", "borrowed"]),
        variable=variable,
    )


def tell_measure(page: Page, measure: pl.DataFrame, units: pl.DataFrame) -> None:
    terms = [Term(*row) for _, *row in measure.rows() if row[-1]]
    page.heading("The size measure, which takes employment's place")
    page.say("x = " + " + ".join(f"{figure(t.coefficient, DIGITS)} {term_name(t)}" for t in terms))
    page.say(
        "It is counted in employees. [establishment] is 1, and a negative value counts by its size."
        "\nWhere a covariate is blank, doubted or zero, its usual value for the unit's activity and"
        " employment stands in that column."
    )
    if len(units):
        names = [*map(term_name, terms), "x"]
        rows = units.head(UNITS_SHOWN).select("id", "district", *names).rows()
        lines = ([*row[:2], *(figure(n, DIGITS) for n in row[2:])] for row in rows)
        page.table(["unit to predict", "district", *names], lines, text=(0, 1))
        page.more(len(rows), len(units), ", none larger")


def tell_pooled(page: Page, factors: pl.DataFrame, steps: pl.DataFrame, robust: bool) -> None:
    """Of one stratum."""
    if steps.is_empty():
        page.say("Every valid unit has the value 0, so 0 is predicted.")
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
        for lent, power in own.filter(factor="borrowed", level="subclass")[
            "mean", "credibility"
        ].rows():
            page.say(
                f"Times the large units' relative rate, {figure(lent, DIGITS)}, to the power"
                f" {figure(power, DIGITS)}: rate = {figure(rows['rate'][0], DIGITS)}."
            )
        sizes = rows.unique("size", maintain_order=True).select("size", "s").rows()
        page.say(
            "Size factors s: " + "; ".join(f"{k}: {figure(s, DIGITS)}" for k, s in sizes) + "."
        )
        page.say(
            "They include an allowance for the outliers that were cut back in the fit."
            if robust
            else "Size 1 is the upper half of the small units' range, size 2 the quarter below, and"
            " so on; size 0 has no known size."
        )
        page.say(
            "The area factor u is shrunk in the same way, from the district's over all activities"
            + (
                ", and borrows from the large units likewise:"
                if "borrowed" in own["factor"]
                else ":"
            )
        )
        common = own.filter(factor="area", level="district")
        page.table(
            ["district", *(f"X {size}" for size, _ in sizes), "district's factor", "u", "amount"],
            _district_lines(rows, [size for size, _ in sizes], common),
        )
        page.say("amount = rate * u * (the sum of X s over the sizes).")


def _district_lines(rows: pl.DataFrame, sizes: list[str], common: pl.DataFrame) -> list[list[str]]:
    factor, lines = dict(common.select("area", "value").rows()), []
    for (district,), own in rows.sort("district").group_by("district", maintain_order=True):
        x = dict(own.select("size", "x").rows())
        amount = float((own["x"] * own["s"] * own["rate"] * own["u"]).sum())
        numbers = [*map(x.get, sizes), factor[district], own["u"][0], amount]
        lines.append([str(district), *(figure(n, DIGITS) for n in numbers)])
    return lines
