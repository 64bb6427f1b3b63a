"""The settings of the studies in `tests/fixtures`. Those were written by releases, and stay."""

from functools import partial

import jax
import numpy as np

import jaxge
from tests.reference import methods as reference

KEY = jax.random.key(3)
ADDITIVE = {"additive": partial(jaxge.em_ammi, rank=0)}
SAVED_TABLE = np.arange(30.0).reshape(6, 5) ** 2 % 7 + np.arange(5)


def small(**changes):
    settings = {"key": KEY, "x": SAVED_TABLE, "methods": ADDITIVE, "rates": [0.1, 0.2], "count": 10}
    return jaxge.simulate(**{**settings, "metrics": ["pe"], "block": 4, **changes})


def reference_errors(count=10, rtol=1e-7):
    stack = np.asarray(jaxge.masks.draw(KEY, SAVED_TABLE, rate=0.2, count=count))
    errors = [
        (reference.em_ammi(SAVED_TABLE, m, rank=0, rtol=rtol).completed - SAVED_TABLE)[~m]
        for m in stack
    ]
    return [np.sqrt(np.mean(e**2)) for e in errors]
