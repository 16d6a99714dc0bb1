"""From predictions to the final figures, in this order:

cell_totals.py  Observed plus predicted, moved to the controls by calibration.py
identities.py   Moved again to obey identities, by balancing.py
rows.py         Summed into every total of the run, with its errors and interval
unit_values.py  Later, for other tables: shared out among the establishments
"""
