"""The rules that every method keeps."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxge
from jaxge import Status
from tests.support import METHODS, mask, real, table, thorough


@pytest.fixture(params=METHODS)
def method(request):
    return getattr(jaxge, request.param)


def test_hard_cases_get_a_status(method):
    x, observed = table(), mask()
    clean = method(x, observed)
    for junk in (np.nan, np.inf, -1e300):
        assert_array_equal(method(np.where(observed, x, junk), observed).completed, clean.completed)
    assert_array_equal(method(np.ma.masked_array(x, ~observed)).completed, clean.completed)

    whole = method(x)
    assert (whole.iterations, whole.converged) == (0, True)
    assert_array_equal(whole.completed, x)

    blocks = np.equal.outer(np.arange(9) < 5, np.arange(5) < 3)
    for broken in (
        observed & (np.arange(5) > 0),
        observed & (np.arange(9) > 0)[:, None],
        blocks,
        observed & False,
    ):
        result = method(x, broken)
        assert (result.status, result.converged) == (Status.NOT_ESTIMABLE, False)
        assert np.isfinite(result.completed).all()

    infinite = x.copy()
    infinite[tuple(np.argwhere(observed)[0])] = np.inf
    result = method(infinite, observed)
    assert (result.status, result.converged) == (Status.NON_FINITE, False)
    assert_array_equal(np.asarray(result.completed)[observed], infinite[observed])

    hole_column = np.argwhere(~observed)[0, 1]
    assert np.isfinite(
        method(np.where(np.arange(5) == hole_column, 0.1, x), observed).completed
    ).all()
    assert_allclose(method(np.full(x.shape, 0.7), observed).completed, 0.7, rtol=1e-6)
    assert_array_equal(
        method(x.round().astype(int), observed).completed, method(x.round(), observed).completed
    )


def test_two_by_two(method):
    assert np.isfinite(method(np.array([[1.0, 2], [3, np.nan]])).completed).all()


def test_float32_under_strict_modes_with_a_large_mean(method):
    x, observed = table(), mask()
    x = (x + 1000 * x.std()).astype(np.float32)
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        single = method(x, observed)
    double = method(x.astype(float), observed)
    assert single.completed.dtype == jnp.float32
    assert single.converged == double.converged
    if double.converged:
        assert_allclose(single.completed, double.completed, atol=1e-3 * x.std(), rtol=0)


@pytest.mark.parametrize("name", ["eucalyptus", thorough("crossa.wheat")])
def test_float32_on_real_tables(name):
    x = real(name).values
    observed = np.asarray(jaxge.masks.draw(jax.random.key(0), x, rate=0.1)[0])
    for method in (jaxge.em_svd, jaxge.gabriel, jaxge.biplot):
        for shift in (0, 1000 * x.std()):
            single, double = (
                method((x + shift).astype(dtype), observed) for dtype in (np.float32, float)
            )
            assert single.converged
            assert_allclose(single.completed, double.completed, atol=1e-3 * x.std(), rtol=0)


def test_rank_too_high_is_lowered():
    x, observed = table(), mask()
    result = jaxge.gabriel(x, observed, rank=9)
    assert result.status == Status.RANK_LOWERED
    assert_array_equal(result.completed, jaxge.gabriel(x, observed, rank=4).completed)
    observed[0] = np.arange(5) == 0
    result = jaxge.em_ammi(x, observed, rank=2)
    assert (result.status, result.rank, result.converged) == (Status.RANK_LOWERED, 0, True)
    assert_allclose(result.completed, jaxge.em_ammi(x, observed, rank=0).completed, atol=1e-9)


def test_numbers_and_masks_are_traced():
    @jax.jit
    @chex.assert_max_traces(n=1)
    def run(observed, number):
        return jaxge.gabriel(
            table(),
            observed,
            penalty=number,
            weight=1 - number,
            threshold=0.5 + number,
            rtol=number * 1e-6,
        )

    assert not np.allclose(run(mask(), 0.1).completed, run(mask(seed=1), 0.2).completed)


@pytest.mark.parametrize(
    ("method", "options"),
    [
        (jaxge.gabriel, {"rule": "best"}),
        (jaxge.gabriel, {"penalty": -1}),
        (jaxge.gabriel, {"threshold": 1.5}),
        (jaxge.gabriel, {"filter": "gentle"}),
        (jaxge.em_svd, {"rank": -1}),
        (jaxge.em_svd, {"rank": 1.5}),
        (jaxge.em_svd, {"rtol": np.nan}),
        (jaxge.em_svd, {"max_iter": 0}),
        (jaxge.em_svd, {"stop": "never"}),
        (jaxge.em_ammi, {"step_factor": 3}),
        (jaxge.em_ammi, {"observed": np.ones((2, 2), bool)}),
        (jaxge.impute, {"weights": -np.ones((9, 5))}),
        (jaxge.impute, {"bounds": (1, 0)}),
    ],
)
def test_bad_options_raise_by_name(method, options):
    with pytest.raises(ValueError, match=next(iter(options))):
        method(table(), **options)


def test_bad_tables_raise_by_name():
    with pytest.raises(ValueError, match="x must be a table"):
        jaxge.em_svd(np.ones(4))
    with pytest.raises(TypeError, match="x must hold real numbers"):
        jaxge.em_svd([["a", "b"], ["c", "d"]])
    with pytest.raises(TypeError, match="observed must be boolean"):
        jaxge.em_svd(table(), table())
