"""What `jaxge/arrays/jax_internals.py` assumes of JAX. If one of these fails, mend that module."""

import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.sharding import AxisType
from numpy.testing import assert_allclose

import jaxge
from jaxge.arrays import jax_internals
from jaxge.arrays.jax_internals import LastingJvp, record, replay

VECTOR = np.arange(1.0, 5)


def operations(function, *arguments):
    return {each.primitive.name: each for each in record(function, *arguments)[0].eqns}


def test_a_trace_lists_the_arrays_closed_over_and_then_its_literals():
    recording, numbers, _ = record(lambda x: (x * 2.5) @ VECTOR, VECTOR)
    assert [a.tolist() for a in numbers] == [VECTOR.tolist(), 2.5]
    assert len(recording.constvars) == len(recording.invars) == 1


def test_what_is_unfused_is_stored_and_keeps_its_derivative():
    def kernels(between):
        program = jax.jit(lambda x: between(2 * x) + 1).lower(VECTOR).compile()
        return program.as_text().partition("\nENTRY")[2].count(" fusion(")

    assert (kernels(lambda x: x), kernels(jax_internals.unfused)) == (1, 2)
    slope = jax.vmap(jax.grad(lambda x: jax_internals.unfused(x * x)))(VECTOR)
    assert_allclose(slope, 2 * VECTOR)


def test_an_operation_can_be_bound_again_from_its_parameters():
    def nested(x):
        total = lax.scan(lambda total, a: (total + jax.nn.relu(a), None), 0.0, x)[0]
        return 2.5 * jnp.where(total > 0, total, x[0])

    recording, numbers, _ = record(nested, VECTOR)
    numbers = [np.float64(4) if a == 2.5 else a for a in numbers]
    assert replay(recording, numbers, [VECTOR - 2], typed=False) == [12]


def test_the_operations_with_rules_keep_their_names_and_parameters():
    backward, batched = jax.custom_vjp(jnp.sin), jax.custom_batching.custom_vmap(jnp.sin)
    backward.defvjp(lambda x: (x, None), lambda _, g: (g,))
    batched.def_vmap(lambda size, flags, x: (x, True))
    found = operations(lambda x: jnp.cumsum(batched(backward(jax.nn.relu(x)))), VECTOR)
    assert set(found) == {*jax_internals.HAVE_RULES, "jit"}
    assert "jaxpr" in found["jit"].params
    assert {"call_jaxpr", "num_consts"} <= found["custom_vjp_call"].params.keys()
    assert {"call_jaxpr", "num_consts", "symbolic_zeros"} <= found["custom_jvp_call"].params.keys()
    slope = jax.extend.core.jaxpr_as_fun(jax_internals.jvp_of(found["custom_jvp_call"]))
    assert_allclose(slope(VECTOR - 2.5, VECTOR)[1], [0, 0, 3, 4])


def test_a_callback_is_a_parameter_of_that_name():
    found = operations(lambda x: jax.pure_callback(np.sin, x, x), VECTOR)
    assert "callback" in found["pure_callback"].params


def test_the_operations_that_need_constants_keep_their_names():
    def sliced(x):
        x = lax.dynamic_update_slice(x, lax.dynamic_slice(x, [1], [2]), [0])
        x = lax.reduce_window(x, 0.0, lambda a, b: a - b, [2], [1], "SAME")
        return lax.reduce(x, 0.0, lambda a, b: a - b, [0])

    assert operations(sliced, VECTOR).keys() >= jax_internals.NEED_CONSTANTS


def test_types_inside_shard_map_can_be_read_and_changed():
    names = set()

    def part(x):
        assert jax_internals.axes_of(jax.typeof(x)) == {"parts"}
        plain = jax_internals.retyped(x)
        assert not jax_internals.axes_of(jax.typeof(plain))
        names.update(
            operations(lambda a: lax.psum(a * x, "parts") + jax_internals.retyped(x), plain)
        )
        return jax_internals.retyped(3 * plain, frozenset({"parts"}))

    mesh, split = jax.make_mesh((2,), ("parts",), (AxisType.Auto,)), jax.P("parts")
    mapped = jax.shard_map(part, mesh=mesh, in_specs=split, out_specs=split)
    assert_allclose(jax.jit(jax.grad(lambda x: mapped(x).sum()))(VECTOR), 3)
    whole = jax.NamedSharding(mesh, jax.P())
    names.update(operations(lambda a: lax.with_sharding_constraint(a, whole), VECTOR))
    with jax.set_mesh(jax.make_mesh((2,), ("parts",))):
        names.update(operations(lambda a: jax.reshard(a, split), VECTOR))
    assert names >= jax_internals.ONLY_RETYPE
    assert any(name.startswith("psum") for name in names)


@pytest.mark.parametrize("outer", [jax.grad, jax.jacfwd])
def test_a_lasting_rule_gives_second_derivatives_inside_a_scan(outer):
    sine = LastingJvp(lambda x: lax.stop_gradient(jnp.sin(x)))
    sine.defjvp(lambda point, moved: (sine(*point), moved[0] * jnp.cos(*point)))

    def squares(s):
        return lax.map(jax.vmap(lambda a: sine(a * s) ** 2), VECTOR.reshape(2, 2)).sum()

    assert_allclose(outer(jax.grad(squares))(1.0), (2 * VECTOR**2 * np.cos(2 * VECTOR)).sum())


def test_no_other_module_leans_on_them_and_none_edits_a_program_or_a_type():
    for path in Path(jaxge.__file__).parent.rglob("*.py"):
        source = path.read_text("utf-8")
        assert not re.search(r"\.aval\s*=[^=]|replace\((constvars|invars|eqns)|jax\._src", source)
        if path.name != "jax_internals.py":
            assert not re.search(r"jax\.interpreters|\bPrimitive\b|\.ctx\b|eval_jaxpr", source), (
                path
            )


def test_a_rule_may_leave_the_batch_on_another_axis_than_its_function():
    twice = LastingJvp(lambda a: 2 * a)
    twice.defjvp(lambda primals, tangents: (2 * jnp.eye(3) @ primals[0], 2 * tangents[0]))
    x, weights = np.arange(9.0).reshape(3, 3), np.arange(3.0)
    batched = jax.jit(jax.vmap(lambda a: twice(a) ** 2 @ weights))
    assert_allclose(jax.grad(lambda x: batched(x).sum())(x), 8 * x * weights)
