"""The learned imputer: a small network that corrects the additive fit in one pass."""
