"""The credibility model, which the recommended preset uses and the settings call "robust".

docs/methods/recommended.md has each formula, and ../credibility_estimator.py fits it to a survey.

strata.py         The two fits of a variable: who is in each (members.py), their level and tails
fitting.py        The rounds: residuals and dispersion, then each factor (factors.py)
smoothing.py      Graduation along the size classes, and shrinkage down a hierarchy
model.py          What a run keeps, and its predictions
uncertainty.py    The error and the interval of a sum
size_measure.py   The measure that covariates give in place of employment
linking.py        The previous period
constants.py      Every tuned constant
"""
