"""Each constant and step of the recommended method taken away in turn, on designs.py's samples.

It fits the model alone, without files or tables, so that many variants are affordable.
"""

import argparse
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import polars as pl
from designs import KEYS, Case, short_of_target, summary
from registers import REAL, SYNTHETIC, Planned, planned, population
from sampling import DIRECTORY, on_all_cores, show

from industrial_sae.inputs.encode import encode, encode_covariates
from industrial_sae.inputs.read import read_inputs
from industrial_sae.models import credibility_estimator as estimator
from industrial_sae.models.auxiliary import Covariates
from industrial_sae.models.credibility import constants, fitting, strata
from industrial_sae.models.credibility.uncertainty import NONE_DOUBTED
from industrial_sae.models.credibility_estimator import fit_credibility
from industrial_sae.runs.tables import domain_keys, figure_columns
from industrial_sae.settings.yearly import Settings
from industrial_sae.support.arrays import sum_by
from industrial_sae.survey.arrays import Survey
from industrial_sae.totals.intervals import figures_for

CHANGES = {
    "HUBER": 1e3,
    "TRIM": 0,
    "TRIM_SHARE": 0.25,
    "RESTORED": 0.0,
    "NEIGHBOURS": 1.0,
    "SIBLINGS": 10.0,
    "INFORMATIVE": 0.0,
    "USUAL": 1e9,
    "LOW": 0.0,
    "LEAST_EMPLOYMENT": 1e-6,
    "FEWEST": 1,
    "TAIL": 0.0,
    "HEAVIEST": 0.95,
    "UNSEEN": 0.0,
    "ESTIMATED": 1.0,
    "EXTRAPOLATION": 0.0,
}
FIT = fitting.fit_stratum


def changed(target: Any, name: str, step: Callable[..., Any]) -> AbstractContextManager[Any]:
    """With that function's result passed through ``step``."""
    original = getattr(target, name)
    return patch.object(target, name, lambda *arguments: step(original(*arguments)))


VARIANTS: dict[str, Callable[[], AbstractContextManager[Any]]] = {
    "unchanged": partial(patch.object, constants, "VERSION", constants.VERSION),
    **{
        f"{name} = {value:g}": partial(patch.object, constants, name, value)
        for name, value in CHANGES.items()
    },
    "no weights": partial(
        patch.object,
        strata,
        "fit_stratum",
        lambda trees, divisions, members, lender: FIT(
            trees, divisions, members._replace(standing=np.ones(len(members.y))), lender
        ),
    ),
    "no borrowing": partial(
        patch.object, strata, "fit_stratum", lambda *given: FIT(*given[:3], None)
    ),
    "one dispersion for all divisions": partial(
        patch.object,
        strata,
        "fit_stratum",
        lambda trees, divisions, members, lender: FIT(
            trees, divisions, members._replace(division=0 * members.division), lender
        ),
    ),
    "no level": partial(
        changed, estimator, "finished", lambda model: model._replace(level=0 * model.level)
    ),
    "no doubted values": partial(patch.object, estimator, "Doubted", lambda *_: NONE_DOUBTED),
}


def surveys(plan: Planned, tax: bool, draws: int) -> Iterator[tuple[Survey, Covariates]]:
    """The samples of designs.py, as the estimators receive them."""
    settings = Settings(preset="recommended", covariates=["tax"] * tax)
    tables = {
        "directory": plan.units.select(*DIRECTORY, "tax"),
        "sample": plan.units.select("id", "y"),
    }
    census, settings = read_inputs(tables, settings)
    listed, layout = None, None
    for draw in range(draws):
        rng = np.random.default_rng([2, draw])
        rows = plan.sample(rng.random(len(plan.units)), rng)
        inputs = replace(
            census, sample=census.sample.drop("y").join(rows, on="id", maintain_order="left")
        )
        encoded = encode(inputs, settings)
        listed, layout = (
            listed or encode_covariates(inputs, encoded, settings),
            layout or encoded.survey.layout,
        )
        yield (
            replace(encoded.survey, layout=layout),
            replace(listed, units=encoded.units, sampled=encoded.sampled),
        )


def scores(data: Path, draws: int, variants: list[str], case: Case) -> pl.DataFrame:
    plan, tables = planned(population(data, case.name), case.design), []
    drawn = list(surveys(plan, case.tax, draws))
    layout = drawn[0][0].layout
    wanted = layout.domains.activity_level > 0
    keys = pl.DataFrame(domain_keys(layout)).filter(wanted)
    for name in variants:
        rows = []
        with VARIANTS[name]():
            for whole, listed in drawn:
                survey = listed.sized(whole, 0)
                forecast = fit_credibility(survey, listed.settings).forecasts[0]
                answers = sum_by(
                    survey.sample.cell, np.nan_to_num(survey.sample.values[0]), layout.cells
                )
                observed = layout.domains.add_up(answers)
                figures = figures_for(
                    observed + forecast.expected, observed, forecast, survey.sign[0]
                ).take(wanted)
                rows.append(keys.hstack(figure_columns(figures).rename({"estimate": "total"})))
        tables.append(summary(pl.concat(rows), plan.units, case).with_columns(variant=pl.lit(name)))
    return pl.concat(tables)


def report(table: pl.DataFrame) -> None:
    both = table.join(
        table.filter(variant="unchanged"), on=KEYS, suffix="_then", maintain_order="left"
    )
    both = both.with_columns(pl.col(name) / pl.col(f"{name}_then") for name in ("error", "score"))
    figures = pl.col("error", "score")
    effects = (
        both.filter(level="district")
        .group_by("variant", maintain_order=True)
        .agg(figures.log().mean().exp(), figures.max().name.suffix("_worst"))
    )
    short = short_of_target(table).group_by("variant").len("short")
    show(
        "Districts, over the unchanged method",
        effects.join(short, on="variant", how="left", maintain_order="left").fill_null(0),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of the registers")
    parser.add_argument("--draws", type=int, default=10)
    asked = parser.parse_args()
    names, designs = (
        (*REAL[:2], REAL[-1], *SYNTHETIC[1::2]),
        ("even", "non-response", "stale directory", "cut-off"),
    )
    cases = [Case(*each) for each in product(names, designs, (False, True))]
    report(on_all_cores(partial(scores, asked.data, asked.draws, list(VARIANTS)), cases))


if __name__ == "__main__":
    main()
