"""Design-based totals by area."""
