"""A run: making it, storing it, and questioning it."""
