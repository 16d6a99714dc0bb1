"""Fay-Herriot and Rao-Yu models of direct estimates."""
