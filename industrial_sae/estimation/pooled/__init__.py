"""One model across all activities: an estimator, and the reference of robust errors."""
