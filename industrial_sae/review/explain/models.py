"""The words for a size measure, a logistic model, and the steps of a model across activities."""

from collections.abc import Iterator

import polars as pl

from industrial_sae.display.text import Page, figure, percent
from industrial_sae.survey.sizes import Measure, Term

DIGITS = 7
UNITS_SHOWN = 5


def term_name(term: Term) -> str:
    """Name a term of the size measure by its kind, after its covariate if it has one."""
    return f"{term.covariate}: {term.kind}" if term.covariate else term.kind


def tell_measure(page: Page, measure: Measure, units: pl.DataFrame) -> None:
    """Say how covariates make up the size measure, with the largest units as examples."""
    page.heading("The size measure x, which takes employment's place")
    page.say(
        "x = the sum of coefficient * amount, counted in employees. A covariate's value counts up"
        f" to {measure.usual:g} times\nthe usual one for the unit's activity and employment,"
        " and the rest is its excess. Where it is\nblank, doubted or zero, or very low in a"
        " large unit, the usual one stands in that line."
    )
    shown = units.head(UNITS_SHOWN)
    lines = [
        [term_name(term), *(figure(n, DIGITS) for n in (term.coefficient, *shown[term_name(term)]))]
        for term in measure.terms
        if term.coefficient
    ]
    lines.append(["x", "", *(figure(x, DIGITS) for x in shown["x"])])
    page.table(["term", "coefficient", *shown["id"]], lines, bold=[len(lines) - 1])
    page.more(len(shown), len(units), " units to predict, none larger")


def tell_pooled(page: Page, factors: pl.DataFrame, steps: pl.DataFrame, robust: bool) -> None:
    """Say how one stratum's rates, size factors and area factors give its predictions."""
    if steps.is_empty():
        page.say("Every valid unit has the value 0, so 0 is predicted.")
    for (part,), rows in steps.group_by("part", maintain_order=True):
        of_part = factors.filter(part=part)
        if factors["part"].n_unique() > 1:
            page.heading(f"The {part}, which are {'added' if part == 'gains' else 'subtracted'}")
        page.say("rate = the rate above + credibility (the mean of its units - the rate above):")
        rates = of_part.filter(factor="rate").select("activity", "mean", "credibility", "value")
        page.table(
            ["code", "mean", "credibility", "rate"],
            ([code, *(figure(n, DIGITS) for n in numbers)] for code, *numbers in rates.rows()),
        )
        borrowed = of_part.filter(factor="borrowed", level="subclass")
        for lent, power in borrowed["mean", "credibility"].rows():
            page.say(
                f"Times the large units' relative rate, {figure(lent, DIGITS)}, to the power"
                f" {figure(power, DIGITS)}: rate = {figure(rows['rate'][0], DIGITS)}."
            )
        sizes = rows.unique("size", maintain_order=True).select("size", "s").rows()
        page.table(
            ["size class, in employees", "factor s"],
            ([name, figure(s, DIGITS)] for name, s in sizes),
        )
        page.say(
            "The factors include the level, which brings the weighted sum of the residuals to"
            " about zero."
            if robust
            else "Size 1 is the upper half of the small units' range, size 2 the quarter below, and"
            " so on; size 0 has no known size."
        )
        borrows = ", and borrows from the large units likewise" * ("borrowed" in of_part["factor"])
        page.say(
            "The area factor u is shrunk in the same way,"
            f" from the district's over all activities{borrows}:"
        )
        common = dict(
            of_part.filter(factor="area", level="district").select("area", "value").rows()
        )
        headers = ["district", "size class", "X", "district's factor", "u", "amount"]
        page.table(headers, _district_lines(rows, common), text=(0, 1))
        page.say("amount = rate * u * (the sum of X s over the size classes).")


def _district_lines(rows: pl.DataFrame, common: dict[str, float]) -> Iterator[list[str]]:
    rows = rows.sort("district", maintain_order=True)
    for (district,), by_size in rows.group_by("district", maintain_order=True):
        amount = float((by_size["x"] * by_size["s"] * by_size["rate"] * by_size["u"]).sum())
        name = str(district)
        figures = [figure(n, DIGITS) for n in (common[str(district)], by_size["u"][0], amount)]
        for size, x in by_size.select("size", "x").rows():
            yield [name, size, figure(x, DIGITS), *figures]
            name, figures = "", []


CHANCES_SHOWN = 8


def tell_chances(page: Page, factors: pl.DataFrame, units: pl.DataFrame, is_count: bool) -> None:
    """Say how the logistic model gives each unobserved unit its chance.

    ``factors`` are one subclass's factors of the log odds, and ``units`` its unobserved units.
    """
    page.heading(f"The chance of {'a yes' if is_count else 'a value other than zero'}")
    page.say(
        "A logistic mixed model gives each unobserved unit a chance of 1 / (1 + exp(-log odds)).\n"
        "log odds = the sum of coefficient * term + the activity's effect + the area's effect."
    )
    terms = factors.filter(factor="term").select("level", "value").rows()
    page.table(["term", "coefficient"], ([name, figure(value, DIGITS)] for name, value in terms))
    page.say("Each effect is shrunk towards the one above it, and includes that one:")
    rates = factors.filter(factor="rate").select("activity", "credibility", "value")
    areas = factors.filter(factor="area", level="subclass").select("area", "credibility", "value")
    for name, rows in (("activity", rates), ("district, in this subclass", areas)):
        lines = (
            [code, figure(credibility), figure(value, DIGITS)]
            for code, credibility, value in rows.rows()
        )
        page.table([name, "credibility", "effect"], lines)
    shown = units.sort("chance", descending=True, maintain_order=True).head(CHANCES_SHOWN)
    listed = shown.select("id", "district", "chance").rows()
    page.table(
        ["id", "district", "chance"], ([*row[:2], percent(row[2])] for row in listed), text=(0, 1)
    )
    page.more(len(shown), len(units), ", with lower chances")
    if not is_count:
        page.say("Below, the model is of the units that have a value, and X sums chance * size.")
