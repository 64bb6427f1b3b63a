import jax
import numpy as np
from numpy.testing import assert_allclose
from scipy import stats

from jaxge.mixed import truncated


def test_a_large_table_is_cut_off_once_in_every_cell(monkeypatch):
    monkeypatch.setattr(truncated, "_AT_ONCE", 12)
    rng = np.random.default_rng(0)
    mean, sd = rng.normal(size=(11, 4)), rng.uniform(0.5, 2, (11, 4))
    # No bound reaches the first block, and the last overlaps the one before.
    lower, upper = np.where(np.arange(11) < 3, -99, -0.5)[:, None], np.full(4, 50.0)
    expected = stats.truncnorm((lower - mean) / sd, (upper - mean) / sd, mean, sd)
    found = jax.jit(truncated.within)(mean, sd, (lower, upper))
    assert_allclose(found, [expected.mean(), expected.std()], atol=1e-7)
    slope = jax.grad(lambda mean: truncated.within(mean, sd, (lower, upper))[0].sum())(mean)
    assert_allclose(slope, expected.var() / sd**2, atol=1e-6)
