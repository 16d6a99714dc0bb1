"""Predicting from the previous period's run. predictor.py has the formula."""
