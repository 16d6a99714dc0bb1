"""Notice a survey that samples some of the units which the run takes to be all selected."""

import numpy as np
import polars as pl

from industrial_sae.inputs.cleaned import Inputs
from industrial_sae.notes import Notes
from industrial_sae.settings.yearly import Settings

LIMITS = (5, 10, 15, 20, 25, 30, 40, 50, 75, 100, 150, 200, 250, 300, 500, 1000)  # that offices use
FEWEST_ABSENT = 20
MOSTLY = 0.7  # of the units that are all selected, at least, are in the sample
STEP = 0.8  # of their share, at most, is that of the sampled ones
CLEARLY = 3.0  # standard errors


def note_sampled_large(notes: Notes, inputs: Inputs, settings: Settings) -> float:
    """Warn if the sample's share of the large units steps up at some size, and return that size.

    Non-response thins the large units evenly or by degrees, so it then returns ``take_all_from``.
    """
    start, staff = settings.take_all_from, pl.col("employment")
    edges = [start, *(limit for limit in LIMITS if limit > start), np.inf]
    units, listed = (
        np.histogram(table.select(staff.filter(staff >= start)).to_series().to_numpy(), edges)[0]
        for table in (inputs.directory, inputs.sample)
    )
    for at in range(len(units) - 1, 0, -1):
        above, below = units[at:].sum(), units[:at].sum()
        share, absent = listed[at:].sum() / max(above, 1), below - listed[:at].sum()
        if above < 5 or share < MOSTLY or absent < FEWEST_ABSENT:
            continue
        # Both the band just below the limit and all the bands below it must fall short.
        near = _shortfall(listed[at - 1], units[at - 1], share, above)
        if near > CLEARLY - 1 and _shortfall(listed[:at].sum(), below, share, above) > CLEARLY:
            facts = {"listed": int(listed[:at].sum()), "units": int(below), "limit": edges[at]}
            notes.add("large_sampled", start=start, **facts)
            return edges[at]
    return start


def _shortfall(listed: int, units: int, share: float, above: int) -> float:
    """Return by how many standard errors a share falls below another, or 0 if it is near it."""
    if listed >= STEP * share * units:
        return 0.0
    pooled = (listed + share * above) / (units + above)
    return float(
        (share - listed / units) / np.sqrt(pooled * (1 - pooled) * (1 / units + 1 / above))
    )
