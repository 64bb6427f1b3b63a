"""Methods in NumPy whose scores are known, and the settings of the stored benchmark."""

import collections

import jax
import numpy as np

from tests.support import table

KEY, X = jax.random.key(0), table((12, 6))
Answer = collections.namedtuple("Answer", "completed std_error")


def one_too_high(x, observed):
    """The truth plus 1. Its intervals hold that in the first three environments only."""
    assert np.isnan(np.asarray(x)[~observed]).all()
    return Answer(X + 1, np.repeat([0.52, 0.5], 3))
