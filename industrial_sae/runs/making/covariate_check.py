"""How much of the directory each covariate covers, and how well it tracks each variable."""

import numpy as np
import polars as pl

from industrial_sae.display.text import Page, figure, percent
from industrial_sae.inputs.auxiliary.covariates import DOUBTED
from industrial_sae.inputs.cleaned import Inputs
from industrial_sae.inputs.encode import Encoded, encode_covariates
from industrial_sae.inputs.likeness import Likeness
from industrial_sae.settings.yearly import Settings

SHARES = ("coverage", "zero", "negative")
SCHEMA = {
    **dict.fromkeys(("variable", "covariate"), pl.String),
    **dict.fromkeys(SHARES, pl.Float64),
    "doubted": pl.Int64,
    **dict.fromkeys(("correlation", "employment_correlation"), pl.Float64),
    "used": pl.Boolean,
    **dict.fromkeys(("filled_in_sample", "filled_outside", "scale_outside"), pl.Float64),
}


def covariate_table(
    inputs: Inputs, encoded: Encoded, settings: Settings, trusted: Settings, alike: list[Likeness]
) -> pl.DataFrame:
    """Correlations are of ranks, among the valid small units that have the covariate."""
    if inputs.covariates is None:
        return pl.DataFrame(schema=SCHEMA)
    covariates, survey = encode_covariates(inputs, encoded, settings), encoded.survey
    sample, rows, usable = survey.sample, [], encode_covariates(inputs, encoded, trusted)
    beside = {
        name: (fitted.filled, predicted.filled, np.exp(predicted.level - fitted.level))
        for name, fitted, predicted, _ in alike
    }
    for at, variable in enumerate(survey.variables):
        used = {term.covariate for term in usable.measure(survey, at).terms}
        for name, value, *_ in covariates.of_variable[at]:
            shares = (column.mean() for column in (~np.isnan(value), value == 0, value < 0))
            of_sampled = value[covariates.sampled]
            units = pl.DataFrame({"y": sample.values[at], "own": of_sampled, "x": sample.x})
            units = units.filter(sample.valid[at] & ~sample.large & ~np.isnan(of_sampled))
            ranks = units.select(pl.corr(column, "y", method="spearman") for column in ("own", "x"))
            doubted = inputs.covariates[name + DOUBTED].sum()
            compared = beside.get(name, (None, None, None))
            rows.append((variable, name, *shares, doubted, *ranks.row(0), name in used, *compared))
    return pl.DataFrame(rows, SCHEMA, orient="row").fill_nan(None)


def tell_covariates(page: Page, table: pl.DataFrame) -> None:
    """Put that table on a page."""
    page.heading("Covariates, as shares of the directory")
    rows = table.unique("covariate", maintain_order=True).select("covariate", *SHARES, "doubted")
    page.table(
        ["covariate", "with a value", "zero", "negative", "doubted values"],
        ([name, *map(percent, shares), f"{doubted:,}"] for name, *shares, doubted in rows.rows()),
    )
    page.heading("Are they the same thing in the sample and outside it?")
    rows = table.unique("covariate", maintain_order=True)
    page.table(
        ["covariate", "not blank or zero: sample", "others", "others' size over the sample's"],
        (
            [name, percent(inside), percent(outside), figure(scale, 3)]
            for name, inside, outside, scale in rows.select("covariate", *list(SCHEMA)[-3:]).rows()
        ),
    )
    page.heading("How well they track each variable: rank correlations among the small units")
    rows = table.select("variable", "covariate", "correlation", "employment_correlation", "used")
    page.table(
        ["variable", "covariate", "its own", "employment's", "used"],
        (
            [
                variable,
                name,
                *("" if r is None else f"{r:.2f}" for r in ranks),
                "yes" if used else "no",
            ]
            for variable, name, *ranks, used in rows.rows()
        ),
        text=(0, 1, 4),
    )
