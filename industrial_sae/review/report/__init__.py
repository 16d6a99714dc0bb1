"""The page to review before signing."""
