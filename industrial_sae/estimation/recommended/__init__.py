"""The recommended method: docs/recommended-method.md has each formula, under these headings.

measure.py      The size measure
strata.py       The two fits: who is in each, and with what weight
weights.py      Smoothing the weights
fitting.py      The rounds: residuals and dispersion, then each factor (part.py)
graduation.py   Smoothing along the size classes
credibility.py  Shrinking down a hierarchy
finishing.py    The level and the tail
model.py        What a run keeps, and its predictions
uncertainty.py  The error and the interval of a sum; groupings.py for other tables
linking.py      The previous period
constants.py    Every tuned constant
"""
