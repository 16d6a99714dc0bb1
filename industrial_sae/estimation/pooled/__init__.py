"""The plain model across all activities, of estimator "pooled". Start at model.py."""
