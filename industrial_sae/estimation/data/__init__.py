"""The survey as arrays, and sums over it."""
