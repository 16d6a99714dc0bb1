"""One tolerant reader for every table: files and frames in, typed columns and faults out."""
