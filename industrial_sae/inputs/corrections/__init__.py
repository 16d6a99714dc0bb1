"""Lay corrected rows over tables that were already checked."""
