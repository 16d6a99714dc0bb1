"""What the columns of a survey seem to hold, beyond what the run is told."""
