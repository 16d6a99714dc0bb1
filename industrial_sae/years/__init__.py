"""Runs of different periods: what is alike in them, their changes, and series."""
