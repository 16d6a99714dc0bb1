"""Predicting from the previous period's run. Start at fit.py."""
