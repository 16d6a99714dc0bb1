"""The method that Eustat published in 2006. Start at steps.py."""
