"""A run: how it is made, stored, read back and corrected.

making.py     From cleaned inputs, through ../pipeline.py, to the tables (tables.py)
record.py     What a run holds
store/        Its folder, the stored names, and earlier formats
recompute.py  A run with corrections, which keeps what they leave unchanged (unchanged.py)
fitted.py     Its stored fits laid over its directory, for whatever follows a run
"""
