"""A synthetic tax register: by enterprise, close to the true accounts, and untidy."""

import numpy as np
import polars as pl

# Each column, the true variable that it follows, and how loosely.
TAXES = {
    "vat_turnover": ("net_sales", 0.15),
    "wages": ("personnel_costs", 0.1),
    "taxable_profit": ("pre_tax_result", 0.3),
}
ABSENT, BLANK, NIL = 0.03, 0.02, 0.01  # shares of the enterprises
IN_EUROS = 1000  # the survey is in thousands
SLIPS, STRANGERS = 2, 25  # turnovers 1,000 times too high, and firms outside the directory


def draw_register(population: pl.DataFrame, seed: int) -> pl.DataFrame:
    """Draw the tax values of a population's enterprises."""
    rng = np.random.default_rng([seed, 1])  # its own stream, so the survey does not depend on it
    followed = {tax: source for tax, source in TAXES.items() if source[0] in population}
    followed = followed or {"vat_turnover": ("value_added", 0.3)}
    firms = population.group_by("enterprise").agg(
        pl.col([name for name, _ in followed.values()]).sum().round(1)
    )
    firms = firms.sort("enterprise").filter(rng.random(len(firms)) >= ABSENT)
    strangers = firms.tail(STRANGERS).with_columns(
        enterprise="X" + pl.col("enterprise").str.slice(1)
    )
    firms = pl.concat([firms, strangers])
    columns = {}
    for tax, (name, spread) in followed.items():
        values = np.round(IN_EUROS * firms[name].to_numpy() * rng.lognormal(0, spread, len(firms)))
        chance = rng.random(len(firms))
        columns[tax] = np.select([chance < BLANK, chance < BLANK + NIL], [np.nan, 0], values)
    first = next(iter(columns.values()))
    first[rng.choice(np.flatnonzero(first[: -len(strangers)] > 0), SLIPS, replace=False)] *= 1000
    return firms.select("enterprise").hstack(pl.DataFrame(columns, nan_to_null=True).cast(pl.Int64))
