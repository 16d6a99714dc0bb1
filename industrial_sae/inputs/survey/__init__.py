"""Check the survey's own tables: directory, sample, controls and sectors."""
