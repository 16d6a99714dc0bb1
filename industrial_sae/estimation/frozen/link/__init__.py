"""The first way of fitting a link to the previous period. Start at fit.py."""
