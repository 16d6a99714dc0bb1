"""One subclass, from its sample to its totals."""
