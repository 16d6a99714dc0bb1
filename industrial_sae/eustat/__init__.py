"""The method that Eustat published in 2006, with a file for each step. pipeline.py calls them.

fallback.py               Which valid units serve each subclass: the NACE aggregation fallback
subclass_sums.py          The numba kernels that sum those units
battese_harter_fuller.py  The mixed model, with moment or REML variance components
ratio_model.py            The ratio model, where the mixed one does not serve
predictive_totals.py      Observed values, atypical ones included, plus predictions
prasad_rao.py             The mean squared error, with g4; bootstrap.py simulates it instead
survey_estimator.py       The province totals that ../totals/calibration.py takes if none are given
estimator.py              The result of these steps, and the same without one answer
"""
