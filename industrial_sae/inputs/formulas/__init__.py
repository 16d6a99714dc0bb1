"""Read the identities and ratios among the variables, and hold the answers to them."""
