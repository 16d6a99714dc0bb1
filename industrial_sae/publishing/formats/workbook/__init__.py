"""The yearbook: its sheets, and reading its lists back."""
