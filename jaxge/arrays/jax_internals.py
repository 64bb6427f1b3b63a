"""The interpreter and the primitives that jaxge builds on JAX's unstable interface.

JAX has no stable way to run a traced function on other numbers, or on the other side of a
`shard_map`, than it was traced for. An interpreter does both here. It reads JAX's programs, and
edits neither those nor any array. Three primitives, and `unfused`, change no value.
`tests/arrays/test_jax_internals.py` names each assumption, and fails first when JAX changes.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Primitive, Var, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir

from jaxge.arrays import tuning
from jaxge.arrays.shapes import PyTree

Axes = frozenset[str]

# These batch badly, or not at all, once their indices or first values differ between tables.
NEED_CONSTANTS = frozenset({"reduce", "reduce_window", "dynamic_slice", "dynamic_update_slice"})
# These change nothing but an array's type or place.
ONLY_RETYPE = frozenset({"pvary", "reshard", "sharding_constraint", "jaxge_retype"})
# These carry a Python function that says how they are differentiated or batched.
HAVE_RULES = frozenset({"custom_jvp_call", "custom_vjp_call", "custom_vmap_call"})

# The identity, with another type. Unlike `lax.pcast`, its transpose sums nothing.
_retype = Primitive("jaxge_retype")
_retype.def_impl(lambda x, axes: x)
_retype.def_abstract_eval(
    lambda aval, axes: aval.update(
        sharding=jax.NamedSharding(jax.sharding.get_abstract_mesh(), aval.sharding.spec),
        manual_axis_type=aval.manual_axis_type.update(varying=axes),
    )
)
ad.deflinear2(_retype, lambda cotangent, x, axes: [retyped(cotangent, axes_of(x.aval))])
batching.defvectorized(_retype)
mlir.register_lowering(_retype, lambda context, x, axes: [x])


def axes_of(aval: Any) -> Axes:
    """The mesh axes that an array of this type varies over, inside `shard_map`."""
    return frozenset(aval.manual_axis_type.varying)


def retyped(array: Any, axes: Axes = frozenset()) -> Any:
    """The same array, typed as varying over these axes."""
    if not isinstance(array, Array) or axes_of(jax.typeof(array)) == axes:
        return array
    return _retype.bind(array, axes=axes)


# A call that JAX's partial evaluation cannot open.
_sealed = Primitive("jaxge_sealed")
_sealed.multiple_results = True


def _unsealed(*operands: Any, program: ClosedJaxpr) -> list[Any]:
    return jaxpr_as_fun(program)(*operands)


def _seal(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    program, result = jax.make_jaxpr(function, return_shape=True)(*arguments)
    results = _sealed.bind(*jax.tree.leaves(arguments), program=program)
    return jax.tree.unflatten(jax.tree.structure(result), results)


_sealed.def_impl(_unsealed)
_sealed.def_effectful_abstract_eval(lambda *_, program: (program.out_avals, program.effects))
mlir.register_lowering(_sealed, mlir.lower_fun(_unsealed), cacheable=False)
ad.primitive_jvps[_sealed] = lambda primals, tangents, program: jax.jvp(
    jaxpr_as_fun(program), tuple(primals), tuple(map(ad.instantiate_zeros, tangents))
)
batching.primitive_batchers[_sealed] = lambda operands, axes, program: (
    _seal(jax.vmap(jaxpr_as_fun(program), tuple(axes)), *operands),
    [0] * len(program.out_avals),
)


# The identity, after which any batch axis is the first.
_batch_first = Primitive("jaxge_batch_first")
_batch_first.def_impl(lambda x: x)
_batch_first.def_abstract_eval(lambda aval: aval)
ad.primitive_jvps[_batch_first] = lambda primals, tangents: (_batch_first.bind(*primals), *tangents)
mlir.register_lowering(_batch_first, lambda context, x: [x])
batching.primitive_batchers[_batch_first] = lambda operands, axes: (
    _batch_first.bind(jnp.moveaxis(operands[0], axes[0], 0)),
    0,
)


_same = jax.jit(lambda x: x)


def unfused(x: Array) -> Array:
    """`x`, which XLA's CPU backend does not fuse with its users.

    Before version 0.12 it fuses across a barrier, but not across a call that it may not inline.
    """
    if jax.__version_info__ >= (0, 12):
        return lax.optimization_barrier(x)
    return set_xla_metadata(_same(x), inlineable="false")


class LastingJvp(jax.custom_jvp):
    """`jax.custom_jvp` for a function that closes over no tracer and cannot do without its rule.

    Before version 0.12, reverse mode drops the rules inside a `scan`, so that a second derivative
    is taken through the function's own code. And `vmap` takes it for granted that the function
    and its rule leave the batch on the same axis, so here both put it first.
    """

    def __init__(self, function: Callable[..., Any], nondiff_argnums: Sequence[int] = ()) -> None:
        @functools.wraps(function)
        def value(*arguments: Any) -> PyTree:
            return jax.tree.map(_batch_first.bind, function(*arguments))

        super().__init__(value, nondiff_argnums)

    def defjvp(self, rule: Callable[..., Any]) -> Any:  # type: ignore[override]
        """Give it its rule."""

        def pushed(*arguments: Any) -> tuple[PyTree, PyTree]:
            values, tangents = rule(*arguments)
            return jax.tree.map(_batch_first.bind, values), tangents

        return super().defjvp(pushed)

    def __call__(self, *arguments: Any) -> Any:  # type: ignore[override]
        """Call it. The arguments that have no derivative come first."""
        count = len(self.nondiff_argnums)
        if tuning.brief.value:
            return super().__call__(*arguments)
        call = functools.partial(super().__call__, *arguments[:count])
        dropped = jax.__version_info__ < (0, 12)
        return _seal(call, *arguments[count:]) if dropped else call(*arguments[count:])


@dataclass(frozen=True, eq=False)
class Recording:
    """The operations of a traced function, without the numbers that it closed over.

    Its numbers are the constants, and then each literal that `is_number`, in order.
    """

    constvars: Sequence[Var]
    invars: Sequence[Var]
    eqns: Sequence[JaxprEqn]
    outvars: Sequence[Any]


def is_number(operand: Any, equation: JaxprEqn) -> bool:
    """Whether an operand is a literal that may take another value at each run."""
    return isinstance(operand, Literal) and equation.primitive.name not in NEED_CONSTANTS


def literals(program: Recording | Jaxpr) -> Iterator[Any]:
    """The operands of a program that `is_number` accepts, in order."""
    return (a for each in program.eqns for a in each.invars if is_number(a, each))


def record(function: Callable[..., PyTree], *like: PyTree) -> tuple[Recording, list[Any], PyTree]:
    """Trace `function` afresh: its operations, its numbers, and the shapes of its result."""
    # The new lambda keeps JAX from reusing an earlier trace of the same function.
    closed, result = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*like)
    jaxpr = closed.jaxpr
    recording = Recording(jaxpr.constvars, jaxpr.invars, jaxpr.eqns, jaxpr.outvars)
    # JAX's own subclass of NumPy arrays marks constants, and is no type for an argument.
    numbers = [a if isinstance(a, Array) else np.asarray(a) for a in closed.consts]
    numbers += [np.asarray(a.val, a.aval.dtype) for a in literals(recording)]
    return recording, numbers, result


def replay(
    program: Recording | Jaxpr, numbers: Sequence[Any], arguments: Sequence[Any], typed: bool
) -> list[Any]:
    """Run the operations on these numbers and flat arguments.

    Unless `typed`, they run as if no array that they were traced with had lain on a mesh.
    """
    waiting = iter(numbers)
    values = {name: next(waiting) for name in program.constvars}
    values |= zip(program.invars, arguments, strict=True)

    def read(operand: Any) -> Any:
        return operand.val if isinstance(operand, Literal) else values[operand]

    for each in program.eqns:
        operands = [next(waiting) if is_number(a, each) else read(a) for a in each.invars]
        as_traced = typed or not any(_on_a_mesh(a.aval) for a in (*each.invars, *each.outvars))
        with _settings_of(each):
            results = (_bind if as_traced else _bind_off_the_mesh)(each, *operands)
        values |= zip(each.outvars, results, strict=True)
    return list(map(read, program.outvars))


@contextlib.contextmanager
def _settings_of(equation: JaxprEqn) -> Iterator[None]:
    """JAX's settings as they were at the trace. A `shard_map` entered since then stays in force."""
    now = jax.sharding.get_abstract_mesh()
    with contextlib.ExitStack() as stack:
        stack.enter_context(equation.ctx.manager)
        if now.manual_axes and not jax.sharding.get_abstract_mesh().manual_axes:
            # JAX lets a mesh change its size only by way of no mesh.
            for mesh in (jax.sharding.AbstractMesh((), ()), now):
                stack.enter_context(jax.sharding.use_abstract_mesh(mesh))
        yield


def jvp_of(equation: JaxprEqn) -> ClosedJaxpr:
    """One operation's forward derivative: from operands and tangents to results and tangents."""
    avals = tuple(a.aval for a in equation.invars)
    push = functools.partial(jax.jvp, functools.partial(_bind, equation))
    with equation.ctx.manager:
        return jax.make_jaxpr(push)(avals, tuple(a.to_tangent_aval() for a in avals))


def _vjp_of(equation: JaxprEqn) -> ClosedJaxpr:
    """One operation's reverse derivative, for the operands that are not its constants."""
    count = equation.params["num_consts"]

    def pullback(operands: list[Array], cotangents: list[Array]) -> tuple[Array, ...]:
        function = functools.partial(_bind, equation, *operands[:count])
        return jax.vjp(function, *operands[count:])[1](cotangents)

    with equation.ctx.manager:
        return jax.make_jaxpr(pullback)(
            [a.aval for a in equation.invars], [a.aval.to_tangent_aval() for a in equation.outvars]
        )


def _bind(equation: JaxprEqn, *operands: Any, **changes: Any) -> list[Any]:
    primitive = equation.primitive
    results = primitive.bind(*operands, **primitive.get_bind_params(equation.params | changes))
    return list(results) if primitive.multiple_results else [results]


def _on_a_mesh(aval: Any) -> bool:
    if not isinstance(aval, jax.core.ShapedArray):
        return False
    return bool(axes_of(aval)) or not (aval.sharding.mesh.empty or aval.sharding.mesh.manual_axes)


def _bind_off_the_mesh(equation: JaxprEqn, *operands: Any) -> list[Any]:
    """Apply one operation to arrays that lack the mesh types that it was traced with."""
    name, params = equation.primitive.name, equation.params
    if name in ONLY_RETYPE:
        return list(operands)
    if name == "jit":
        return _jitted(params["jaxpr"])(*operands)
    if name in ("custom_jvp_call", "custom_vjp_call"):
        return _with_its_rule(equation)(*operands)
    if name.startswith(("psum", "pmax", "pmin")) or "axis_name" in params:
        # A collective is defined only on arrays that vary.
        axes = (tuple(axes_of(a.aval)) for a in equation.invars)
        varying = map(functools.partial(lax.pcast, to="varying"), operands, axes)
        return list(map(retyped, _bind(equation, *varying)))
    return _bind(equation, *operands, **{key: _off_the_mesh(params[key]) for key in params})


def _run(program: Any, *arguments: Any) -> list[Any]:
    jaxpr, constants = getattr(program, "jaxpr", program), getattr(program, "consts", ())
    return replay(jaxpr, [*constants, *(a.val for a in literals(jaxpr))], arguments, typed=False)


@functools.lru_cache(256)
def _jitted(program: ClosedJaxpr) -> Callable[..., list[Any]]:
    return jax.jit(functools.partial(_run, program))


def _off_the_mesh(parameter: Any) -> Any:
    """An operation's parameter without its shardings, and with its programs traced again."""
    if isinstance(parameter, jax.NamedSharding):
        return None
    if isinstance(parameter, Jaxpr | ClosedJaxpr):
        avals: Any = (name.aval for name in getattr(parameter, "jaxpr", parameter).invars)
        like = (jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak_type) for a in avals)
        again = jax.make_jaxpr(functools.partial(_run, parameter))(*like)
        return again if isinstance(parameter, ClosedJaxpr) else again.jaxpr
    if type(parameter) is tuple or hasattr(parameter, "_make"):
        return getattr(parameter, "_make", tuple)(map(_off_the_mesh, parameter))
    return parameter


def _with_its_rule(equation: JaxprEqn) -> Callable[..., list[Any]]:
    """A call with a custom derivative, rebuilt so that its rule also runs off the mesh.

    JAX traces a derivative's rule only when it is needed, and on the types that it first saw.
    """
    count, constants = len(equation.outvars), (None,) * equation.params["num_consts"]

    def value(*operands: Any) -> list[Any]:
        return _run(equation.params["call_jaxpr"], *operands)

    def push(operands: tuple, tangents: tuple) -> tuple[list[Any], list[Any]]:
        results = _run(jvp_of(equation), *operands, *tangents)
        return results[:count], results[count:]

    def pullback(operands: tuple, cotangents: list[Any]) -> tuple:
        return *constants, *_run(_vjp_of(equation), *operands, *cotangents)

    if equation.primitive.name == "custom_jvp_call":
        forward = jax.custom_jvp(value)
        forward.defjvp(push)
        return forward
    backward = jax.custom_vjp(value)
    backward.defvjp(lambda *operands: (backward(*operands), operands), pullback)
    return backward
