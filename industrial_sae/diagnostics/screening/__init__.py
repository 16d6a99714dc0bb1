"""Selective editing: which answers are worth a call to the firm.

expected.py   What each answer should be, from the firm's other data and from its peers
slips.py      The chance that it is wrong, and in what way
suspects.py   What that would do to the districts' totals, and so the order of the calls
answers.py    The list as a table and as notes, in plain words
"""
