"""A subclass's units to predict, and the steps of a model across activities."""

from collections.abc import Iterator

import polars as pl

from industrial_sae.display.text import Page, figure
from industrial_sae.estimation.size_measure import USUAL, Term, term_column
from industrial_sae.estimation.survey import STRATA
from industrial_sae.inputs.covariates import covariate_arrays
from industrial_sae.inputs.status import model_employment
from industrial_sae.review.factors import with_factors
from industrial_sae.review.sizes import sizes_of
from industrial_sae.runs.record import RunRecord
from industrial_sae.runs.views import terms_of
from industrial_sae.support.frames import named

DIGITS = 7
UNITS_SHOWN = 5


def units_to_predict(run: RunRecord, variable: str, subclass: str, kept: pl.Series) -> pl.DataFrame:
    """With their size ``x``, and under a size measure what each of its terms multiplies."""
    directory, covariates = run.inputs.directory, run.inputs.covariates
    row = ((directory["nace"] == subclass) & ~directory["id"].is_in(kept.implode())).arg_true()
    employment, own = directory["employment"][row], None if covariates is None else covariates[row]
    x = model_employment(employment.to_numpy(), run.settings)
    terms = terms_of(run.size_measures.filter(variable=variable))
    large = employment.to_numpy() >= run.settings.take_all_from
    arrays = covariate_arrays(own, x, large)
    return (
        directory[row]
        .select("id", pl.col("district").cast(pl.String), subclass=pl.lit(subclass))
        .with_columns(stratum=named(STRATA, large.astype(int)))
        .hstack(sizes_of(run, variable, employment, own))
        .with_columns(pl.Series(term_name(term), term_column(term, x, arrays)) for term in terms)
        .sort("x", "id", descending=[True, False])
    )


def term_name(term: Term) -> str:
    return f"{term.covariate}: {term.kind}" if term.covariate else term.kind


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
    page.heading("The size measure x, which takes employment's place")
    page.say(
        "x = the sum of coefficient * amount, counted in employees. A covariate's value counts up"
        f" to {USUAL:g} times\nthe usual one for the unit's activity and employment, and the rest"
        " is its excess. Where it is\nblank, doubted or zero, or very low in a large unit, the"
        " usual one stands in that line."
    )
    shown = units.head(UNITS_SHOWN)
    lines = [
        [term_name(term), *(figure(n, DIGITS) for n in (term.coefficient, *shown[term_name(term)]))]
        for term in terms_of(measure)
        if term.coefficient
    ]
    lines.append(["x", "", *(figure(x, DIGITS) for x in shown["x"])])
    page.table(["term", "coefficient", *shown["id"]], lines, bold=[len(lines) - 1])
    page.more(len(shown), len(units), " units to predict, none larger")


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
        page.table(["size class", "factor s"], ([name, figure(s, DIGITS)] for name, s in sizes))
        page.say(
            "The factors include an allowance for the outliers that were cut back in the fit."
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
        common = dict(own.filter(factor="area", level="district").select("area", "value").rows())
        headers = ["district", "size class", "X", "district's factor", "u", "amount"]
        page.table(headers, _district_lines(rows, common), text=(0, 1))
        page.say("amount = rate * u * (the sum of X s over the size classes).")


def _district_lines(rows: pl.DataFrame, common: dict[str, float]) -> Iterator[list[str]]:
    for (district,), own in rows.sort("district", maintain_order=True).group_by(
        "district", maintain_order=True
    ):
        amount = float((own["x"] * own["s"] * own["rate"] * own["u"]).sum())
        name = str(district)
        figures = [figure(n, DIGITS) for n in (common[str(district)], own["u"][0], amount)]
        for size, x in own.select("size", "x").rows():
            yield [name, size, figure(x, DIGITS), *figures]
            name, figures = "", []
