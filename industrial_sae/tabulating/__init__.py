"""Any table from one run."""
