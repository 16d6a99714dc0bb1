"""The office's labels and language for the published tables."""
