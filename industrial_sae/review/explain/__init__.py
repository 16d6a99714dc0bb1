"""Explanations follow one subclass or one published total, from the sample to its figure."""
