"""Making a run, storing it, and working from it. Start at record.py, which says what one holds.

making/    From checked inputs to the tables
notes/     What a run tells its user
store/     The run's folder
fitted.py  The stored fit laid over the directory again, as ``tabulate`` needs it
"""
