"""A run's folder. Start at folder.py, which writes, checks and reads it.

parameters.py and packing.py turn a fit into a table, and back. migration.py and earlier_fits.py
serve the earlier formats.
"""
