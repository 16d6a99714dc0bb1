"""The subclasses' own fits, as a run's tables show them."""

import numpy as np
import polars as pl

from industrial_sae.estimation.data.names import LARGE, STRATA
from industrial_sae.estimation.published.rules import REASONS, Rule
from industrial_sae.estimation.published.steps import Published
from industrial_sae.support.arrays import divide
from industrial_sae.support.frames import named
from industrial_sae.support.types import Floats


def fits_table(published: Published) -> pl.DataFrame:
    """A row for each variable, stratum and subclass that has something to predict."""
    survey, levels, groups, rule = (
        published.survey,
        published.levels,
        published.groups,
        published.prediction.rule,
    )
    fit, group = published.models.fits[published.prediction.fit], groups.of_target
    raw = published.models.raw[group]
    both = (levels.stratum == LARGE) & levels.both_strata[levels.variable]
    return pl.DataFrame(
        {
            "variable": named(survey.variables, levels.variable),
            "subclass": named(survey.layout.subclasses, levels.subclass),
            "stratum": named(STRATA, levels.stratum),
            "fitted_on": named(published.tree.codes, levels.node),
            "pool": named((*STRATA, "both"), levels.stratum + both),
            "units": np.diff(groups.member_start)[group],
            "districts": np.diff(groups.slot_start)[group],
            "model": named(("ratio", "mixed"), published.prediction.fit % 2),
            "rule": named([each.name.lower() for each in Rule], rule),
            "reason": _reasons(published),
            "intercept": fit["level"] - fit["slope"] * fit["centre"],
            "slope": fit["slope"],
            "sigma2_v": fit["sv"],
            "sigma2_e": fit["se"],
            "sigma2_v_raw": raw["sv"],
            "sigma2_e_raw": raw["se"],
            "var_intercept": fit["var_level"] + fit["var_slope"] * fit["centre"] ** 2,
            "var_slope": fit["var_slope"],
            "covariance": 0.0 - fit["var_slope"] * fit["centre"],
        },
        nan_to_null=True,
    )


def _reasons(published: Published) -> pl.Series:
    levels = published.levels
    borrows = levels.node != published.tree.chain[levels.subclass, 0]
    why_level = (
        "",
        f"longer codes have under {published.settings.min_units} valid units; ",
        "an override sets the level; ",
    )
    sentences = [level + REASONS[each] for level in why_level for each in Rule]
    return named(
        sentences, np.where(levels.forced, 2, borrows) * len(Rule) + published.prediction.rule
    )


def district_effects(published: Published) -> dict[str, Floats]:
    """Each cell's gamma and v_d; empty where another estimator predicts. [V, C]"""
    models = published.models
    mixed = np.repeat(models.fits[1::2], np.diff(published.groups.slot_start))
    gamma = divide(mixed["sv"], mixed["sv"] + mixed["se"] / models.sums.slot["c"])
    served = published.serves[:, published.survey.layout.cell_subclass]
    return {
        name: np.where(served, np.append(by_slot, 0)[published.prediction.slot], np.nan)
        for name, by_slot in (("gamma", gamma), ("district_effect", models.effect))
    }
