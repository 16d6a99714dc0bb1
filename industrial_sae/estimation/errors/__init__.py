"""Errors and intervals. Start at intervals.py, for a total; ratios.py and change.py build on it.

The reference's own variance and bounds come from recommended/uncertainty.py.
"""
