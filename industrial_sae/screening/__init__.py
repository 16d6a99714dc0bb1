"""Selective editing: which answers are worth a call to the firm.

expected.py   what each answer should be, from the firm's other data and from its peers
slips.py      the chance that it is wrong, and in what way
suspects.py   what that would do to the districts' totals, and so the order of the calls
wording.py    the list as a table, in plain words
"""
