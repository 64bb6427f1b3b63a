"""`iterative`: a method from a step on one plain table."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxge.arrays.numerics import epsilon
from jaxge.arrays.shapes import Mask, MaskLike, Matrix, PyTree, TableLike, Tables
from jaxge.core import checks
from jaxge.core.closures import Closure, closure
from jaxge.core.extent import PaddingError
from jaxge.core.iterate import iterate
from jaxge.core.loop import Iteration, column_means
from jaxge.core.method import SHARED, on_the_loop
from jaxge.core.result import Result
from jaxge.core.solver import Step
from jaxge.core.stopping import LoopOptions, largest_change, stopping
from jaxge.core.table import StandardTable
from jaxge.errors import ArgumentError

_KEYWORD = inspect.Parameter.KEYWORD_ONLY


class _UserFunctions(NamedTuple):
    step: Closure
    start: Closure | None


def _on_each_table(function: Closure, y: Tables, table: StandardTable) -> Tables:
    """Call a user's function on each lane in the trait's units, and return to standard units."""
    call = jax.vmap(Closure.__call__, in_axes=-1, out_axes=-1)
    fit = call(function, table.offset + table.scale * y, table.observed)
    return (fit - table.offset) * (1 / table.scale)


def _start(table: StandardTable, functions: _UserFunctions) -> Step:
    means = column_means(table, functions)
    if not functions.start:
        return means
    return Step(_on_each_table(functions.start, table.fill(means.fit), table))


def _step(y: Tables, memo: PyTree, table: StandardTable, functions: _UserFunctions) -> Step:
    fit = _on_each_table(functions.step, y, table)
    # The trait's units cannot show a change below the rounding of their mean.
    rounding = 2 * epsilon(y) * jnp.abs(table.level)
    return Step(fit, distance=largest_change(y, fit, table) - rounding)


def iterative(
    step: Callable[..., ArrayLike], start: Callable[..., ArrayLike] | None = None, **defaults: Any
) -> Callable[..., Result]:
    """Make a method that repeats `step` on the holes until they settle.

    The method has the tolerances, the shorter way and the statuses of the built-in ones, shares
    their pool of lanes under `vmap`, and has implicit gradients in the data and its options.

    Args:
        step: `(y, observed, **options) -> fit`. `y` is one (n, p) table in the trait's
            units, as filled so far. The holes take their values from `fit`, of that shape.
        start: The same for the first values, which may broadcast. It gets the table with
            column means in its holes, which is the default start, and the options it names.
        **defaults: Of the options, and of `rtol`, `atol`, `max_iter`, `sweeps` and `accelerate`.

    Returns:
        A function `(x, observed=None, **options) -> Result`.

    Examples:
        >>> import jaxge, numpy as np
        >>> def step(y, observed, *, shrinkage):
        ...     return y.mean(0) + shrinkage * (y.mean(1, keepdims=True) - y.mean())
        >>> shrunk = jaxge.iterative(step, shrinkage=1.0)
        >>> round(float(shrunk([[1, 2], [3, np.nan]]).completed[1, 1]), 3)
        4.0
    """
    for name, function in (("step", step), ("start", start or step)):
        if not callable(function):
            raise TypeError(f"{name} must be a function (y, observed, **options), not {function!r}")
    names = _option_names(step, start, defaults)

    def method(x: TableLike, observed: MaskLike | None = None, **given: Any) -> Result:
        x, observed = checks.masked_table(x, observed)
        options = defaults | given
        limits = {each.name: options.pop(each.name, None) for each in SHARED}
        if limits["sizes"] is not None:
            raise PaddingError("a step sees its whole table, so it cannot leave padding out")
        rule = stopping(x, **limits)
        functions = _UserFunctions(
            _traced("step", step, options, x, observed),
            start and _traced("start", start, options, x, observed),
        )
        return iterate(Iteration(_step, _start), x, observed, functions, rule)[0]

    x, observed, limits = inspect.signature(method).parameters.values()
    options = [inspect.Parameter(n, _KEYWORD, default=default) for n, default in names.items()]
    method.__signature__ = inspect.Signature([x, observed, *options, limits])  # type: ignore[attr-defined]
    method.__name__ = method.__qualname__ = getattr(step, "__name__", type(step).__name__)
    method.__doc__ = step.__doc__
    return on_the_loop(method, any_option=_takes(step, "**"))


def _named(function: Callable[..., Any]) -> list[inspect.Parameter]:
    """A function's parameters after the table and the mask."""
    parameters = list(inspect.signature(function).parameters.values())
    return [each for each in parameters[2:] if each.kind != each.VAR_POSITIONAL]


def _takes(function: Callable[..., Any], name: str) -> bool:
    return any(each.name == name or each.kind == each.VAR_KEYWORD for each in _named(function))


def _option_names(
    step: Callable[..., Any], start: Callable[..., Any] | None, defaults: dict[str, Any]
) -> dict[str, Any]:
    """Each option with its default."""
    functions, reserved = [step, start or step], {"x", "observed", *LoopOptions.__annotations__}
    named = {
        each.name: each.default
        for function in functions[::-1]
        for each in _named(function)
        if each.kind != each.VAR_KEYWORD
    }
    for name in named.keys() & reserved:
        raise TypeError(
            f"{name} is an argument of every method, so a step's option needs another name"
        )
    option_defaults = {
        name: value for name, value in defaults.items() if name not in LoopOptions.__annotations__
    }
    for name in option_defaults:
        if not any(_takes(function, name) for function in functions):
            raise TypeError(f"{name} has a default, but neither step nor start takes it")
    return named | option_defaults


def _traced(
    role: str, function: Callable[..., Any], options: dict[str, Any], x: Matrix, observed: Mask
) -> Closure:
    taken = {name: value for name, value in options.items() if _takes(function, name)}

    def fit(y: Matrix, observed: Mask) -> Array:
        returned = function(y, observed, **taken)
        if not isinstance(returned, Array | np.ndarray | np.generic | float | int):
            raise TypeError(f"{role} must return a table, not {type(returned).__name__}")
        shape = jnp.shape(returned)
        fits = all(a in (1, b) for a, b in zip(shape[::-1], y.shape[::-1], strict=False))
        if shape != y.shape and not (role == "start" and fits and len(shape) <= 2):
            raise ArgumentError(f"{role} must return a table of shape {y.shape}, not shape {shape}")
        return jnp.broadcast_to(jnp.asarray(returned, y.dtype), y.shape)

    return closure(fit, x, observed)
