"""The methods by name: what to cite for each, and roughly how long it takes."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jaxge
from jaxge.errors import ArgumentError

if TYPE_CHECKING:
    from jaxge.core.method import About

DEFAULT = "impute"
NETWORK = "learned-shrinkage"
# These take weights and bounds, and give standard errors and proper draws.
SHRINKAGE = (DEFAULT, NETWORK)
# Each is the function `jaxge.NAME`, with `_` for `-`. Naming them here loads no JAX.
METHODS = (
    *(DEFAULT, "additive", "biplot", "dfmi", "eigenvector", "em-ammi", "em-sreg", "em-svd"),
    *("gabriel", NETWORK, "regularised-pca", "soft-impute"),
)


def canonical(name: str) -> str:
    """A method's name as the catalogue spells it."""
    spelled = name.strip().lower().replace("_", "-").replace("regularized", "regularised")
    spelled = DEFAULT if spelled == "default" else spelled
    if spelled not in METHODS:
        raise ArgumentError(f"method must be one of {', '.join(METHODS)}; not {name!r}")
    return spelled


def function(name: str) -> Callable[..., Any]:
    """The method of this name."""
    return getattr(jaxge, name.replace("-", "_"))


def about(name: str) -> "About":
    """What the method of this name says of itself."""
    from jaxge.core import method

    entry = method.about(function(name))
    assert entry, f"{name} is listed as a method, but lacks @built_in"
    return entry


def seconds(name: str, shape: tuple[int, int], holes: int, max_iter: int | None = None) -> float:
    """The order of magnitude of one run on a CPU core."""
    entry, cells = about(name), math.prod(shape)
    # EM forgets its start at about the share of cells that are missing, or slower.
    sweeps = 60 if entry.stops_early else min(2000, 20 + 60 * holes / max(cells - holes, 1))
    return entry.sweep(max(shape), min(shape), holes) * min(sweeps, max_iter or sweeps)
