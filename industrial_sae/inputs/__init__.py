"""Files and frames in; one checked, integer-coded survey out."""
