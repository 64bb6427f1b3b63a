"""Tables that the tests share."""

import functools
import os
from pathlib import Path

import numpy as np
import pytest

import jaxge
from jaxge.trials import catalogue

FIXTURES = Path(__file__).parent / "fixtures"
PAPER_TABLES = {
    "eucalyptus": "lavoranti.eucalyptus",
    "wheat": "yan.winterwheat",
    "barley": "yang.barley",
}
METHODS = [name.replace("-", "_") for name in catalogue.METHODS]
TALL, WIDE = (9, 5), (5, 8)


@functools.cache
def real(name):
    if not os.environ.get("JAXGE_DATA"):
        pytest.skip("needs the agridat trials: set JAXGE_DATA to the folder that holds them")
    return jaxge.datasets.load(PAPER_TABLES.get(name, name))


def table(shape=TALL, seed=0, mean=10.0):
    """Main effects, two interaction terms and a little noise."""
    rng, (n, p) = np.random.default_rng(seed), shape
    interaction = rng.normal(size=(n, 2)) * [0.9, 0.6] @ rng.normal(size=(2, p))
    return (
        mean
        + 1.5 * rng.normal(size=(n, 1))
        + rng.normal(size=p)
        + interaction
        + 0.1 * rng.normal(size=shape)
    )


def mask(shape=TALL, seed=0, holes=3):
    """Holes in different rows and columns."""
    rng = np.random.default_rng(seed)
    observed = np.ones(shape, bool)
    observed[rng.permutation(shape[0])[:holes], rng.permutation(shape[1])[:holes]] = False
    return observed


def masks(shape=TALL, count=20, seed=0):
    return np.stack([mask(shape, seed + k, 1 + k % 4) for k in range(count)])
