"""A synthetic panel of direct estimates, drawn from the Rao-Yu model."""

import numpy as np
import polars as pl

from industrial_sae.errors import Fault, InputError


def synthetic_panel(
    areas: int = 50,
    periods: int = 8,
    *,
    sigma2_u: float = 0.64,
    rho: float = 0.4,
    sigma2_v: float = 1.44,
    skewed: bool = False,
    seed: int = 1,
) -> pl.DataFrame:
    """Columns: area, period, estimate, variance, the covariate x, and the truth.

    The mean is 1 + 0.75 x, and the sampling variance falls evenly from 1.35 to 0.23. ``skewed``
    draws centred exponential effects and errors in place of normal ones.

    >>> import industrial_sae as sae
    >>> sae.synthetic_panel(areas=3, periods=2).shape
    (6, 6)
    """
    if min(areas, periods) < 1 or min(sigma2_u, sigma2_v) < 0 or not abs(rho) < 1:
        remedy = "Give counts from 1, variances from 0, and a rho between -1 and 1."
        raise InputError(Fault("synthetic_panel", "an argument is out of range", remedy))
    rng, shape = np.random.default_rng(seed), (3, areas, periods)
    lasting, passing, errors = rng.exponential(size=shape) - 1 if skewed else rng.normal(size=shape)
    passing[:, 0] /= np.sqrt(1 - rho**2)
    for at in range(1, periods):
        passing[:, at] += rho * passing[:, at - 1]
    area, period = np.indices((areas, periods)) + 1
    x = (area + period / periods) / areas
    truth = 1 + 0.75 * x + np.sqrt(sigma2_v) * lasting[:, :1] + np.sqrt(sigma2_u) * passing
    variance = np.linspace(1.35, 0.23, x.size)
    return pl.DataFrame(
        {
            "area": [f"A{number:0{len(str(areas))}}" for number in area.ravel()],
            "period": (2000 + period.ravel()).astype(str),
            "estimate": truth.ravel() + np.sqrt(variance) * errors.ravel(),
            "variance": variance,
            "x": x.ravel(),
            "truth": truth.ravel(),
        }
    )
