"""The companion estimators, for areas without a unit-level directory."""
