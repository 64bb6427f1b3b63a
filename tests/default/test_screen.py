"""Wild cells, and environments on another scale, must not spoil the rest of a table."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxge
from jaxge.default.problem import Problem
from jaxge.default.screen import screened

RNG = np.random.default_rng(3)
LOADINGS = RNG.normal([1, 0, 0], [0.2, 0.5, 0.5], (100, 12, 3))
X = RNG.normal(10, 2, (100, 1, 12)) + RNG.normal(size=(100, 40, 3)) @ LOADINGS.mT
X += 0.7 * RNG.normal(size=X.shape)
OBSERVED, FIRST = RNG.random(X.shape) < 0.8, np.arange(12) == 0
WILD = RNG.random(X.shape) < 0.05


def run(x, observed=OBSERVED):
    return jax.device_get(jaxge.impute_batch(jaxge.impute, x, observed))


def ratios(found, other, cells):
    """Of the errors, and of the standard errors."""
    sizes = [
        [np.linalg.norm(a[cells]) for a in (r.completed - X, r.std_error)] for r in (found, other)
    ]
    return np.divide(*sizes)


@jax.jit
@jax.vmap
def screen(x, observed):
    return screened(Problem(x, observed), None)


def test_an_ordinary_table_is_left_exactly_as_it_is():
    problem, scales = screen(X, OBSERVED)
    assert_array_equal(problem.x, X)
    assert (problem.trust[OBSERVED] == 1).all()
    assert not scales.shift.any()


def test_cells_that_are_ten_times_too_large_count_as_holes():
    found = ratios(run(np.where(WILD, 10 * X, X)), run(X, OBSERVED & ~WILD), ~OBSERVED)
    assert (found < [1.15, 1.3]).all()


def test_the_cells_weights_show_outliers():
    x = X[0] + 6 * np.outer(np.arange(40) == 1, np.arange(12) == 1)
    x[2, 2] = 9999
    weights = np.array(jaxge.fit(x).cell_weights)
    assert weights[2, 2] < 0.001
    assert np.argsort(weights, None)[1] == 13
    assert_allclose(np.median(weights), 1, atol=0.15)


@pytest.mark.parametrize("factor", [0.001, 3, 10, 1000])
def test_an_environment_on_another_scale_is_predicted_on_it_and_spoils_no_other(factor):
    scaled = np.where(FIRST, factor * X, X)
    found, plain = run(scaled), run(X)
    assert (ratios(found, plain, ~OBSERVED & ~FIRST) < 1.05).all()
    back = found._replace(completed=found.completed / factor, std_error=found.std_error / factor)
    assert_allclose(ratios(back, plain, ~OBSERVED & FIRST), 1, atol=0.15)


@pytest.mark.parametrize("factor", [3, 10, 1000])
def test_such_a_site_with_three_values_is_covered(factor):
    x, observed = (
        np.where(FIRST, factor * X, X),
        np.where(FIRST, np.arange(40)[:, None] < 3, OBSERVED),
    )
    found = run(x, observed)
    assert (abs(found.completed - x) < 1.96 * found.std_error)[~observed & FIRST].mean() > 0.88


def test_a_constant_environment_gets_its_constant():
    found = run(np.where(FIRST, 0.1, X))
    assert_allclose(found.completed[..., 0], 0.1, rtol=1e-9)
    assert not found.std_error[..., 0].any()
    assert (ratios(found, run(X), ~OBSERVED & ~FIRST) < 1.05).all()


def test_an_outstanding_genotype_and_skewed_traits_are_data():
    rng = np.random.default_rng(0)
    susceptible = X + 80 * np.outer(np.arange(40) == 0, np.arange(12) < 7)
    lodging = [rng.uniform(1, 10, X.shape) * (rng.random(X.shape) < k) for k in (0.1, 0.2, 0.4)]
    adjusted = lodging[1] + 0.05 * rng.normal(size=X.shape)
    floored, counts = np.maximum(X - 11, 0), np.exp(X - X.mean(1, keepdims=True))
    for x in (susceptible, *lodging, adjusted, floored, counts):
        trust = screen(x, np.ones(X.shape, bool))[0].trust
        assert (trust[x > 0.5] > 0.5).mean() > 0.998


def test_a_code_among_tied_scores_is_wild():
    scores = np.round(np.maximum(X - X.mean(1, keepdims=True), 0)) + 1
    scores[:, 0, 0] = 9999
    assert (screen(scores, np.ones(X.shape, bool))[0].trust[:, 0, 0] < 0.001).all()


def test_additive_tables_with_odd_looking_environments_come_back_exactly():
    effects = np.where(np.arange(40) < 8, 0, X[:, :, 0])[..., None]
    effects[:, -1] = 1e4
    x, observed = effects + X[:, :1], np.where(FIRST, np.arange(40)[:, None] < 8, OBSERVED)
    assert_allclose(run(x, observed).completed, x, atol=1e-6)
