import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxge
from tests.support import METHODS, TALL, WIDE, mask, table, thorough

SHAPES = [TALL, WIDE, (4, 3)]
TABLES = [np.where(mask(shape, holes=2), table(shape), np.nan) for shape in SHAPES]
STACK, SIZES = jaxge.pad_tables(TABLES)
CASES = {name: getattr(jaxge, name) for name in METHODS} | {
    "rank 2, published": functools.partial(jaxge.em_svd, rank=2, stop="published"),
    "the authors'": functools.partial(jaxge.gabriel, restandardise=True, stop="published"),
    "a filter of the size": functools.partial(jaxge.em_sreg, rank=None, filter="flexible"),
}


def assert_own_results(found, method):
    for k, (x, (n, p)) in enumerate(zip(TABLES, SHAPES, strict=True)):
        alone = method(x)
        assert found.status[k] == alone.status
        assert_allclose(
            found.completed[k, :n, :p], alone.completed, atol=1e-5 if alone.converged else 1e-2
        )
        if hasattr(alone, "std_error"):
            assert_allclose(found.std_error[k, :n, :p], alone.std_error, atol=1e-6)
        assert np.isnan(found.completed[k]).sum() == STACK[k].size - n * p


# These pad by the same kernels as others.
ALIKE = ["biplot", "em_sreg", "soft_impute", "eigenvector", "the authors'"]


@pytest.mark.parametrize("case", [thorough(c) if c in ALIKE else c for c in CASES])
def test_each_table_gets_its_own_result_with_traced_sizes(case):
    run = jax.jit(lambda stack, sizes: jaxge.impute_batch(CASES[case], stack, sizes=sizes))
    assert_own_results(run(STACK, SIZES), CASES[case])
    emptied = run(STACK.at[2, 3].set(np.nan), SIZES).status
    assert emptied[2] == jaxge.Status.NOT_ESTIMABLE != emptied[1]


def test_a_wide_stack_and_the_gradient():
    def loss(x, sizes=None):
        return jnp.nansum(
            jnp.sin(jaxge.gabriel(x, ~jnp.isnan(x), sizes=sizes, rtol=1e-12)[0][:4, :3])
        )

    padded = jaxge.pad_tables(TABLES[2:], (5, 8))[0][0]
    assert_allclose(jax.grad(loss)(padded, (4, 3))[:4, :3], jax.grad(loss)(TABLES[2]), atol=1e-8)


def test_a_users_method_is_run_shape_by_shape():
    own = jaxge.iterative(lambda y, observed: y.mean(0) + y.mean(1, keepdims=True) - y.mean())
    assert_own_results(jaxge.impute_batch(own, STACK, sizes=SIZES), own)
    found = jaxge.impute_batch(lambda x, o: jnp.where(o, x, len(x)), STACK, sizes=SIZES)
    assert_array_equal(found[1, :5, :8], np.nan_to_num(TABLES[1], nan=5))
    with pytest.raises(ValueError, match="sizes cannot be traced here"):
        jax.jit(lambda sizes: jaxge.impute_batch(own, STACK, sizes=sizes))(SIZES)


def test_bad_sizes_are_named():
    for sizes in (SIZES[:2], SIZES + 5, SIZES * 0, SIZES / 2):
        with pytest.raises(ValueError, match="sizes must be"):
            jaxge.impute_batch(jaxge.em_svd, STACK, sizes=sizes)


@pytest.mark.parametrize("sizes", [np.asarray(SIZES), SIZES, SIZES.tolist()])
def test_sizes_that_are_closed_over_are_known_inside_jit(sizes):
    def run(stack):
        return jaxge.impute_batch(lambda x, o: jnp.where(o, x, len(x)), stack, sizes=sizes)

    assert_array_equal(jax.jit(run)(STACK)[1, :5, :8], np.nan_to_num(TABLES[1], nan=5))
