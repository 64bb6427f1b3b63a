import functools

import hypothesis
import jax
import numpy as np
import pytest
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import jaxge
from tests.reference import methods as reference
from tests.support import TALL, WIDE, mask, masks, table, thorough

CASES = [
    ("em_svd", {}),
    ("em_svd", {"rank": 2}),
    ("em_ammi", {"rank": 0}),
    ("em_ammi", {}),
    ("em_ammi", {"rank": 2, "simplified": True}),
    ("em_sreg", {}),
    ("biplot", {}),
    ("gabriel", {}),
    ("gabriel", {"rule": "crit1", "restandardise": True, "penalty": 0.3, "weight": 0.9}),
    ("dfmi", {}),
    ("eigenvector", {}),
    ("regularised_pca", {}),
    ("soft_impute", {"penalty": 1.0}),
]
SWEEPS = 8
seeds = st.integers(0, 10_000)


def agree(actual, name, x, observed, **options):
    """With the plain version. Where neither settles, their first sweeps are compared instead."""
    expected = getattr(reference, name)(x, observed, **options)
    assert bool(actual.converged) == expected.converged
    if not expected.converged:
        actual = getattr(jaxge, name)(x, observed, **options, sweeps=SWEEPS)
        expected = getattr(reference, name)(x, observed, **options, max_iter=SWEEPS)
    assert_allclose(actual.completed, expected.completed, atol=1e-5 * x.std(), rtol=0)


def test_runs_that_do_not_settle_are_compared_too(monkeypatch):
    x, observed = table(), mask(holes=2)
    unsettled, plain = jaxge.em_ammi(x, observed, max_iter=1), reference.em_ammi
    monkeypatch.setattr(reference, "em_ammi", functools.partial(plain, max_iter=1))
    agree(unsettled, "em_ammi", x, observed)
    monkeypatch.setattr(reference, "em_ammi", functools.partial(plain, max_iter=1, rank=0))
    with pytest.raises(AssertionError, match="Not equal"):
        agree(unsettled, "em_ammi", x, observed)


@pytest.mark.parametrize(
    ("name", "options", "shape"),
    [
        (pytest.param if k % 2 == side else thorough)(*case, shape)
        for k, case in enumerate(CASES)
        for side, shape in enumerate([TALL, WIDE])
    ],
)
@hypothesis.settings(max_examples=3)
@hypothesis.given(seed=seeds, mean=st.sampled_from([0.0, 10.0]))
def test_batched_path_matches_reference_in_any_unit_and_order(name, options, shape, seed, mean):
    x, stack, method = table(shape, seed, mean), masks(shape, 40, seed), getattr(jaxge, name)
    with jaxge.tuned(lanes=16):
        actual = jax.device_get(jaxge.impute_batch(method, x, stack, **options))
        rows, columns = (np.random.default_rng(seed).permutation(side) for side in shape)
        scaled = {"penalty": 1e4} if name == "soft_impute" else options
        moved = jaxge.impute_batch(
            method, 1e4 * x[rows][:, columns], stack[:, rows][:, :, columns], **scaled
        )
    for k in (0, 18, 39):
        agree(jax.tree.map(lambda a, k=k: a[k], actual), name, x, stack[k], **options)
    assert_array_equal(actual.completed[stack], np.broadcast_to(x, stack.shape)[stack])
    assert_array_equal(moved.status, actual.status)
    expected = actual.completed[:, rows][:, :, columns]
    assert_allclose(
        np.asarray(moved.completed)[actual.converged] / 1e4, expected[actual.converged], atol=1e-5
    )


@pytest.mark.parametrize("level", [1.0, 1.6])
def test_em_svd_when_an_interaction_rivals_the_mean(level):
    rng = np.random.default_rng(0)
    x = np.outer(*(side - side.mean() for side in map(rng.standard_normal, TALL)))
    x = (x + 0.1 * rng.normal(size=TALL)) / x.std() + level
    stack = masks(TALL, 40, 0)
    actual = jax.device_get(jaxge.impute_batch(jaxge.em_svd, x, stack))
    for k, observed in enumerate(stack):
        expected = reference.em_svd(x, observed)
        if expected.converged:
            assert_allclose(actual.completed[k], expected.completed, atol=1e-4 * x.std(), rtol=0)
    assert actual.converged.mean() > 0.5


@pytest.mark.parametrize("name", ["em_svd", "em_ammi", "biplot", "gabriel"])
@hypothesis.settings(max_examples=4)
@hypothesis.given(shape=st.tuples(st.integers(4, 24), st.integers(4, 24)), seed=seeds)
def test_one_table_of_any_shape(name, shape, seed):
    x, observed = table(shape, seed), mask(shape, seed, 2)
    agree(getattr(jaxge, name)(np.where(observed, x, np.nan)), name, x, observed)


@pytest.mark.parametrize(
    ("options", "plain"),
    [
        ({"rule": "max"}, None),
        ({"rank": 2}, None),
        ({"penalty": 0.8, "threshold": 0.9}, None),
        ({"filter": "ridge", "penalty": 2.0}, {"ridge": 2.0}),
        ({"penalty": 0.5, "decomposition": jaxge.regsvd}, {"penalty": 0.5}),
        ({"penalty": 0.5, "decomposition": jaxge.regsvd_descent}, {"penalty": 0.5}),
    ],
)
def test_gabriel_options(options, plain):
    x, observed = table(), mask(holes=2)
    actual = jaxge.gabriel(x, observed, **options)
    assert actual.converged
    agree(actual, "gabriel", x, observed, **(plain or options))


def test_em_svd_cut_short_takes_exact_steps():
    x, observed = table(), mask()
    expected = reference.em_svd(x, observed, max_iter=2).completed
    assert_allclose(jaxge.em_svd(x, observed, max_iter=2).completed, expected, atol=1e-10)
    assert_allclose(jaxge.em_svd(x, observed, sweeps=2).completed, expected, atol=1e-10)


def test_soft_filter_in_em_sreg_is_the_filtered_svd():
    x, observed = table(), mask()
    y = np.asarray(
        jaxge.em_sreg(
            x, observed, rank=None, filter="soft", filter_params=1.5, rtol=1e-12
        ).completed
    )
    u, d, vt = np.linalg.svd(y - y.mean(0), full_matrices=False)
    assert_allclose(
        (y.mean(0) + u * np.maximum(d - 1.5, 0) @ vt)[~observed], y[~observed], atol=1e-9
    )


def test_regsvd_three_ways():
    a = table((8, 5)) - 10
    u, d, vt = np.linalg.svd(a, full_matrices=False)
    shrunk = np.maximum(d - 1.2, 0)
    product = u * shrunk @ vt
    objective = np.square(a - product).sum() + 2 * 1.2 * shrunk.sum()
    for fit in (
        jaxge.regsvd(a, 1.2),
        jaxge.regsvd_als(a, 1.2, key=jax.random.key(0)),
        jaxge.regsvd_descent(a, 1.2),
    ):
        assert abs(fit.objective - objective) < 1e-6
        assert_allclose(fit.u * fit.d @ fit.vt, product, atol=1e-5)


@pytest.mark.parametrize("shape", [TALL, WIDE])
def test_additive_is_the_fixed_point_of_em_ammi0(shape):
    x, observed = table(shape), mask(shape)
    agree(jaxge.additive(x, observed), "em_ammi", x, observed, rank=0)
