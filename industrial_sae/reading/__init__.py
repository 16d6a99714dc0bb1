"""One tolerant reader turns every file or frame into typed columns and faults."""
