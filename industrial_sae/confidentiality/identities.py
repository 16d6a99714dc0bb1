"""The ways in which variables that add up can change together."""

from itertools import combinations

import numpy as np

from industrial_sae.support.types import Floats

MOST_WAYS = 4


def ways_to_change(identities: Floats, variable: int, group: list[int]) -> list[dict[int, float]]:
    """How much each variable changes with this one; each way involves as few as it can."""
    others, ways = [at for at in group if at != variable], list[dict[int, float]]()
    for size in range(len(others) + 1):
        for chosen in map(list, combinations(others, size)):
            if any(way.keys() - {variable} <= set(chosen) for way in ways):
                continue
            change = np.linalg.lstsq(identities[:, chosen], -identities[:, variable])[0]
            if np.allclose(identities[:, chosen] @ change, -identities[:, variable]):
                ways.append(
                    {variable: 1.0} | dict(zip(chosen, change.round(9).tolist(), strict=True))
                )
        if len(ways) >= MOST_WAYS:
            break
    return ways or [{variable: 1.0}]
