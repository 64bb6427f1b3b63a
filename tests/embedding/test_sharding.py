"""Inside a user's mesh, forward and backward."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType
from numpy.testing import assert_allclose

import jaxge
from tests.support import METHODS, mask, masks, table, thorough

X, MASKS = table(), masks(count=4)
COLLECTIVE = "all-gather|all-reduce|all-to-all|collective-"
OWN = jaxge.iterative(lambda y, observed: y.mean(0) + 0.9 * (y.mean(1, keepdims=True) - y.mean()))


def by_vmap(method, mesh):
    return jax.vmap(lambda x, m: method(x, m).completed, (None, 0))


def by_shard_map(method, mesh):
    specs = jax.P(), jax.P("masks")
    return jax.shard_map(by_vmap(method, mesh), mesh=mesh, in_specs=specs, out_specs=specs[1])


def by_impute_batch(method, mesh):
    return lambda x, stack: jaxge.impute_batch(method, x, stack).completed


def mesh_of(kind):
    return jax.make_mesh((2,), ("masks",), (kind,))


def sharded(mesh, array=MASKS):
    return jax.device_put(array, jax.NamedSharding(mesh, jax.P("masks")))


def with_gradient(run):
    def both(x, stack):
        completed, pullback = jax.vjp(lambda x: run(x, stack), x)
        return completed, pullback(jnp.cos(completed))[0]

    return jax.jit(both)


@pytest.mark.parametrize(
    ("way", "kind", "method"),
    [
        (by_vmap, AxisType.Explicit, jaxge.gabriel),
        (by_vmap, AxisType.Explicit, jaxge.impute),
        thorough(by_vmap, AxisType.Explicit, jaxge.biplot),
        thorough(by_vmap, AxisType.Auto, jaxge.em_svd),
        (by_shard_map, AxisType.Explicit, jaxge.em_svd),
        (by_shard_map, AxisType.Auto, OWN),
        (by_impute_batch, AxisType.Explicit, jaxge.em_svd),
        (by_impute_batch, AxisType.Auto, jaxge.em_svd),
    ],
)
def test_values_gradients_and_sharding_are_kept(way, kind, method):
    mesh, expected = mesh_of(kind), with_gradient(by_vmap(method, None))(X, MASKS)
    with jax.set_mesh(mesh):
        found = with_gradient(way(method, mesh))(X, sharded(mesh))
    assert found[0].sharding.is_equivalent_to(sharded(mesh).sharding, 3)
    for ours, plain in zip(found, expected, strict=True):
        assert_allclose(ours, plain, atol=1e-6)


@pytest.mark.parametrize("name", METHODS)
def test_every_method_types_in_a_mesh(name):
    mesh = mesh_of(AxisType.Explicit)
    with jax.set_mesh(mesh):
        for way in (by_vmap, by_shard_map):
            found = jax.eval_shape(way(getattr(jaxge, name), mesh), X, sharded(mesh))
            assert found.sharding.spec[0] == "masks"


@pytest.mark.parametrize("kind", [AxisType.Explicit, AxisType.Auto])
@pytest.mark.parametrize("way", [by_vmap, by_impute_batch])
def test_a_closure_over_parameters_that_lie_on_the_mesh(way, kind):
    def loss(p, stack):
        def gains(d, _):
            return jax.nn.relu(d * d / (d * d + p @ jnp.ones(2)))

        method = functools.partial(jaxge.em_sreg, rank=None, filter=gains)
        return way(method, None)(X, stack).sum()

    mesh, p = mesh_of(kind), np.array([5.0, 15])
    expected = jax.jit(jax.grad(loss))(p, MASKS)
    with jax.set_mesh(mesh):
        found = jax.jit(jax.grad(loss))(jax.device_put(p, jax.P()), sharded(mesh))
    assert_allclose(found, expected)


def winding(p):
    """sum(p), through each kind of nested program."""
    twice = jax.custom_vjp(lambda a: 2 * a)
    twice.defvjp(lambda a: (2 * a, None), lambda _, g: (2 * g,))
    total = jax.lax.scan(lambda sum_, a: (sum_ + jax.nn.relu(a), None), 0 * p[0], twice(p))[0]
    return jax.lax.cond(p[0] > 0, jax.checkpoint(lambda a: a / 2), jnp.negative, total)


@pytest.mark.parametrize("kind", [AxisType.Explicit, AxisType.Auto])
def test_parameters_on_the_mesh_in_loops_branches_and_rules(kind):
    def loss(p, stack):
        return by_impute_batch(lambda x, o: jaxge.additive(winding(p) * x, o), None)(X, stack).sum()

    mesh, p = mesh_of(kind), np.array([5.0, 15])
    whole = by_vmap(jaxge.additive, None)(X, MASKS).sum()
    on_mesh = jax.device_put(p, jax.NamedSharding(mesh, jax.P()))
    assert_allclose(loss(on_mesh, MASKS), 20 * whole)
    with jax.set_mesh(mesh):
        assert_allclose(jax.jit(jax.grad(loss))(on_mesh, sharded(mesh)), [whole, whole])


def test_a_method_may_sum_over_the_users_devices():
    def part(weight, stack):
        def method(x, observed):
            return observed * winding(jnp.stack([jax.lax.psum(weight[0], "masks"), weight[0]]))

        return jaxge.impute_batch(method, X, stack)

    split = jax.P("masks")
    mapped = jax.shard_map(part, mesh=mesh_of(AxisType.Auto), in_specs=split, out_specs=split)
    slopes = jax.jit(jax.grad(lambda w: mapped(w, MASKS).sum()))(np.array([1.0, 2]))
    assert_allclose(slopes, MASKS.sum() + MASKS.reshape(2, -1).sum(1))


def test_a_closure_over_shared_and_varying_numbers_in_shard_map():
    mesh, weights = mesh_of(AxisType.Auto), np.array([0.8, 0.9])

    def part(p, weight, stack):
        def gains(d, _):
            return jnp.where(d > 0, weight[0] * d * d / (d * d + p), p * 0)

        return jaxge.impute_batch(jaxge.em_sreg, X, stack, rank=None, filter=gains).completed

    split = jax.P("masks")
    mapped = jax.shard_map(part, mesh=mesh, in_specs=(jax.P(), split, split), out_specs=split)
    found = jax.jit(jax.grad(lambda p, w: mapped(p, w, MASKS).sum(), (0, 1)))(20.0, weights)

    def plain(p, w):
        return part(p, w[:1], MASKS[:2]).sum() + part(p, w[1:], MASKS[2:]).sum()

    jax.tree.map(assert_allclose, found, jax.grad(plain, (0, 1))(20.0, weights))


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
def test_a_jitted_batch_splits_its_work_and_has_no_collective(kind):
    run = jax.jit(by_impute_batch(jaxge.em_svd, None))
    stack = sharded(mesh_of(kind), masks(count=14))
    with jaxge.tuned(chunk_cells=3 * X.size):
        text = run.lower(X, stack).compile().as_text()
    assert "f64[7,9,5]" in text
    assert "f64[14,9,5]" not in text
    assert not re.search(COLLECTIVE, text)


def test_inside_a_users_jit_no_cpu_device_is_made_to_wait():
    # XLA aborts the process when a CPU device waits a minute in a collective.
    def loss(x):
        batch = jaxge.impute_batch(jaxge.additive, x, masks(count=7)).completed.sum()
        return batch + jaxge.cross_validate(jaxge.additive, x, mask()).rmse

    assert not re.search(COLLECTIVE, jax.jit(jax.grad(loss)).lower(X).compile().as_text())


@pytest.mark.parametrize("method", [jaxge.em_svd, thorough(jaxge.gabriel), jaxge.impute])
def test_export_with_a_symbolic_batch_size(method):
    run = jax.jit(by_impute_batch(method, None))
    stack = jax.ShapeDtypeStruct(jax.export.symbolic_shape("masks, 9, 5"), bool)
    program = jax.export.export(run)(X, stack)
    for count in (1, 4):
        assert_allclose(program.call(X, MASKS[:count]), run(X, MASKS)[:count], atol=1e-6)


@pytest.mark.parametrize("name", METHODS)
def test_debug_nans_is_quiet(name):
    method = getattr(jaxge, name)
    with jax.debug_nans(True):
        assert np.isfinite(method(X, mask()).completed).all()


def test_debug_nans_is_quiet_in_the_drivers():
    with jax.debug_nans(True):
        jaxge.impute_batch(jaxge.em_svd, X, MASKS)
        jaxge.cross_validate(jaxge.em_svd, X)
        jaxge.simulate(jax.random.key(0), X, jaxge.em_svd, rates=0.3, count=2)
        assert np.isfinite(jax.grad(lambda x: jaxge.em_svd(x, mask()).completed.sum())(X)).all()
