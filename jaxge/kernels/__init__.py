"""How methods are made fast: small-matrix decompositions, and each method's tuned sweep."""
