import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import hadamard

import jaxge
from tests.support import TALL, WIDE, mask, masks, table, thorough

TIGHT = {"rtol": 1e-13, "max_iter": 20_000}
FIXED_POINTS = {
    "em_svd": {},
    "em_ammi": {},
    "em_sreg": {"rank": 2},
    "gabriel": {"penalty": 0.2},
    "dfmi": {},
    "regularised_pca": {},
    "soft_impute": {"penalty": 1.0},
    "eigenvector": {"stop": "change", "rank": 1},
}


def loss_of(method, observed, **options):
    return lambda x, **more: jnp.sin(method(x, observed, **options, **more).completed)[
        ~observed
    ].sum()


def central(f, x, direction, h=1e-5):
    return (f(x + h * direction) - f(x - h * direction)) / (2 * h)


@pytest.mark.parametrize("shape", [thorough(TALL), WIDE])
@pytest.mark.parametrize("name", FIXED_POINTS)
def test_implicit_matches_differences_and_the_unrolled_loop(name, shape):
    x, observed, method = table(shape, 1), mask(shape, 1, 2), getattr(jaxge, name)
    x = np.where(observed, x, np.nan)
    loss, direction = loss_of(method, observed, **FIXED_POINTS[name], **TIGHT), table(shape, 2, 0)
    gradient = jax.jit(jax.grad(loss))(x)
    assert (gradient[~observed] == 0).all()
    assert_allclose((gradient * direction).sum(), central(loss, x, direction), rtol=1e-5)
    plain = method(x, observed, **FIXED_POINTS[name], **TIGHT, accelerate=False)
    sweeps = int(plain.iterations) + 20
    assert_allclose(
        jax.jit(jax.grad(functools.partial(loss, sweeps=sweeps)))(x), gradient, atol=1e-6
    )


@pytest.mark.parametrize("shape", [thorough(TALL), WIDE])
@pytest.mark.parametrize("name", ["biplot", "eigenvector", "impute"])
def test_an_early_stop_has_the_derivative_of_what_it_returns(name, shape):
    x, observed, direction = table(shape), mask(shape), table(shape, 2, 0)
    loss = loss_of(getattr(jaxge, name), observed)
    gradient = jax.jit(jax.grad(loss))(np.where(observed, x, np.inf))
    assert_allclose((gradient * direction).sum(), central(loss, x, direction), rtol=1e-5)


def test_options_in_both_modes():
    x, observed = table(), mask()

    def loss(v):
        options = {
            "penalty": v[0],
            "weight": v[1],
            "threshold": v[2],
            "smoothing": 0.1,
            "restandardise": True,
        }
        return loss_of(jaxge.gabriel, observed, **options, **TIGHT)(x)

    point, gradient = np.array([0.2, 0.9, 0.7]), jax.jit(jax.grad(loss))
    assert_allclose(gradient(point), [central(loss, point, e) for e in np.eye(3)], rtol=1e-5)
    assert_allclose(jax.jit(jax.jacfwd(loss))(point), gradient(point), rtol=1e-8)


@pytest.mark.parametrize("options", [TIGHT, {"sweeps": 4}])
def test_second_derivatives(options):
    x, direction = table(), table(seed=2, mean=0)
    gradient = jax.jit(jax.grad(loss_of(jaxge.em_svd, mask(), **options)))
    expected = central(gradient, x, direction)
    for curvature in (
        lambda x: jax.jvp(gradient, (x,), (direction,))[1],
        jax.grad(lambda x: (gradient(x) * direction).sum()),
    ):
        assert_allclose(jax.jit(curvature)(x), expected, atol=1e-6)


@pytest.mark.parametrize("name", [thorough(name) for name in [*FIXED_POINTS, "biplot"]])
def test_reverse_mode_twice_inside_a_users_scan(name):
    options = FIXED_POINTS[name] | TIGHT if name in FIXED_POINTS else {}
    loss = loss_of(getattr(jaxge, name), mask(TALL, 1, 2), **options)

    def scanned(s):
        moved = table(TALL, 1) + s * np.stack([table(TALL, 2, 0), table(TALL, 3, 0)])
        return jnp.square(jax.lax.map(loss, moved)).sum()

    value, h = jax.jit(scanned), 2e-4
    expected = (value(h) - 2 * value(0.0) + value(-h)) / h**2
    assert_allclose(jax.jit(jax.grad(jax.grad(scanned)))(0.0), expected, rtol=1e-3)


@pytest.mark.parametrize(
    ("method", "options"), [(jaxge.gabriel, {"rule": "max"}), (jaxge.em_sreg, {"rank": None})]
)
def test_a_users_filter(method, options):
    def own(d, params):
        return params["top"] * d**2 / (d**2 + params["mix"] @ jnp.array([1.0, jnp.mean(d**2)]))

    def loss(v):
        params = {"top": v[0], "mix": v[1:]}
        return loss_of(method, mask(), filter=own, filter_params=params, **options, **TIGHT)(
            table()
        )

    point = np.array([0.9, 0.5, 0.3])
    assert_allclose(
        jax.jit(jax.grad(loss))(point), [central(loss, point, e) for e in np.eye(3)], rtol=1e-5
    )


def test_through_the_batch_drivers():
    x, stack = table(), masks(count=5)

    def loss(penalty):
        batch = jaxge.impute_batch(jaxge.soft_impute, x, stack, penalty=penalty, **TIGHT)
        return (
            batch.completed.mean()
            + jaxge.cross_validate(jaxge.soft_impute, x, stack[1], penalty=penalty, **TIGHT).rmse
        )

    assert_allclose(jax.jit(jax.grad(loss))(1.0), central(loss, 1.0, 1.0), rtol=1e-5)


def test_repeated_and_zero_singular_values():
    # Equal columns give zeros; orthogonal columns of equal length give ties.
    observed = np.ones((8, 5), bool)
    observed[0, 4] = False
    loss = loss_of(jaxge.gabriel, observed, rule="max", filter="ridge", penalty=1.0, **TIGHT)
    gradient, direction = jax.jit(jax.grad(loss)), table((8, 5), 3, 0)
    for columns in ([1, 2, 3, 4, 1], [1, 1, 1, 2, 2]):
        x = hadamard(8)[:, columns] + np.outer(np.arange(8), [0, 0, 0, 0, 0.3])
        assert_allclose((gradient(x) * direction).sum(), central(loss, x, direction), rtol=1e-5)


def test_float32_gradient():
    x, gradient = table(), jax.jit(jax.grad(loss_of(jaxge.gabriel, mask())))
    assert_allclose(gradient(x.astype(np.float32)), gradient(x), atol=1e-3)


def test_an_unconverged_mask_gives_nan_unless_it_is_left_out():
    x, stack = table(), masks(count=2)

    @jax.jit
    @jax.grad
    def gradient(x, limits, weights):
        runs = jax.vmap(lambda m, limit: jaxge.em_svd(x, m, max_iter=limit))(stack, limits)
        return weights @ runs.completed.sum((1, 2))

    assert np.isnan(gradient(x, np.array([500, 2]), np.ones(2))).any()
    first = np.array([1.0, 0.0])
    assert_allclose(
        gradient(x, np.array([500, 2]), first),
        gradient(x, np.array([500, 500]), first),
        equal_nan=False,
    )


def test_a_slow_series_reaches_the_least_squares_jacobian():
    n, p = TALL
    observed = np.eye(n, p, dtype=bool) | np.eye(n, p, 1, dtype=bool)
    observed[p:, 0] = True
    design = np.hstack([np.repeat(np.eye(n), p, 0), np.tile(np.eye(p), (n, 1))])
    hat = design @ np.linalg.pinv(design * observed.reshape(-1, 1))
    for jacobian in (jax.jacrev, jax.jacfwd):
        found = jacobian(lambda x: jaxge.em_ammi(x, observed, rank=0, **TIGHT).completed)(table())
        assert_allclose(found.reshape(n * p, -1), hat, atol=1e-9)


def test_a_fixed_point_that_is_not_isolated_has_no_derivative():
    # One cell cannot settle a genotype's two scores.
    observed = np.ones(TALL, bool)
    observed[0, 1:] = False
    options = {"rank": 2, "rtol": 1e-10}
    assert jaxge.em_svd(table(), observed, **options).converged
    assert np.isnan(jax.grad(loss_of(jaxge.em_svd, observed, **options))(table())).any()


def test_max_holes_changes_only_the_cost():
    x, observed = table(), mask()
    gradients = [
        jax.jit(jax.grad(loss_of(jaxge.gabriel, observed, max_holes=most)))(x)
        for most in (None, 4, 2)
    ]
    assert_allclose(gradients[1], gradients[0], atol=1e-9, equal_nan=False)
    assert np.isnan(gradients[2]).any()
