"""The estimators that a run can choose. Each fits every variable, and gives its predictors."""
