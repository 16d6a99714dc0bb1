"""The models beyond the Eustat method. choosing.py fits the one that the settings name.

credibility/  The recommended model, which is also the reference of every robust error
logistic/     The model of a count, and of which units have any of a mostly zero amount
auxiliary.py  Covariates and the previous period, which extend any estimator
legacy/       The frozen first method and the pooled model

credibility_estimator.py fits the first two to a survey.
"""
