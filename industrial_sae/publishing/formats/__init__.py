"""The public files. Each is written from one Edition, and never sees the run."""
