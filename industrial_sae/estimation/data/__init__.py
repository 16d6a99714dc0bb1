"""The survey as arrays, and sums over it. Start at survey.py, which has the letters of shapes.

cell   A subclass in a district (layout.py)
entry  One establishment, or several alike that are summed (Units, entries.py)
slot   The entries of a cell that count in the same totals (sums.py)
row    One total of a table (Domains, Sums); but a "row of the directory" is an establishment
"""
