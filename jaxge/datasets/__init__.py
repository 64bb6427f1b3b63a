"""Public trials by name, with their citations."""

from jaxge.datasets.loading import citation, load, names, path

__all__ = ["citation", "load", "names", "path"]
