"""From predictions to the final figures: calibration, identities, and each unit's share."""
