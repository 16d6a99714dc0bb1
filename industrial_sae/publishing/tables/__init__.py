"""A table as a set of sums of establishments."""
