"""The HTML report on a run, for the person who signs its figures."""
