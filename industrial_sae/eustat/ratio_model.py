"""The fixed ratio model, which serves wherever the mixed model does not.

    y = b x + e,    var(e) = sigma2_e x

    b = sum(y) / sum(x),    sigma2_e = sum((y - b x)^2 / x) / (n - 1),    var(b) = sigma2_e / sum(x)

See "Ratio model" in docs/methods/published.md.
"""

import numpy as np

from industrial_sae.eustat.subclass_sums import FIT, Records, SubclassSums


def fit_ratio_model(sums: SubclassSums) -> Records:
    """Fit the ratio model to every group."""
    group, fits = sums.group, np.zeros(len(sums.group), FIT)
    fits["slope"] = group["ratio"]
    # A group has a single unit only while another's influence is forecast, from the slope alone.
    fits["sigma2_e"] = group["ratio_rss"] / np.maximum(group["n"] - 1, 1)
    fits["var_slope"] = fits["sigma2_e"] / group["sum_x"]
    return fits
