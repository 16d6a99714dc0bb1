"""Corrected rows, laid over tables that were already checked."""
