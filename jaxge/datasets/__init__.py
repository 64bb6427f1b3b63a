"""Public trials by name, with their citations. Each is downloaded on first use."""

from jaxge.datasets.loading import citation, load, names, path

__all__ = ["citation", "load", "names", "path"]
