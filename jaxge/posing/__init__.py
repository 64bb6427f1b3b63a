"""From a labelled trial and what its owner knows, to the `Problem` that the methods read."""
