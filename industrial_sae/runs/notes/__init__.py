"""What a run tells its user, with the figures in columns and the sentence made last."""
