"""What the default method and the network both promise."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxge
from tests.support import mask, masks, real, table


@pytest.fixture(params=["impute", "learned_shrinkage"])
def method(request):
    return getattr(jaxge, request.param)


def test_unit_and_order_do_not_matter_nor_the_batch(method):
    x, observed = table(), mask()
    result = method(x, observed)
    moved = method(50 * x[::-1, ::-1] + 3, observed[::-1, ::-1])
    assert_allclose((moved.completed[::-1, ::-1] - 3) / 50, result.completed, atol=1e-8)
    assert_allclose(moved.std_error[::-1, ::-1] / 50, result.std_error, atol=1e-8)
    stack = masks(count=4)
    assert_allclose(
        jaxge.impute_batch(method, x, stack).completed[3],
        method(x, stack[3]).completed,
        atol=1e-9,
    )


def test_an_additive_table_is_recovered(method):
    x, observed = np.add.outer(np.arange(9.0), [1, 5, 2, 8, 3]), mask()
    result = method(x, observed)
    assert_allclose(result.completed, x, atol=0.1)
    assert result.std_error.max() < 0.5


def test_weights_and_bounds(method):
    x, observed = table(), mask()
    plain = method(x, observed).completed
    assert_allclose(method(x, observed, weights=np.full(x.shape, 4.0)).completed, plain, atol=1e-9)
    row = np.argwhere(~observed)[0, 0]
    cell = (row, np.argmax(observed[row]))
    spoiled, weights = x.copy(), np.ones(x.shape)
    spoiled[cell], weights[cell] = x[cell] + 12, 1e-3
    errors = [
        np.abs(method(spoiled, observed, weights=w).completed - plain)[~observed].max()
        for w in (None, weights)
    ]
    assert errors[1] < errors[0] / 2
    bounded = method(x, observed, bounds=(20, None)).completed
    assert_allclose(bounded[observed], x[observed])
    assert ((bounded > 20) & (bounded < 20.1))[~observed].all()


@pytest.mark.parametrize(
    ("name", "count", "most"), [("kang.peanut", 10, 0.97), ("edwards.oats", 1, 0.99)]
)
def test_it_beats_the_additive_fit_and_its_intervals_cover(method, name, count, most):
    x = real(name).values
    stack = np.asarray(
        jaxge.masks.draw(jax.random.key(0), x, rate=0.2, count=count, estimable=True)
    )
    hidden = ~stack & ~np.isnan(x)
    results = [method(x, observed) for observed in stack]
    errors = (np.stack([r.completed for r in results]) - x)[hidden]
    additive = (np.asarray(jaxge.impute_batch(jaxge.em_ammi, x, stack, rank=0).completed) - x)[
        hidden
    ]
    assert np.linalg.norm(errors) / np.linalg.norm(additive) < most
    assert (
        0.88
        < np.mean(np.abs(errors) < 1.96 * np.stack([r.std_error for r in results])[hidden])
        < 0.99
    )


def test_slopes_on_the_environment_means_reach_a_barely_observed_environment(method):
    rng, levels = np.random.default_rng(0), np.linspace(-9, 9, 8)
    x = 20 + levels * (1 + 0.3 * rng.normal(size=(14, 1))) + 0.1 * rng.normal(size=(14, 8))
    observed = np.ones(x.shape, bool)
    observed[3:, -1] = False
    ours, additive = (
        np.linalg.norm(each(x, observed).completed - x) for each in (method, jaxge.additive)
    )
    assert ours < 1 / 3 * additive
