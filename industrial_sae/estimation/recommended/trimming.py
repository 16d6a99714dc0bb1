"""Winsorising the few largest terms of a sum, so that no single answer decides it."""

import numpy as np

from industrial_sae.estimation.recommended import constants
from industrial_sae.support.types import Floats

TINY = 1e-12  # against division by zero; always relative


def trim_count(informative: int) -> int:
    """How many terms are moved at each end, given how many answers are not zero."""
    return min(int(constants.TRIM), int(constants.TRIM_SHARE * informative))


def trimmed(terms: Floats, informative: int) -> Floats:
    """The terms, with the most extreme at each end set to the next one."""
    if not (count := min(trim_count(informative), (len(terms) - 1) // 2)):
        return terms
    ordered = np.partition(terms, [count, len(terms) - 1 - count])
    return np.clip(terms, ordered[count], ordered[-1 - count])
