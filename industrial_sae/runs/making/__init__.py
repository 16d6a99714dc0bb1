"""From checked inputs to a run. Start at pipeline.py; tables.py lays out its columns.

check.py validates without estimating. recompute.py and unchanged.py correct an earlier run.
"""
