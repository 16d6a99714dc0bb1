"""The words for a model of each establishment's chance of a value."""

import polars as pl

from industrial_sae.display.text import Page, figure, percent
from industrial_sae.review.explain.pooled import DIGITS

UNITS_SHOWN = 8


def tell_chances(page: Page, factors: pl.DataFrame, units: pl.DataFrame, is_count: bool) -> None:
    """From one subclass's ``factors`` of the log odds, and its unobserved ``units``."""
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
    shown = units.sort("chance", descending=True, maintain_order=True).head(UNITS_SHOWN)
    listed = shown.select("id", "district", "chance").rows()
    page.table(
        ["id", "district", "chance"], ([*row[:2], percent(row[2])] for row in listed), text=(0, 1)
    )
    page.more(len(shown), len(units), ", with lower chances")
    if not is_count:
        page.say("Below, the model is of the units that have a value, and X sums chance * size.")
