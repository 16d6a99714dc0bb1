"""Every tuned constant of the recommended method, with its reason.

docs/methods/recommended.md gives the measured effect of each. A run keeps those that its stored fit
needs, so a change here moves no figure of a stored run. Raise VERSION when a formula changes.
"""

from typing import Any

VERSION = 3

# The fit.
HUBER = 4.0  # standard deviations at which a residual is cut, so that no answer steers a factor
TRIM = 8  # so many of a sum's largest terms are set to the next one, so that none steers the level
TRIM_SHARE = 0.05  # of the answers other than zero, at most: few values have none to spare
RESTORED = 1 / 3  # the largest Pareto index by which the trimmed terms' mean excess is put back
NEIGHBOURS = (
    10.0  # units' worth of belief that a size band is like the next, or a division like all
)
SIBLINGS = 100.0  # before any data, the variance between siblings is one unit's over this
INFORMATIVE = 4.0  # the chi-square from which the weights, or a covariate, begin to count

# The size measure.
USUAL = 4.0  # times a covariate's typical value; what lies beyond may say less about the variable
LOW = 0.05  # times that value; below it, a large unit may be filed under another's name
LEAST_EMPLOYMENT = 0.005  # of its coefficient when alone, so that no unit's measure is zero
FEWEST = 10  # answers that a coefficient of its own needs, here and in the link

# The interval.
TAIL = 2.0  # the Pareto tail holds this many times the root of the number of values
HEAVIEST = 0.6  # its index at most: towards 1, its mean has no bound
UNSEEN = 0.7  # how much higher that index may be, relatively: most samples miss the giants
ESTIMATED = (
    2.0  # widens the parameters' variances, which few districts and skewed answers understate
)
EXTRAPOLATION = 0.35  # standard deviations by which units with no chance of selection may differ

# The link.
OUTLIER = 20.0  # times the usual size, from which a carried answer may be a slip
FORGOTTEN = 0.05  # below this share of a unit's variance, its answer is not carried

# The chances: standard deviations of the coefficients of the log odds, before any data.
VAGUE = 2.5  # of a slope or a step, which only keeps it finite (Gelman and others, 2008)
BEND = 0.5  # of a change of slope; and at most of the effect of an activity or an area

# Not tuned: these only say how closely the equations are solved.
TOLERANCE = 1e-4  # the change in the fitted values, over their sum, at which the rounds stop
MOST_ROUNDS = 200


def method_record() -> dict[str, Any]:
    """Return the version and the constants, under the names that a run's manifest gives them."""
    constants = {
        "HUBER": HUBER,
        "TRIM": TRIM,
        "TRIM_SHARE": TRIM_SHARE,
        "RESTORED": RESTORED,
        "NEIGHBOURS": NEIGHBOURS,
        "SIBLINGS": SIBLINGS,
        "INFORMATIVE": INFORMATIVE,
        "USUAL": USUAL,
        "LOW": LOW,
        "LEAST_EMPLOYMENT": LEAST_EMPLOYMENT,
        "FEWEST": FEWEST,
        "TAIL": TAIL,
        "HEAVIEST": HEAVIEST,
        "UNSEEN": UNSEEN,
        "ESTIMATED": ESTIMATED,
        "EXTRAPOLATION": EXTRAPOLATION,
        "OUTLIER": OUTLIER,
        "FORGOTTEN": FORGOTTEN,
        "VAGUE": VAGUE,
        "BEND": BEND,
        "TOLERANCE": TOLERANCE,
        "MOST_ROUNDS": MOST_ROUNDS,
    }
    return {"version": VERSION, "constants": constants}
