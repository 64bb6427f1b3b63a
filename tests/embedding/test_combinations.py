"""Every pair of an option, a transformation and a dtype.

A case turns several options on at once. All its numbers move with one scalar `s`, so a derivative
in `s` tests them together. The references are finite differences and the plain float64 call.
"""

import contextlib
import functools
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxge
from tests.support import table

# The kernels' solves stop at 1e-9, which a smaller step would magnify.
STEP = 1e-4
# The second is sparse, so its cells are listed.
DENSE, LISTED = (12, 6), (500, 100)
LIMITED = ("weights", "bounds", "censored")
OPTIONS = (*LIMITED, "kinship", "environment_kernel", "params", "sizes", "years")


class Case(NamedTuple):
    shape: tuple[int, int]
    options: tuple[str, ...]
    method: object = jaxge.impute


TRANSFORMED = {
    "network": Case(DENSE, (*LIMITED, "params", "sizes")),
    "kernels": Case(DENSE, (*LIMITED, "params", "kinship", "environment_kernel", "years")),
    "listed": Case(LISTED, ("weights",)),
    "accelerated": Case(DENSE, ("accelerate", "penalty", "sizes"), jaxge.soft_impute),
}
# The pairs of options that those leave, which need only their values checked.
CASES = TRANSFORMED | {
    "padded kernels": Case(DENSE, OPTIONS),
    "padded list": Case(LISTED, OPTIONS),
}


@functools.cache
def inputs(name):
    """The table, its mask and its options; and the way in which their numbers move."""
    (n, p), rng = CASES[name].shape, np.random.default_rng(0)
    x, observed = table((n, p), 1), rng.random((n, p)) < (0.04 if (n, p) == LISTED else 0.8)
    observed[np.arange(n), np.arange(n) % p] = True
    markers, places = rng.normal(size=(n, 2 * n)), np.arange(p) % 3
    params = jaxge.network.shipped() if name == "network" else jaxge.factors.shipped()
    options = {
        "weights": rng.uniform(0.5, 3, (n, p)),
        "bounds": (x.min() - 1, np.quantile(x, 0.8, 0)),
        "censored": (None, np.where(np.arange(p) % max(3, p // 2) == 0, np.median(x, 0), np.nan)),
        "kinship": markers @ markers.T / (2 * n),
        "environment_kernel": np.equal.outer(places, places) + 0.1 * np.eye(p),
        "params": jax.tree.map(lambda a: 0.99 * a.astype(float), params),
        "years": 2020.0 + np.arange(p) * 3 // p,
        "penalty": np.float64(2),
    }
    given = {key: options[key] for key in options.keys() & CASES[name].options} | {"x": x}
    direction = jax.tree.map(
        lambda a: rng.normal(size=np.shape(a)) * np.nanstd(a) / 3 + 0.01, given
    )
    # Some of the move is a change of shape, which does not average out over a large table.
    direction["x"] = direction["x"] / 10 + np.tanh(x - 10) / 3
    if "years" in given:
        # The distance between two times has a kink where they are equal, so a year moves as one.
        direction["years"] = np.sin(given["years"])
    for key in given.keys() & {"kinship", "environment_kernel"}:
        direction[key] = direction[key] @ direction[key].T
    return given, observed, direction


def complete(name, given, observed, padded=True):
    """The holes and their standard errors, side by side."""
    case, options, (n, p) = CASES[name], dict(given), observed.shape
    if "accelerate" in case.options:
        options |= {"accelerate": True, "rtol": 300 * np.finfo(given["x"].dtype).eps}
    if "sizes" not in case.options or not padded:
        result = case.method(observed=observed, **options)
    else:
        for key in options.keys() - {"params", "accelerate", "rtol"}:
            options[key] = jax.tree.map(functools.partial(grown, key), options[key])
        stack = options.pop("x")[None], jnp.pad(observed, (0, 2))
        result = jaxge.impute_batch(case.method, *stack, sizes=np.array([[n, p]]), **options)
        result = jax.tree.map(lambda a: a[0], result)
    tables = result.completed, getattr(result, "std_error", result.completed)
    return jnp.where(result.converged, jnp.stack(tables)[:, :n, :p], jnp.nan)


def grown(key, array):
    if key in ("kinship", "environment_kernel"):
        return jax.scipy.linalg.block_diag(array, jnp.eye(2, dtype=array.dtype))
    return jnp.pad(array, (0, 2), "edge") if array.ndim else array


def along(name, dtype):
    """`s -> tables`."""
    given, observed, direction = inputs(name)
    given, direction = jax.tree.map(lambda a: np.asarray(a, dtype), (given, direction))
    return lambda s: complete(
        name, jax.tree.map(lambda a, b: a + s * b, given, direction), observed
    )


def loss(name, dtype):
    observed = inputs(name)[1]
    weights = np.random.default_rng(1).uniform(size=(2, *observed.shape)) * ~observed
    weights, tables = (weights / weights.sum()).astype(dtype), along(name, dtype)
    return lambda s: (weights * jnp.square(tables(s) - 10)).sum()


def forward(function):
    return lambda s: jax.jvp(function, (s,), (jnp.ones_like(s),))[1]


@functools.cache
def plain(name):
    given, observed, direction = inputs(name)

    @functools.cache
    def tables(s):
        moved = jax.tree.map(lambda a, b: a + s * b, given, direction)
        return np.asarray(complete(name, moved, observed, padded=False))

    return tables


@functools.cache
def derivatives(name):
    """The first by differences of values, and the second by differences of the first."""
    weights = np.random.default_rng(1).uniform(size=(2, *CASES[name].shape)) * ~inputs(name)[1]
    h = STEP
    above, below = ((weights * (plain(name)(s) - 10) ** 2).sum() for s in (h, -h))
    first, slope = (above - below) / weights.sum() / (2 * h), jax.jit(forward(loss(name, float)))
    assert_allclose(slope(0.0), first, rtol=1e-5, equal_nan=False)
    # Four points, because the fit with kernels bends sharply.
    return first, (8 * (slope(h) - slope(-h)) - slope(2 * h) + slope(-2 * h)) / (12 * h)


@contextlib.contextmanager
def strictly():
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        yield


def on_two_devices(function, points):
    with jax.set_mesh(jax.make_mesh((2,), ("points",))):
        return jax.jit(jax.vmap(function))(jax.device_put(points, jax.P("points")))


def one_by_one(function, points):
    return [function(s) for s in points]


def under_strict_promotion(function, points):
    with strictly():
        return one_by_one(function, points)


OF_VALUES = {
    "jit": lambda function, points: one_by_one(jax.jit(function), points),
    "vmap": lambda function, points: jax.vmap(function)(points),
    "sharding": on_two_devices,
    "strict": under_strict_promotion,
}
OF_DERIVATIVES = {
    "forward": [forward],
    "reverse": [jax.grad],
    "hessian": [jax.grad, jax.jacfwd],
    "reverse of reverse": [jax.grad, jax.grad],
}
TRANSFORMATIONS = [*OF_VALUES, *OF_DERIVATIVES]
PLAN = [
    (name, way, [np.float64, np.float32][(row + column) % 2])
    for row, name in enumerate(TRANSFORMED)
    for column, way in enumerate(TRANSFORMATIONS)
]


def test_the_plan_has_every_pair():
    def features(name):
        case = CASES[name]
        return {*case.options, case.shape if case.method is jaxge.impute else None}

    every, dtypes = {*OPTIONS, "accelerate", DENSE, LISTED}, [np.float32, np.float64]
    run = {
        pair
        for name, way, dtype in PLAN
        for feature in features(name)
        for pair in itertools.combinations((feature, way, dtype), 2)
    }
    for sides in itertools.combinations((every, TRANSFORMATIONS, dtypes), 2):
        assert set(itertools.product(*sides)) <= run
    together = {pair for name in CASES for pair in itertools.product(features(name), repeat=2)}
    assert set(itertools.product(OPTIONS, (*OPTIONS, DENSE, LISTED))) <= together


def step(name, *more):
    """The steps of a case share its references, and so a process."""
    costly = [pytest.mark.thorough] * (name != "accelerated")
    return pytest.param(name, *more, marks=[pytest.mark.xdist_group(name), *costly])


@pytest.mark.parametrize(("name", "way", "dtype"), [step(*each) for each in PLAN])
def test_transformations(name, way, dtype):
    single, points = dtype == np.float32, np.array([0, 0.02], dtype)
    if way in OF_VALUES:
        found = np.asarray(OF_VALUES[way](along(name, dtype), points))
        expected = [plain(name)(s) for s in (0.0, 0.02)]
        tolerance = {"atol": (1e-3 if single else 1e-7) * inputs(name)[0]["x"].std(), "rtol": 0}
    else:
        function, orders = loss(name, dtype), OF_DERIVATIVES[way]
        for differentiate in orders:
            function = differentiate(function)
        with strictly():
            found = jax.jit(function)(points[0])
        expected = derivatives(name)[len(orders) - 1]
        tolerance = {"rtol": 1e-4 if not single else 3e-2 if name == "kernels" else 1e-2}
    assert found.dtype == dtype
    assert_allclose(found, expected, equal_nan=False, **tolerance)


@pytest.mark.parametrize("name", list(map(step, CASES)))
def test_unit_level_order_and_padding_change_nothing(name):
    (given, observed, _), expected = inputs(name), plain(name)(0.0)
    rows, columns = (np.random.default_rng(2).permutation(side) for side in observed.shape)

    def cells(a):
        return a[..., rows, :][..., columns]

    def in_new_units(a):
        return 1000 * (a[columns] if np.ndim(a) == 1 else a) - 7e4

    ways = {
        "x": lambda a: in_new_units(cells(a)),
        "weights": lambda a: 5 * cells(a),
        "bounds": in_new_units,
        "censored": in_new_units,
        "kinship": lambda a: 3 * a[rows][:, rows],
        "environment_kernel": lambda a: 0.1 * a[columns][:, columns],
        "params": lambda a: a,
        "years": lambda a: a[columns] - 2000,
        "penalty": lambda a: 1000 * a,
    }
    moved = {key: jax.tree.map(ways[key], value) for key, value in given.items()}
    completed, errors = complete(name, moved, cells(observed))
    # On a large table, the kernels' solves stop at 2e-3.
    tolerance = 2e-3 if name == "padded list" else 1e-6
    assert_allclose((completed + 7e4) / 1000, cells(expected[0]), atol=tolerance, equal_nan=False)
    assert_array_equal(completed[cells(observed)], moved["x"][cells(observed)])
    if CASES[name].method is not jaxge.soft_impute:
        assert_allclose(errors / 1000, cells(expected[1]), atol=tolerance, equal_nan=False)
