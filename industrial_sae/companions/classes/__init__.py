"""Royall's predictor from class-by-area cells."""
