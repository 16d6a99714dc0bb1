"""Identities and ratios among the variables: reading them, and holding the answers to them."""
