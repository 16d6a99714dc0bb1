"""Notes on how the design was read, and on where the figures disagree with it."""

from typing import NamedTuple

import numpy as np
import polars as pl

from industrial_sae.diagnostics.estimation import NOTICEABLE
from industrial_sae.errors import counted, listed
from industrial_sae.inputs.auxiliary.covariates import covariate_arrays
from industrial_sae.inputs.cleaned import Inputs
from industrial_sae.inputs.encode import Encoded
from industrial_sae.inputs.survey.status import sampling_frame
from industrial_sae.models.credibility import constants
from industrial_sae.models.credibility_estimator import CredibilityEstimator
from industrial_sae.notes import Notes
from industrial_sae.settings.yearly import Settings
from industrial_sae.support.arrays import divide, mean_by
from industrial_sae.support.types import Flags, Integers
from industrial_sae.survey.arrays import Units
from industrial_sae.survey.design import CLEARLY, NO_CHANCE
from industrial_sae.survey.names import LARGE, SMALL, TINY, area_label
from industrial_sae.survey.sizes import BANDS, Covariate
from industrial_sae.totals.estimation import Estimation


def without_a_chance(reference: CredibilityEstimator, variable: int) -> float:
    """Sum the absolute predictions for the units that had no chance of selection."""
    survey = reference.survey
    units, share = survey.unobserved(variable), survey.design.uncovered.share
    of_each = np.array([share, 0, 1])[units.selection] * (units.stratum == SMALL)
    return float((of_each * np.abs(reference.references[variable].predict(units))).sum())


class Contrast(NamedTuple):
    """How far one mean lies from another."""

    relative: float
    z: float  # in standard errors

    def exceeds(self, material: float) -> bool:
        """Say whether the contrast is both significant and larger than ``material``."""
        return abs(self.z) > CLEARLY and abs(self.relative) > material

    @property
    def facts(self) -> dict[str, float]:
        """The figures that a note on the contrast quotes."""
        return {"relative": self.relative, "gap": abs(self.relative), "is_high": self.relative > 0}


def unweighted_bias(reference: CredibilityEstimator, variable: int) -> Contrast:
    """Test how much higher the open small answers are, unweighted, than the units they predict.

    Units are compared within their size class, as multiples of their predictions. The test takes a
    bounded form of those, so that no giant decides it.
    """
    survey = reference.survey
    design, sample = survey.design, survey.sample
    serves = sample.weighed[variable] | design.closed
    standing = design.standing(~np.isnan(sample.values[variable]), serves).for_unselected
    units = Units.single(sample.cell, sample.large, sample.size, sample.x)._replace(
        row=survey.sampled_rows
    )
    scale = reference.unlinked_references[variable].scale(units)
    chosen = np.flatnonzero(serves & ~sample.large & (scale > 0))
    if not len(chosen):
        return Contrast(0.0, 0.0)
    like = sample.size[chosen].astype(np.int64) * BANDS + design.band[chosen]
    is_open, standing, scale = (
        (~design.closed[chosen]).astype(np.float64),
        standing[chosen],
        scale[chosen],
    )
    weight = mean_by(like, standing * scale)
    gap = weight * (
        divide(is_open, mean_by(like, is_open)) - divide(standing, mean_by(like, standing))
    )
    times = np.clip(sample.values[variable, chosen] / scale, -constants.OUTLIER, constants.OUTLIER)
    bounded = times / (1 + np.abs(times))
    terms = gap * (bounded - mean_by(like, bounded))
    # Under no bias, the contrast's variance follows from the scatter within each class.
    variance = (gap**2 * mean_by(like, (bounded - mean_by(like, bounded)) ** 2)).sum()
    relative = divide((gap * (times - mean_by(like, times))).sum(), weight.sum())
    return Contrast(
        float(relative), float(divide(terms.sum(), np.sqrt(variance) + TINY * weight.sum()))
    )


def selected_against_rest(covariate: Covariate, is_selected: Flags, band: Integers) -> Contrast:
    """Test how much higher a covariate is in selected small units than in others of their band."""
    known = np.flatnonzero(~covariate.large & ~np.isnan(covariate.value) & (covariate.typical > 0))
    times = np.minimum(np.abs(covariate.value[known]) / covariate.typical[known], constants.OUTLIER)
    band, selected = band[known], is_selected[known].astype(np.float64)
    gap, bounded = selected - mean_by(band, selected), times / (1 + times)
    bounded -= mean_by(band, bounded)
    z = divide((gap * bounded).sum(), np.sqrt((gap**2 * mean_by(band, bounded**2)).sum()) + TINY)
    return Contrast(
        float(divide((gap * times).sum(), (gap**2 * mean_by(band, times)).sum())), float(z)
    )


MATERIAL_BIAS = 0.02  # of what is predicted for the small units
MATERIAL_DIFFERENCE = 0.1  # in a covariate, between the selected units and the rest
APART = 3.0  # standard errors between a total and the weighted sum, for a single area


def design_notes(inputs: Inputs, settings: Settings, encoded: Encoded) -> pl.DataFrame:
    """Note where the weights come from, and what was made of silent and closed units."""
    notes, design = Notes(), encoded.survey.design
    small, listed_small = ~design.large, int(encoded.survey.directory.units[SMALL].sum())
    if design.source == "strata":
        notes.add("design_strata.frozen" if settings.traits.is_frozen else "design_strata")
    elif design.source == "assumed" and small.sum() < listed_small:
        notes.add("design_assumed", has_column="weight" in inputs.sample)
        _unlike_the_rest(notes, inputs, settings, encoded)
    if silent := int((small & np.isnan(encoded.survey.sample.values).all(axis=0)).sum()):
        kind = "small_non_response.adjusted" if design.was_adjusted else "small_non_response"
        notes.add(kind, value=silent, relative=silent / small.sum())
    if (closed := design.closed & small).any():
        estimate = float(design.weight[closed].sum())
        notes.add(
            "closures", count=int(closed.sum()), value=estimate, relative=estimate / listed_small
        )
    return notes.table()


def _unlike_the_rest(notes: Notes, inputs: Inputs, settings: Settings, encoded: Encoded) -> None:
    _, units, sampled = encoded
    is_selected = np.zeros(len(units.x), np.bool_)
    is_selected[sampled] = True
    for covariate in covariate_arrays(inputs.covariates, units.x, units.stratum == LARGE):
        if not any(covariate.name in names for names in settings.covariates.values()):
            continue
        contrast = selected_against_rest(covariate, is_selected, units.size.astype(np.int64))
        if contrast.exceeds(MATERIAL_DIFFERENCE):
            notes.add("sample_unlike", covariate=covariate.name, **contrast.facts)


def design_warnings(inputs: Inputs, estimation: Estimation, weighted: pl.DataFrame) -> pl.DataFrame:
    """Warn, for each variable, of a fit that did not converge, of extrapolation, and of bias."""
    notes, survey, reference = Notes(), estimation.survey, estimation.reference
    uncovered = _uncovered_parts(inputs, estimation)
    for at, variable in enumerate(survey.variables):
        if not reference.has_converged(at):
            notes.add("not_converged", variable=variable)
        if uncovered and (amount := without_a_chance(reference, at)):
            share = float(divide(np.array(amount), np.abs(estimation.totals.by_cell[at]).sum(), 1))
            notes.add("no_chance", variable=variable, units=uncovered, value=amount, relative=share)
        if not estimation.settings.traits.honours_design and (
            survey.design.source != "assumed" or survey.design.closed.any()
        ):
            contrast = unweighted_bias(reference, at)
            if contrast.exceeds(MATERIAL_BIAS):
                notes.add("design_bias", variable=variable, **contrast.facts)
    _far_from_weighted(notes, weighted)
    return notes.table()


def _uncovered_parts(inputs: Inputs, estimation: Estimation) -> str:
    """Name the units that had no chance of selection, as a sentence's subject, or return ""."""
    below, groups, share = estimation.survey.design.uncovered
    entries = estimation.survey.directory.entries
    names = sampling_frame(inputs.directory, estimation.settings)[1] if groups else {}
    parts = [f"with employment under {below:g}"] * bool(below)
    parts += [
        f"in {name} {listed([names[name][at] for at in missed])}" for name, missed in groups.items()
    ]
    count = int(entries.number[entries.selection == NO_CHANCE].sum())
    subjects = [f"The {counted(count, 'small unit')} {' or '.join(parts)}"] * bool(parts)
    if share:
        subjects.append(
            f"{'and ' if parts else ''}{share:.0%} of the {'other ' * bool(parts)}unselected"
            " small units, which the weights do not account for,"
        )
    return ", ".join(subjects)


def _far_from_weighted(notes: Notes, weighted: pl.DataFrame) -> None:
    gap, total = pl.col("total") - pl.col("weighted_sum"), pl.col("total").abs()
    error = (pl.col("weighted_rmse") ** 2 + pl.col("reference_rmse") ** 2).sqrt()
    # The more areas are tried, the further the furthest lies by chance.
    apart = (APART**2 + 2 * pl.len().over("variable").log()).sqrt()
    far = weighted.filter(gap.abs() > apart * error + NOTICEABLE * total).sort(
        gap.abs(), descending=True
    )
    for rows in far.partition_by("variable", maintain_order=True):
        row = rows.row(0, named=True)
        where, *others = (area_label(*area) for area in rows["area_level", "area"].rows())
        value = row["total"] - row["weighted_sum"]
        notes.add("weighted_sum_differs", value=value, where=where, others=others, **row)
