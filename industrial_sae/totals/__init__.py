"""These modules turn predictions into the final figures, for every estimator alike.

estimation.py      Observed plus predicted by cell, and every total above the cells
calibration.py     The move to the province totals
assisted.py        Model-assisted province totals, which may serve as the controls
exact_controls.py  The errors and intervals, given controls that have no error
identities.py      A further move to obey identities and rules, by balancing.py
intervals.py       The robust error and interval of any sum; ratios.py and change.py build on it
direct.py          The design's own estimates, which need no model
unit_values.py     A stored fit laid over the directory, and each establishment's final value
"""
