"""Each establishment's chance of a value other than zero, by a logistic mixed model."""
