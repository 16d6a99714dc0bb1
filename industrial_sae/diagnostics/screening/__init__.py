"""Selective editing: which answers are worth a call to the firm.

slips.py      What each answer should be, the chance that it is wrong, and in what way
suspects.py   What that would do to the districts' totals, and so the order of the calls
answers.py    The list as a table and as notes, in plain words
"""
