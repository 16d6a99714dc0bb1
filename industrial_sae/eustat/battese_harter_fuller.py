"""The heteroscedastic Battese-Harter-Fuller mixed model, fitted to every group at once.

    y = b0 + b1 x + v_d + e,    var(v_d) = sigma2_v,    var(e) = sigma2_e x

The variance components are moment estimates (Henderson's fitting of constants), or REML ones:

    sigma2_e = RSS within districts / (n - r),    sigma2_v = (y'My - (n - 2) sigma2_e) / n1

Here r is the rank of 1, x and the district indicators Z; y'My is the residual sum of squares about
the line weighted by 1/x; and n1 = tr(Z'M Z). Where either variance is not above zero, the ratio
model serves instead. Generalised least squares then gives the line, and each district d, with the
sums of subclass_sums.py, gets the effect

    v_d = gamma_d (ybar_d - b0 - b1 xbar_d),    gamma_d = sigma2_v / (sigma2_v + sigma2_e / c_d)

See "Mixed model" and "REML" in docs/methods/published.md.
"""

from typing import NamedTuple

import numpy as np

from industrial_sae.eustat.rules import Rule
from industrial_sae.eustat.subclass_sums import FIT, Records, SubclassSums, record
from industrial_sae.support.compiled import kernel
from industrial_sae.support.types import Floats, Integers

# h is what the Prasad-Rao term g3 needs of the errors of the two variances; see prasad_rao.py.
VARIANCES = record("sigma2_v sigma2_e h")

# Sums of squares this far below the values' own are rounding, not variance.
ROUNDING = 1e-12
ROUNDING_OF_MAGNITUDE = 1e-28

# REML scans sigma2_v / sigma2_e upwards from where the largest gamma is about 0.06, by this factor.
FIRST_RATIO, RATIO_STEP = 1 / 16, 2.0


class MixedModels(NamedTuple):
    """The mixed model of each group, and whether it serves."""

    fits: Records  # [group] zeros where it does not serve
    verdict: Integers  # [group] Rule.MIXED, or why it does not serve
    raw: Records  # [group] the variances before truncation; NaN if they were not fitted
    effect: Floats  # [slot] v_d


def fit_battese_harter_fuller(sums: SubclassSums, variance: str = "moments") -> MixedModels:
    """Fit the mixed model to every group, by "moments" or "reml", and say where it serves."""
    verdict = _design_verdict(sums)
    raw = np.full(len(verdict), np.nan, VARIANCES)
    _moment_variances(sums, np.flatnonzero(verdict == Rule.MIXED), raw)
    group = sums.group
    noise = np.maximum(ROUNDING * group["squares"], ROUNDING_OF_MAGNITUDE * group["magnitude"])
    verdict[raw["sigma2_e"] <= noise / group["n"]] = Rule.NO_UNIT_VARIANCE
    if variance == "reml":
        # After that test, since an exact fit within districts makes the likelihood unbounded.
        _reml_variances(sums, np.flatnonzero(verdict == Rule.MIXED), raw)
    verdict[(verdict == Rule.MIXED) & (raw["sigma2_v"] <= 0)] = Rule.NO_DISTRICT_VARIANCE
    models = MixedModels(np.zeros(len(verdict), FIT), verdict, raw, np.zeros(len(sums.slot)))
    _least_squares(sums, np.flatnonzero(verdict == Rule.MIXED), models)
    return models


def _design_verdict(sums: SubclassSums) -> Integers:
    """Say whether the design allows the mixed model, whatever the values."""
    rank = np.diff(sums.slot_start) + (sums.group["within_xx"] > 0)
    return np.select(
        [sums.group["x_varies"] == 0, rank <= 2, sums.group["n"] - rank < 1],
        [Rule.CONSTANT_EMPLOYMENT, Rule.TOO_FEW_DISTRICTS, Rule.NO_RESIDUAL_FREEDOM],
        Rule.MIXED,
    )


@kernel
def _slots(sums: SubclassSums, index: int) -> Records:
    return sums.slot[sums.slot_start[index] : sums.slot_start[index + 1]]


@kernel
def _line(group: np.void, slots: Records, ratio: float) -> tuple[float, ...]:
    """Fit the line by generalised least squares, given the ratio sigma2_v / sigma2_e.

    District d weighs c_d (1 - gamma_d). The results are the total weight, the centre, the level
    there, the slope's precision, the slope, and the weighted residual sum of squares. A ratio of
    zero gives weighted least squares.
    """
    weight = centre = level = 0.0
    for slot in slots:
        w = slot["c"] / (1 + ratio * slot["c"])
        weight += w
        centre += w * slot["x_mean"]
        level += w * slot["y_mean"]
    centre /= weight
    level /= weight

    xx = group["within_xx"]
    xy = xx * group["within_slope"]
    for slot in slots:
        w = slot["c"] / (1 + ratio * slot["c"])
        xx += w * (slot["x_mean"] - centre) ** 2
        xy += w * (slot["x_mean"] - centre) * (slot["y_mean"] - level)
    slope = xy / xx

    rss = group["within_rss"] + group["within_xx"] * (group["within_slope"] - slope) ** 2
    for slot in slots:
        w = slot["c"] / (1 + ratio * slot["c"])
        rss += w * (slot["y_mean"] - level - slope * (slot["x_mean"] - centre)) ** 2
    return weight, centre, level, xx, slope, rss


@kernel
def _traces(
    slots: Records, ratio: float, weight: float, centre: float, xx: float
) -> tuple[float, float]:
    """Return n1 = tr(Z'M Z) and n2 = tr((Z'M Z)^2).

    Here Z'M Z = diag(w) - w w' / weight - (w dx)(w dx)' / xx.
    """
    n1 = n2 = ww = wwx = wwxx = 0.0
    for slot in slots:
        w, dx = slot["c"] / (1 + ratio * slot["c"]), slot["x_mean"] - centre
        leverage = w * (1 / weight + dx * dx / xx)
        n1 += w * (1 - leverage)
        n2 += w * w * (1 - 2 * leverage)
        ww += w * w
        wwx += w * w * dx
        wwxx += w * w * dx * dx
    return n1, n2 + (ww / weight) ** 2 + 2 * wwx**2 / (weight * xx) + (wwxx / xx) ** 2


@kernel
def _moment_variances(sums: SubclassSums, fittable: Integers, out: Records) -> None:
    """Estimate both variances by the fitting of constants, with their own variances for h."""
    for index in fittable:
        group, slots = sums.group[index], _slots(sums, index)
        n, r = group["n"], len(slots) + (1 if group["within_xx"] > 0 else 0)
        weight, centre, _, xx, _, y_m_y = _line(group, slots, 0.0)
        n1, n2 = _traces(slots, 0.0, weight, centre, xx)

        sigma2_e = group["within_rss"] / (n - r)
        excess = y_m_y - (n - 2) * sigma2_e
        sigma2_v = 0.0 if abs(excess) <= ROUNDING * y_m_y else excess / n1
        var_e = 2 * sigma2_e**2 / (n - r)
        var_v = (
            2
            / n1**2
            * (
                (r - 2) * (n - 2) * sigma2_e**2 / (n - r)
                + 2 * n1 * sigma2_e * sigma2_v
                + n2 * sigma2_v**2
            )
        )
        cov = -(r - 2) * var_e / n1
        out[index]["sigma2_v"] = sigma2_v
        out[index]["sigma2_e"] = sigma2_e
        out[index]["h"] = sigma2_e**2 * var_v + sigma2_v**2 * var_e - 2 * sigma2_e * sigma2_v * cov


@kernel
def _score(group: np.void, slots: Records, ratio: float) -> tuple[float, bool]:
    """Return a number with the sign of the deviance's slope, and whether that stays positive.

    The slope is n1 - (n - 2) |Z'M y|^2 / rss. The quotient of its terms is linear in the ratio
    for a balanced design, so secants find its root in few steps.
    """
    weight, centre, level, xx, slope, rss = _line(group, slots, ratio)
    n1 = pull = 0.0
    for slot in slots:
        w, dx = slot["c"] / (1 + ratio * slot["c"]), slot["x_mean"] - centre
        n1 += w * (1 - w * (1 / weight + dx * dx / xx))
        pull += (w * (slot["y_mean"] - level - slope * dx)) ** 2
    # ratio n1 only rises, and the right side, which bounds ratio times the second term, only falls.
    settled = ratio * n1 > (group["n"] - 2) * (1 - group["within_rss"] / rss)
    return n1 * rss / ((group["n"] - 2) * pull) - 1, settled


@kernel
def _deviance(group: np.void, slots: Records, ratio: float) -> float:
    """Return -2 log restricted likelihood, with sigma2_e profiled out, up to a constant."""
    weight, _, _, xx, _, rss = _line(group, slots, ratio)
    deviance = (group["n"] - 2) * np.log(rss) + np.log(weight * xx)
    for slot in slots:
        deviance += np.log1p(ratio * slot["c"])
    return deviance


@kernel
def _root(group: np.void, slots: Records, a: float, at_a: float, b: float, at_b: float) -> float:
    """Find the score's root between a and b, by the Illinois form of false position."""
    for _ in range(100):
        ratio = (a * at_b - b * at_a) / (at_b - at_a)
        score = _score(group, slots, ratio)[0]
        if abs(score) <= ROUNDING or abs(ratio - b) <= ROUNDING * ratio:
            break
        a, at_a = (b, at_b) if score * at_b < 0 else (a, at_a / 2)
        b, at_b = ratio, score
    return ratio


@kernel
def _reml_variances(sums: SubclassSums, fittable: Integers, out: Records) -> None:
    """Estimate both variances by REML, scanning their ratio.

    Small unbalanced groups can have several local maxima, so the scan compares them all.
    """
    for index in fittable:
        group, slots = sums.group[index], _slots(sums, index)
        largest = low = best = 0.0
        for slot in slots:
            largest = max(largest, slot["c"])
        high, at_low = FIRST_RATIO / largest, _score(group, slots, low)[0]
        settled = False
        while not settled and high < np.inf:
            at_high, settled = _score(group, slots, high)
            if at_low < 0 <= at_high:
                ratio = _root(group, slots, low, at_low, high, at_high)
                if _deviance(group, slots, ratio) < _deviance(group, slots, best):
                    best = ratio if ratio * largest > ROUNDING else 0.0
            low, at_low, high = high, at_high, high * RATIO_STEP

        weight, centre, _, xx, _, rss = _line(group, slots, best)
        n1, n2 = _traces(slots, best, weight, centre, xx)
        sigma2_e = rss / (group["n"] - 2)
        out[index]["sigma2_v"], out[index]["sigma2_e"] = best * sigma2_e, sigma2_e
        # The inverse information matrix, put into the definition of h, comes down to this.
        out[index]["h"] = 2 * sigma2_e**4 / (n2 - n1**2 / (group["n"] - 2))


@kernel
def _least_squares(sums: SubclassSums, served: Integers, models: MixedModels) -> None:
    """Fit the line and the district effects, given the variances."""
    for index in served:
        group, slots = sums.group[index], _slots(sums, index)
        fit = models.fits[index]
        sigma2_v, sigma2_e = models.raw[index]["sigma2_v"], models.raw[index]["sigma2_e"]
        weight, centre, level, xx, slope, _ = _line(group, slots, sigma2_v / sigma2_e)
        fit["level"], fit["centre"], fit["slope"] = group["origin"] + level, centre, slope
        fit["var_level"], fit["var_slope"] = sigma2_e / weight, sigma2_e / xx
        fit["sigma2_v"], fit["sigma2_e"], fit["h"] = sigma2_v, sigma2_e, models.raw[index]["h"]
        effect = models.effect[sums.slot_start[index] :]
        for position, slot in enumerate(slots):
            residual = slot["y_mean"] - level - slope * (slot["x_mean"] - centre)
            effect[position] = sigma2_v / (sigma2_v + sigma2_e / slot["c"]) * residual
