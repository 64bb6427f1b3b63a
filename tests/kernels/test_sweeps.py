"""Each fast sweep, held to its method's step."""

import functools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxge
from jaxge.core import loop
from tests.reference import methods as reference
from tests.support import masks, table

SAME_PATH = {
    "gabriel": (jaxge.gabriel, {}),
    "gabriel_again": (jaxge.gabriel, {"restandardise": True, "rule": "crit1", "penalty": 0.2}),
    "gabriel_decomposed": (jaxge.gabriel, {"decomposition": jaxge.regsvd, "rank": 2}),
    "dfmi": (jaxge.dfmi, {}),
}


def with_and_without(monkeypatch, method, **options):
    """A batch by the fast sweep, and by the step alone."""
    runs, opened = [], loop._open_task

    def plain(iteration, *rest):
        assert iteration.quick_step
        return opened(iteration._replace(quick_step=None), *rest)

    for choose in (plain, opened):
        monkeypatch.setattr(loop, "_open_task", choose)
        jax.clear_caches()
        runs.append(jax.vmap(lambda m: method(table(), m, **options))(masks(count=16)))
    return runs


@pytest.mark.parametrize("case", SAME_PATH)
def test_a_quick_step_takes_the_same_sweeps(monkeypatch, case):
    method, options = SAME_PATH[case]
    plain, fast = with_and_without(monkeypatch, method, sweeps=4, **options)
    assert_allclose(fast.completed, plain.completed, atol=1e-9)


@pytest.mark.parametrize(("name", "rank"), [("em_svd", 1), ("em_ammi", 0)])
def test_regressions_reach_the_references_fixed_point_sooner(name, rank):
    x, stack = table(), masks()
    found = jaxge.impute_batch(getattr(jaxge, name), x, stack, rank=rank, rtol=1e-12)
    expected = [getattr(reference, name)(x, m, rank=rank, rtol=1e-12) for m in stack]
    assert_array_equal(found.status, 0)
    assert_allclose(found.completed, [each.completed for each in expected], atol=1e-9)
    assert found.iterations.sum() < 0.5 * sum(each.iterations for each in expected)


# Wide enough that only the leading vectors are carried, and in one case turned.
CARRIED = [
    ("em_sreg", {"rank": 1}, (60, 26)),
    ("em_svd", {"rank": 2}, (26, 60)),
    ("em_ammi", {"rank": 2}, (60, 26)),
    ("regularised_pca", {"rank": 2}, (60, 26)),
    ("soft_impute", {"penalty": 3.0}, (100, 16)),
    ("soft_impute", {"penalty": 3.0}, (70, 66)),
]


def with_three_terms(shape, share=0.8):
    rng = np.random.default_rng(0)
    terms = rng.normal(size=(shape[0], 3)) * [1.5, 1, 0.6] @ rng.normal(size=(3, shape[1]))
    return 8 + terms + 0.5 * rng.normal(size=shape), rng.random((3, *shape)) < share


@pytest.mark.parametrize(("name", "options", "shape"), CARRIED)
def test_an_approach_reaches_the_references_fixed_point_sooner(name, options, shape):
    x, stack = with_three_terms(shape)
    run = functools.partial(jaxge.impute_batch, getattr(jaxge, name), x, stack, **options)
    plain = functools.partial(getattr(reference, name), x, **options)
    found, expected = run(rtol=1e-10, max_iter=500), [plain(m, rtol=1e-10) for m in stack]
    assert found.converged.all()
    assert_allclose(found.completed, [each.completed for each in expected], atol=1e-7)
    if min(shape) < 64:
        assert found.iterations.sum() < 0.8 * sum(each.iterations for each in expected)
    early = run(rtol=1e-10, max_iter=3)
    assert_allclose(early.completed[0], plain(stack[0], max_iter=3).completed, atol=1e-9)


@pytest.mark.parametrize("noise", [0, 0.02])
def test_an_approach_survives_a_cluster_of_tiny_terms(noise):
    rng = np.random.default_rng(0)
    x = (
        10
        + rng.normal(size=(100, 2)) @ rng.normal(size=(2, 16))
        + noise * rng.normal(size=(100, 16))
    )
    observed = rng.random(x.shape) < 0.8
    found, expected = (m(x, observed) for m in (jaxge.regularised_pca, reference.regularised_pca))
    assert found.iterations <= 1.2 * expected.iterations
    assert_allclose(found.completed, expected.completed, atol=1e-5)


def test_soft_impute_on_a_list_of_cells_finds_all_its_terms():
    x, (observed, *_) = with_three_terms((520, 100), 0.06)
    observed[np.arange(520), np.arange(520) % 100] = True
    penalty, means = 1.8, np.where(observed, x, 0).sum(0) / observed.sum(0)
    found = jaxge.soft_impute(x, observed, penalty=penalty, rtol=1e-9, max_iter=5000)
    # The problem is convex, so a table that its own sweep leaves alone is the answer.
    u, d, vt = np.linalg.svd(found.completed - means, full_matrices=False)
    fit = means + u * np.maximum(d - penalty, 0) @ vt
    assert found.converged
    assert (d > penalty).sum() > 24
    assert_allclose(found.completed[~observed], fit[~observed], atol=1e-7)


def test_the_gradient_after_an_approach_is_that_of_the_fixed_point():
    x, (observed, *_) = with_three_terms((100, 16))
    direction = np.random.default_rng(1).normal(size=x.shape)

    def size(method, s):
        return method(x + s * direction, observed, rtol=1e-12).completed[~observed].std()

    above, below = (size(reference.regularised_pca, s) for s in (1e-5, -1e-5))
    assert_allclose(jax.grad(size, 1)(jaxge.regularised_pca, 0.0), (above - below) / 2e-5, 1e-5)
