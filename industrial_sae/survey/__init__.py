"""The survey as arrays, and the seam that every model keeps to.

arrays.py       The directory and the sample, with the letters of all shapes. Start here
layout.py       Activities, areas, and every total of a run
design.py       How the sample was selected
sums.py         Many overlapping sums, and their variances
estimator.py    An Estimator is one method, fitted to all variables of a survey
predictor.py    A Predictor is one variable's parameters: values, and the error of any sum of them
link.py         Last period's run, as a predictor that wraps this period's

A *cell* is a subclass in a district. An *entry* is one establishment, or several alike that are
summed. A *slot* holds the entries of a cell that count in the same totals. A *row* is one total of
a table, but a "row of the directory" is an establishment.
"""
