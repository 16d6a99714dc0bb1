"""Each file format, the child process that parses the risky ones, and the limits."""
