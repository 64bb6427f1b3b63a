import inspect
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxge
from jaxge import Status
from tests.reference import methods as reference
from tests.support import mask, masks, table


def shrunk(y, observed, *, shrinkage):
    return y.mean(0) + shrinkage * (y.mean(1, keepdims=True) - y.mean())


def truncated(y, observed, *, terms=1):
    u, d, vt = jnp.linalg.svd(y, full_matrices=False)
    return (u * d)[:, :terms] @ vt[:terms]


SHRUNK = jaxge.iterative(shrunk, shrinkage=1.0)
BY_SVD = jaxge.iterative(truncated, rtol=1e-12)


def test_it_works_wherever_a_built_in_method_does():
    x, stack, key = table(), masks(count=5), jax.random.key(0)
    batch = jaxge.impute_batch(SHRUNK, x, stack, rtol=1e-12)
    assert_allclose(batch.completed, jaxge.impute_batch(jaxge.additive, x, stack).completed)
    iterated, exact = (jaxge.cross_validate(method, x).rmse for method in (SHRUNK, jaxge.additive))
    assert_allclose(iterated, exact, rtol=1e-6)
    study = jaxge.simulate(key, x, [SHRUNK, jaxge.additive], rates=0.1, count=4, metrics=["pe"])
    assert study.methods == ("shrunk", "additive")
    assert_allclose(*study.metrics["pe"], rtol=1e-5)
    trial = jaxge.Trial(np.where(stack[1], x, np.nan), "abcdefghi", "ABCDE")
    assert_allclose(trial.impute(SHRUNK, rtol=1e-12).completed, batch.completed[1])
    assert {"shrinkage", "rtol", "sweeps"} <= set(inspect.signature(SHRUNK).parameters)


def test_statuses():
    x, observed = table(), mask()
    assert SHRUNK(x, observed, max_iter=2).status == Status.ITERATION_LIMIT
    assert SHRUNK(x, observed & (np.arange(5) > 0)).status == Status.NOT_ESTIMABLE
    assert SHRUNK(x, observed, shrinkage=1e200).status == Status.NON_FINITE
    assert_array_equal(SHRUNK(x, observed).completed[observed], x[observed])
    assert SHRUNK((x + 1000).astype(np.float32), observed).converged


def test_gradients_in_the_data_and_the_options():
    x, observed = table(), mask()

    def loss(v):
        filled = SHRUNK(x + v[1] * table(seed=1), observed, shrinkage=v[0], rtol=1e-13).completed
        return jnp.sin(filled).sum()

    point = np.array([0.7, 0.1])
    differences = [(loss(point + 1e-6 * e) - loss(point - 1e-6 * e)) / 2e-6 for e in np.eye(2)]
    assert_allclose(jax.jit(jax.grad(loss))(point), differences, rtol=1e-5)


def test_a_start_in_the_traits_units():
    x, observed = table(), mask()
    halving = jaxge.iterative(
        lambda y, observed: y / 2, lambda y, observed, *, first: first, first=3.0, sweeps=1
    )
    assert_allclose(halving(x, observed, first=8.0).completed[~observed], 4)


@pytest.mark.parametrize("stop", [{}, {"sweeps": 3}])
def test_a_step_may_call_lapack(stop):
    x, stack = table(), masks(count=4)

    def loss(method, x):
        return jnp.sin(jaxge.impute_batch(method, x, stack, **{"rtol": 1e-12, **stop})[0]).sum()

    with_gradient = jax.jit(jax.value_and_grad(lambda x: loss(BY_SVD, x)))
    # A batched call can hang jaxlib's thread pool.
    assert set(re.findall(r'num_batch_dims = "(\d)"', with_gradient.lower(x).as_text())) == {"0"}
    for ours, built_in in zip(
        with_gradient(x), jax.value_and_grad(loss, 1)(jaxge.em_svd, x), strict=True
    ):
        assert_allclose(ours, built_in, atol=1e-8)


def test_a_whole_number_may_fix_a_shape():
    x, stack = table(), masks(count=2)
    batch = jaxge.impute_batch(BY_SVD, x, stack, terms=2)
    assert_allclose(batch.completed[0], reference.em_svd(x, stack[0], rank=2)[0], atol=1e-4)


def test_mistakes_are_named():
    with pytest.raises(
        ValueError, match=r"step must return a table of shape \(9, 5\), not shape \(5,\)"
    ):
        jaxge.iterative(lambda y, observed: y.mean(0))(table())
    with pytest.raises(TypeError, match="step must return a table, not tuple"):
        jaxge.iterative(lambda y, observed: (y, y))(table())
    with pytest.raises(TypeError, match="unexpected keyword argument 'shrink'"):
        SHRUNK(table(), shrink=1)
    with pytest.raises(TypeError, match="neither step nor start takes it"):
        jaxge.iterative(shrunk, penalty=1)
    with pytest.raises(ValueError, match="rtol"):
        jaxge.impute_batch(SHRUNK, table(), masks(), rtol=-1.0)


def test_a_jump_out_of_the_steps_domain_is_taken_back():
    method = jaxge.iterative(lambda y, observed: y - 0.02 * (jnp.sqrt(y) - 0.05))
    result = method(np.array([[4, 2, 3], [8, np.nan, 5], [np.nan, 4, 7.0]]))
    assert result.status == Status.CONVERGED
    assert_allclose(result.completed[1, 1], 0.05**2, atol=1e-5)
