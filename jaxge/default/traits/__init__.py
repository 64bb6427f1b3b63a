"""Several traits at once: each one's fitted model, and a regression on the others."""
