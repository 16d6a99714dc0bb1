"""The recommended estimator, which is also the reference of every robust error and interval."""
