"""From a survey's arrays to totals and errors. Start at predictor.py, then follow a total:

data/         The survey as arrays, and the words for them
estimators/   choosing.py fits the estimator that the settings name, and the reference
recommended/  The model of estimator "robust", which is every estimator's reference
chances/      The model of a count, and of which units have any of a mostly zero amount
totals/       Observed plus predicted by cell, calibrated, and summed into rows
errors/       intervals.py gives a row's robust_rmse, lower and upper
fit.py        What a run keeps, from which other tables are worked out later

published/, pooled/ and frozen/ are other models. covariates/ and previous/ extend any of them.
"""
