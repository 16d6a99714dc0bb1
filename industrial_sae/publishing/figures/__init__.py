"""The figures that may be published: flagged, protected, and set beside earlier ones."""
