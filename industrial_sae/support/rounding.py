"""Find how far published figures were rounded."""

import numpy as np

from industrial_sae.support.types import Floats


def rounding_of(values: Floats) -> float:
    """Return the last place that a column of published figures shows, such as 0.01 or 1000."""
    figures = np.abs(values)
    # A few whole numbers may end in zeros by chance.
    coarsest = 12 if np.unique(figures[figures > 0]).size >= 4 else 0
    for power in range(coarsest, -13, -1):
        if np.all(np.abs(np.round(figures, -power) - figures) <= 4 * np.spacing(figures)):
            return 10.0**power
    return 0.0
