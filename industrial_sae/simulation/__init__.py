"""Synthetic surveys whose true totals are known."""
