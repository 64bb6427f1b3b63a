"""The methods by name: what to cite for each, and roughly how long it takes."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jaxge

DEFAULT = "stacked-shrinkage"


class Entry(NamedTuple):
    """A method's source, and the seconds of one sweep from (long side, short side, holes)."""

    citation: str
    sweep: Callable[[int, int, int], float]
    stops_early: bool = False


def _one_svd(long: int, short: int, holes: int) -> float:
    return 2e-10 * long * short**2 + 5e-10 * short**3 + 2e-7 * short**2 + 5e-8 * long * short


def _per_row(long: int, short: int, holes: int) -> float:
    return (long + short) * (1e-9 * short**3 + 2e-7 * short**2)


_COMPARISON = (
    "Arciniegas-Alarcón, García-Peña, Krzanowski and Dias (2014), "
    "Communications in Biometry and Crop Science 9(2)"
)
METHODS = {
    DEFAULT: Entry("jaxge's own: shrinkage predictors stacked by cross-validation", _one_svd, True),
    "additive": Entry(
        "least-squares genotype and environment effects", lambda *size: _one_svd(*size) / 60, True
    ),
    "em-ammi": Entry(
        "Paderewski (2013), Communications in Biometry and Crop Science 8(2), 60-69", _one_svd
    ),
    "em-svd": Entry(_COMPARISON, _one_svd),
    "em-sreg": Entry("EM on the sites-regression model", _one_svd),
    "biplot": Entry(_COMPARISON, _one_svd, True),
    "gabriel": Entry(
        "Arciniegas-Alarcón, García-Peña, Dias and Krzanowski (2010), Biometrical Letters 47(1)",
        lambda long, short, holes: _per_row(0, short, holes) + 1e-8 * holes * short**2,
    ),
    "dfmi": Entry(_COMPARISON, lambda *size: 5 * _per_row(*size)),
    "eigenvector": Entry("the eigenvector predictor of Bro et al. (2008)", _per_row, True),
    "regularised-pca": Entry("Josse and Husson (2012)", _one_svd),
    "soft-impute": Entry("Mazumder, Hastie and Tibshirani (2010)", _one_svd),
}


def canonical(name: str) -> str:
    """A method's name as the catalogue spells it."""
    spelled = name.strip().lower().replace("_", "-").replace("regularized", "regularised")
    spelled = DEFAULT if spelled in ("impute", "default") else spelled
    if spelled not in METHODS:
        raise ValueError(f"method must be one of {', '.join(METHODS)}; not {name!r}")
    return spelled


def function(name: str) -> Callable[..., Any]:
    """The method of this name."""
    return getattr(jaxge, name.replace("-", "_"))


def seconds(name: str, shape: tuple[int, int], holes: int, max_iter: int | None = None) -> float:
    """The order of magnitude of one run on a CPU core."""
    entry, cells = METHODS[name], math.prod(shape)
    # EM forgets its start at about the share of cells that are missing, or slower.
    sweeps = 60 if entry.stops_early else min(2000, 20 + 60 * holes / max(cells - holes, 1))
    return entry.sweep(max(shape), min(shape), holes) * min(sweeps, max_iter or sweeps)
