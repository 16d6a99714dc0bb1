"""Changes of scope: a whole activity, district or size that only one of two directories covers."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from industrial_sae.errors import listed
from industrial_sae.reading.values.labels import factorize
from industrial_sae.support.arrays import sum_by
from industrial_sae.support.types import Flags
from industrial_sae.years.breaks import MATERIAL, SharedRows

FEWEST, CHANCE = 5, 1e-6  # units; and the chance that all of them close, or are born, at once
SMALLEST = 0.02  # of the units, below the other directory's least employment


def scope_breaks(rows: SharedRows, directories: Sequence[pl.DataFrame]) -> tuple[Flags, list[str]]:
    """[row] whether such units hold much of it, and the warnings."""
    broken, warnings = np.zeros(rows.size, np.bool_), []
    sides = zip(("earlier", "later"), directories, directories[::-1], rows.codes.pairs, strict=True)
    for which, own, other, continuing in sides if len(rows.codes.pairs.later) else ():
        alone, employment = np.ones(len(own), np.bool_), own["employment"].to_numpy()
        alone[continuing] = False
        outside, names = np.zeros(len(own), np.bool_), []
        least = other["employment"].to_numpy().min()
        below = alone & (employment < least)
        if least > 0 and below.mean() > SMALLEST:
            outside, names = below, [f"employment under {least:g}"]
        district, subclass = factorize(own["district"]), factorize(own["nace"])
        for labels in (district, subclass.renamed([code[:2] for code in subclass.names]), subclass):
            counts, lone = (
                np.bincount(labels.index, each & ~outside) for each in (np.ones_like(alone), alone)
            )
            by_chance = (alone & ~outside).mean() ** counts
            whole = (lone == counts) & (counts >= FEWEST) & (by_chance < CHANCE)
            if whole.any():
                outside = outside | whole[labels.index]
                names += [labels.names[at] for at in np.flatnonzero(whole)]
        if names:
            places, place = np.unique(rows.places(which), return_inverse=True)
            staff = np.maximum(employment, 1) * np.stack([outside, ~outside])
            sizes = rows.sums(places).add_up(sum_by(place, staff, len(places)))
            broken |= sizes[0] > MATERIAL * sizes.sum(axis=0)
            warnings.append(
                f"Only the {which} directory covers {listed(names)}. That is taken as a change of"
                " scope, so no change is given for the totals that it bears on."
            )
    return broken, warnings
