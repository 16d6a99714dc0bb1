"""Read each file format within limits of size, and parse the risky ones in a child process."""
