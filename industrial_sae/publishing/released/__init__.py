"""What is public already."""
