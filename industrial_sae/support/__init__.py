"""Helpers that know nothing of surveys: arrays, kernels, threads and safe writing."""
