"""Tables that the tests share."""

import contextlib
import functools
import os
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxge
from jaxge.methods import catalogue

FIXTURES = Path(__file__).parent / "fixtures"
PAPER_TABLES = {
    "eucalyptus": "lavoranti.eucalyptus",
    "wheat": "yan.winterwheat",
    "barley": "yang.barley",
}
METHODS = [name.replace("-", "_") for name in catalogue.METHODS]
TALL, WIDE = (9, 5), (5, 8)


def thorough(*values):
    """A costly case. `.ci/run` and `pytest -m thorough` run it, and plain `pytest` does not."""
    return pytest.param(*values, marks=pytest.mark.thorough)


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


def families():
    """Dosages of 40 lines in five families, and a trial of 4 environments that follows them."""
    rng = np.random.default_rng(0)
    founders = np.repeat(rng.integers(2, size=(5, 60)), 8, 0)
    dosages = 2.0 * (founders ^ (rng.random((40, 60)) < 0.05))
    effects = rng.normal(size=(60, 1)) + rng.normal(size=(60, 4))
    return dosages, 20 + dosages @ effects / 8 + 0.4 * rng.normal(size=(40, 4))


def mask(shape=TALL, seed=0, holes=3):
    """Holes in different rows and columns."""
    rng = np.random.default_rng(seed)
    observed = np.ones(shape, bool)
    observed[rng.permutation(shape[0])[:holes], rng.permutation(shape[1])[:holes]] = False
    return observed


def masks(shape=TALL, count=20, seed=0):
    return np.stack([mask(shape, seed + k, 1 + k % 4) for k in range(count)])


@contextlib.contextmanager
def compilations():
    """A list that gains an entry for each program compiled."""
    found = []

    def count(event, *_, **__):
        found.extend([event] * event.endswith("backend_compile_duration"))

    jax.monitoring.register_event_duration_secs_listener(count)
    try:
        yield found
    finally:
        jax.monitoring.unregister_event_duration_listener(count)
