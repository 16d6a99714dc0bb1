"""Turn files and frames into one checked, integer-coded survey."""
