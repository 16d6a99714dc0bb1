"""Covariates, as a size measure that takes employment's place. Start at surveys.py."""
