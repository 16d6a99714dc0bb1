"""From a survey's arrays to totals and errors. Start at method.py."""
