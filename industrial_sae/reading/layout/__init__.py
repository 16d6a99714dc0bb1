"""Where a table stands among titles and footers, and which column is which."""
