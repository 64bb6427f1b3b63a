"""The network of `learned_shrinkage`, and its parts for models of your own."""

from jaxge.default.network.features import Baseline, Features
from jaxge.default.network.layers import initial
from jaxge.default.network.parts import features, ridge_layer
from jaxge.default.storage import shipped_network as shipped

__all__ = ["Baseline", "Features", "features", "initial", "ridge_layer", "shipped"]
