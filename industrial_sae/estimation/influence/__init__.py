"""Which answers move a district's total most."""
