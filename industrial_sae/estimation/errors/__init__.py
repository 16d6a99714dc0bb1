"""Errors and intervals: of any weighted sum, of a ratio, and of a change."""
