"""All that jaxge needs of JAX beyond its stable interface.

JAX has no stable way to run a traced function on other numbers than it was traced with. This
module does that with an interpreter, which reads JAX's programs and never edits one.
`tests/arrays/test_jax_internals.py` names each assumption, and fails first when JAX changes.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.extend.core import JaxprEqn, Literal, Var

from jaxge.arrays.shapes import PyTree

# These batch badly, or not at all, once their indices or first values differ between tables.
_NEED_CONSTANTS = frozenset({"reduce", "reduce_window", "dynamic_slice", "dynamic_update_slice"})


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
    return isinstance(operand, Literal) and equation.primitive.name not in _NEED_CONSTANTS


def literals(recording: Recording) -> Iterator[Any]:
    """Those operands."""
    return (a for each in recording.eqns for a in each.invars if is_number(a, each))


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


def replay(recording: Recording, numbers: Sequence[Any], arguments: Sequence[Any]) -> list[Any]:
    """Run the operations on these numbers and flat arguments."""
    waiting = iter(numbers)
    values = {name: next(waiting) for name in recording.constvars}
    values |= zip(recording.invars, arguments, strict=True)

    def read(operand: Any) -> Any:
        return operand.val if isinstance(operand, Literal) else values[operand]

    for each in recording.eqns:
        operands = [next(waiting) if is_number(a, each) else read(a) for a in each.invars]
        values |= zip(each.outvars, _apply(each, operands), strict=True)
    return list(map(read, recording.outvars))


def _apply(equation: JaxprEqn, operands: Sequence[Any]) -> Sequence[Any]:
    primitive = equation.primitive
    with equation.ctx.manager:
        results = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
    return results if primitive.multiple_results else [results]
