"""Winsorising the few largest terms of a sum, so that no single answer decides it."""

import numpy as np

from industrial_sae.models.credibility import constants
from industrial_sae.support.types import Floats


def trim_count(terms: Floats, informative: int) -> int:
    """Count the terms to winsorise at each end, given how many answers are not zero."""
    to_spare = max(len(terms) - 1, 0) // 2
    return min(int(constants.TRIM), int(constants.TRIM_SHARE * informative), to_spare)


def trimmed(terms: Floats, informative: int) -> Floats:
    """Winsorise the terms: the most extreme at each end are set to the next one."""
    if not (count := trim_count(terms, informative)):
        return terms
    ordered = np.partition(terms, [count, len(terms) - 1 - count])
    return np.clip(terms, ordered[count], ordered[-1 - count])


def restored(terms: Floats, informative: int) -> Floats:
    """Winsorise the terms, and put those at each end at the mean of a Pareto tail through them."""
    kept, count = trimmed(terms, informative), trim_count(terms, informative)
    for side in (1, -1) if count >= 2 else ():
        limit, *beyond = np.sort(np.partition(side * terms, -count - 1)[-count - 1 :])
        if limit > 0:
            # Hill's index, in which the largest counts as the second largest.
            index = min(np.log(np.minimum(beyond, beyond[-2]) / limit).mean(), constants.RESTORED)
            # Terms that tie with the limit share alike, so that their order decides nothing.
            is_moved = side * terms >= min(beyond)
            kept[is_moved] += side * limit * index / (1 - index) * count / is_moved.sum()
    return kept
