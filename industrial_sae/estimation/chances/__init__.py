"""Each establishment's chance of having a trait. docs/counts.md has the formulas.

terms.py    What the log of the odds may depend on, beside activity and area
fitting.py  The logistic mixed model
model.py    What a run keeps: the chances of a count, or those that multiply an amount
"""
