"""A run's folder, in today's format and the earlier ones."""
