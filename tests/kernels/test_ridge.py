import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxge
from tests.support import TALL, WIDE, mask, table


def sweep(y, holes, penalty):
    """Each hole's own ridge regression on the table without its row and column."""
    mean, sd = y.mean(0), y.std(0, ddof=1)
    z, new = (y - mean) / sd, y.copy()
    for i, j in np.argwhere(holes):
        minor = np.delete(np.delete(z, i, 0), j, 1)
        normal = minor.T @ minor + penalty * np.eye(minor.shape[1])
        slopes = np.linalg.solve(normal, minor.T @ np.delete(z[:, j], i))
        new[i, j] = mean[j] + sd[j] * np.delete(z[i], j) @ slopes
    return new


def plain(x, observed, penalty):
    if x.shape[1] > len(x):
        return plain(x.T, observed.T, penalty).T
    y = np.where(observed, x, x.mean(0, where=observed))
    for _ in range(300):
        y = sweep(y, ~observed, penalty)
    return y


@pytest.mark.parametrize("shape", [TALL, WIDE])
def test_the_closed_form_and_its_slope_match_a_regression_for_each_hole(shape):
    x, observed = table(shape), mask(shape)

    def ours(penalty):
        options = {"rule": "max", "filter": "ridge", "penalty": penalty, "rtol": 1e-12}
        return jaxge.gabriel(x, observed, **options).completed

    value, slope = jax.jvp(ours, (2.0,), (1.0,))
    assert_allclose(value, plain(x, observed, 2.0))
    expected = (plain(x, observed, 2.0001) - plain(x, observed, 1.9999)) / 2e-4
    assert_allclose(slope, expected, atol=1e-6)


def test_descent_finds_the_interior_penalty_of_a_grid():
    x, ridge = (
        table() + np.random.default_rng(1).normal(size=TALL),
        {"rule": "max", "filter": "ridge"},
    )
    grid = np.geomspace(0.1, 100, 40)
    losses = [jaxge.cross_validate(jaxge.gabriel, x, penalty=p, **ridge).rmse for p in grid]
    assert 0 < np.argmin(losses) < 39
    assert jaxge.learn_penalty(x, starts=1, **ridge).loss < 1.001 * min(losses)
