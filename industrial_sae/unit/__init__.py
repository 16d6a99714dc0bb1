"""The yearly method on arrays; ``method.py`` is its table of contents."""
