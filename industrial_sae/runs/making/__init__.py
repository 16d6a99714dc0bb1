"""From checked inputs to a run; checking without one, and recomputing one. Start at pipeline.py."""
