"""Public trials by name, with their citations."""

from jaxge.trials.datasets import citation, load, names, path

__all__ = ["citation", "load", "names", "path"]
