"""Which cells would give a firm away, what hides them, and the proof."""
