"""Making a run, its tables, its folder, and recomputing it."""
