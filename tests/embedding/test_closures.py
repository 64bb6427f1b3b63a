"""Users' functions: closures and modules, wherever a function is accepted."""

import dataclasses
import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxge
from tests.support import compilations, mask, masks, table

X, OBSERVED, KEY = table(), mask(), jax.random.key(0)
TIGHT = {"rtol": 1e-12}


def loss(result):
    return jnp.sin(result.completed).sum()


def ridge(p):
    return lambda d, _: d * d / (d * d + p)


def shrunk(p):
    return lambda y, observed: y.mean(0) + (y.mean(1, keepdims=True) - y.mean()) / p


# Each takes its number through a closure.
USES = {
    "gabriel's filter": lambda p: loss(
        jaxge.gabriel(X, OBSERVED, rule="max", filter=ridge(p), **TIGHT)
    ),
    "a filter in a batch": lambda p: loss(
        jaxge.impute_batch(
            jaxge.em_sreg, X, masks(count=2), rank=None, filter=ridge(10 * p), **TIGHT
        )
    ),
    "a decomposition": lambda p: loss(
        jaxge.gabriel(
            X, OBSERVED, rank=1, decomposition=lambda a, _: jaxge.regsvd(a, p / 9), sweeps=2
        )
    ),
    "a step": lambda p: loss(jaxge.iterative(shrunk(p))(X, OBSERVED, **TIGHT)),
    "a method": lambda p: jaxge.cross_validate(lambda x, o: jnp.where(o, x, p), X).rmse,
}


@pytest.mark.parametrize("use", USES)
def test_a_closure_has_its_gradient_and_compiles_once(use):
    function = USES[use]
    function(3.0)
    with compilations() as compiled:
        difference = (function(2.0 + 1e-5) - function(2.0 - 1e-5)).item() / 2e-5
    assert len(compiled) <= 1  # the subtraction
    assert abs(difference) > 1e-4
    assert_allclose(jax.jit(jax.grad(function))(2.0), difference, rtol=1e-5)


def test_a_closures_value_is_the_named_filters_with_and_without_jit():
    def named(p):
        return loss(jaxge.gabriel(X, OBSERVED, rule="max", filter="ridge", penalty=p, **TIGHT))

    found = jax.value_and_grad(USES["gabriel's filter"])(2.0)
    assert_allclose(found, jax.value_and_grad(named)(2.0), rtol=1e-8)


@dataclasses.dataclass(eq=False)
class Settings:
    value: object = None

    def fill(self, x, observed):
        return jnp.where(observed, x, self.value.value.value)

    def gains(self, d, _):
        return ridge(self.value.value.value)(d, _)

    def metric(self, truth, completed, hidden):
        return self.value.value.value + 0 * truth.sum()

    def scheme(self, key, x, rate):
        return x < self.value.value.value


def test_an_object_that_changes_is_read_again():
    own = Settings(Settings(Settings(11.0)))

    def everywhere():
        study = jaxge.simulate(
            KEY,
            X,
            own.fill,
            rates=0.5,
            count=1,
            scheme=own.scheme,
            metrics={"own": own.metric, "pe": "pe"},
        )
        filtered = jaxge.em_sreg(X, OBSERVED, rank=None, filter=own.gains).completed
        return study.metrics["own"].item(), study.metrics["pe"].item(), filtered

    everywhere()
    own.value.value.value = 12.0
    with compilations() as compiled:
        metric, error, filtered = everywhere()
    assert (metric, compiled) == (12, [])
    assert_allclose(error, np.sqrt(np.square(X[X >= 12] - 12).mean()))
    named = jaxge.em_sreg(X, OBSERVED, rank=None, filter="ridge", filter_params=12.0)
    assert_allclose(filtered, named.completed)


def by_custom_gradient(factor):
    return jax.custom_gradient(lambda p: (jnp.tanh(p), lambda g: factor * g))


def by_defjvps(factor):
    tanh = jax.custom_jvp(jnp.tanh)
    tanh.defjvps(lambda tangent, *_: factor * tangent)
    return tanh


def by_custom_vjp(factor):
    tanh = jax.custom_vjp(jnp.tanh)
    tanh.defvjp(lambda p: (tanh(p), None), lambda _, g: (factor * g,))
    return tanh


RULES = [by_custom_gradient, by_defjvps, by_custom_vjp, lambda factor: jax.jit(by_defjvps(factor))]


@pytest.mark.parametrize("rule", RULES)
def test_a_users_own_derivative_rule_is_read_again(rule):
    def slope(factor):
        own = rule(factor)
        return jax.grad(
            lambda p: jaxge.impute_batch(lambda x, o: own(p) + 0 * x, X, masks(count=2)).mean()
        )(1.0)

    assert_allclose([slope(2.0), slope(-3.0), slope(2.0)], [2, -3, 2])


@pytest.mark.parametrize("rule", RULES[:2])
def test_a_rule_inside_a_filter_is_read_again(rule):
    def slope(factor):
        own = rule(factor)

        def filtered(p):
            gains = lambda d, _: ridge(20 * own(p))(d, _)  # noqa: E731
            return loss(jaxge.em_sreg(X, OBSERVED, rank=None, filter=gains))

        return jax.grad(filtered)(1.0)

    first = slope(2.0)
    assert abs(first) > 1e-3
    assert_allclose(slope(-3.0), -1.5 * first)


@pytest.mark.parametrize("rule", [by_custom_gradient, by_custom_vjp])
def test_a_reverse_rule_inside_a_batched_step_gives_its_gradient(rule):
    def slope(squash):
        def step(y, observed, share):
            return y.mean(0) + squash(share) * (y.mean(1, keepdims=True) - y.mean())

        method, batch = jaxge.iterative(step, share=0.5), masks(count=2)
        return jax.grad(lambda p: loss(jaxge.impute_batch(method, X, batch, share=p, **TIGHT)))(0.5)

    assert_allclose(slope(rule(2.0)), 2 * np.cosh(0.5) ** 2 * slope(jnp.tanh))


def test_a_rule_of_a_rule_and_a_batching_rule_are_read_again():
    def mean(own):
        return lambda p: jaxge.impute_batch(lambda x, o: own(p + 0 * o), X, masks(count=2)).mean()

    def curved(factor):
        outer, inner = jax.custom_jvp(jnp.sin), by_defjvps(factor)
        outer.defjvps(lambda tangent, _, p: inner(p) * tangent)
        return outer

    def batched(factor):
        same = jax.custom_batching.custom_vmap(lambda a: a)
        same.def_vmap(lambda size, flags, a: (factor * a, True))
        return same

    assert_allclose([jax.grad(jax.grad(mean(curved(f))))(1.0) for f in (2.0, 3.0)], [2, 3])
    assert_allclose([mean(batched(factor))(1.0) for factor in (2.0, 3.0)], [2, 3])


def test_jaxs_own_rules_compile_once():
    def run(p):
        def method(x, observed):
            return jax.nn.relu(x - p) + jax.nn.softplus(x) + jaxge.regsvd(x, p).d[0]

        return jaxge.impute_batch(method, X, masks(count=2))

    run(1.0)
    with compilations() as compiled:
        run(2.0)
    assert not compiled


class EquinoxRidge(eqx.Module):
    penalty: jax.Array
    power: int
    counts: jax.Array
    key: jax.Array
    name: str = eqx.field(static=True)

    def __init__(self, penalty):
        self.penalty, self.power, self.name = jnp.asarray(penalty), 2, "ridge"
        self.counts, self.key = jnp.arange(2), jax.random.key(1)

    def __call__(self, d):
        nothing = 0 * jax.random.normal(self.key) + self.counts[0]
        return d**self.power / (d**self.power + self.penalty) + nothing


class Imputer(eqx.Module):
    gains: object

    def __call__(self, x, observed):
        return jaxge.em_sreg(x, observed, rank=None, filter=self.gains, **TIGHT)


def batch(method=jaxge.em_sreg, **options):
    options |= {"rank": None, **TIGHT} if method is jaxge.em_sreg else {}
    return loss(jaxge.impute_batch(method, X, masks(count=2), **options))


@functools.cache
def ridge_slope():
    return jax.grad(lambda p: batch(filter="ridge", filter_params=p))(20.0)


ROLES = {
    "filter": lambda module: batch(filter=module),
    "filter_params": lambda module: batch(filter=lambda d, own: own(d), filter_params=module),
    "method": lambda module: batch(Imputer(module)),
}


@pytest.mark.parametrize("role", ROLES)
def test_gradients_reach_a_modules_floats(role):
    assert_allclose(eqx.filter_grad(ROLES[role])(EquinoxRidge(20.0)).penalty, ridge_slope())


@pytest.mark.parametrize("role", ROLES)
def test_gradients_reach_an_nnx_modules_floats(role):
    # Flax leans on JAX's private names, and so may not import beside the newest.
    nnx = pytest.importorskip("flax.nnx", exc_type=ImportError)

    class NnxRidge(nnx.Module):
        def __init__(self, penalty):
            self.penalty, self.power, self.rngs = nnx.Param(jnp.asarray(penalty)), 2, nnx.Rngs(0)
            self.counts = nnx.Variable(jnp.arange(2))

        def __call__(self, d, _=None):
            return d**self.power / (d**self.power + self.penalty[...]) + self.counts[0]

    assert_allclose(nnx.grad(ROLES[role])(NnxRidge(20.0))["penalty"][...], ridge_slope())


def test_train_filter_trains_a_module_and_keeps_its_other_leaves():
    found = jaxge.train_filter(
        KEY, [X], EquinoxRidge(20.0), method=jaxge.em_sreg, rank=None, count=2, steps=3
    )
    assert found.history[-1] < found.history[0]
    assert (found.params.power, found.skipped) == (2, 0)
    assert found.params.penalty != 20
    assert_array_equal(found.params.counts, [0, 1])


def test_train_filter_says_when_its_gradients_are_nan():
    def rooted(d, p):
        return ridge(20 + jnp.sqrt(p * p))(d, None)

    with pytest.warns(jaxge.LearningWarning) as caught:
        found = jaxge.train_filter(
            KEY, [X], rooted, 0.0, method=jaxge.em_sreg, rank=None, count=2, steps=3
        )
    assert [str(each.message)[:19] for each in caught] == [
        "3 of 3 steps were s",
        "nothing was learned",
    ]
    params, _, _ = found
    assert (params, found.skipped, jax.device_get(found).skipped) == (0, 3, 3)
