"""Running a built-in method at one of a few shapes, so that a new file finds its program made."""

import contextlib
import functools
import inspect
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import Float

from jaxge.arrays.sizes import table_shape
from jaxge.core.extent import PaddingError
from jaxge.methods.default import fixed_share, network_share

R = TypeVar("R")
Table = Float[np.ndarray, "n p"]
# Beyond this, running takes longer than compiling, and padding only adds to it.
_MOST_CELLS = 20_000
_BLANKS = {"weights": (0.0,), "bounds": (-np.inf, np.inf), "censored": (-np.inf, np.inf)}


def grown(table: Table, blank: float = np.nan) -> Table:
    """In the corner of its padded shape."""
    shape = table_shape(*table.shape) if table.size <= _MOST_CELLS else table.shape
    whole = np.full(shape, blank)
    whole[: len(table), : table.shape[1]] = table
    return whole


def padded(
    run: Callable[[functools.partial[Any], Table, np.ndarray | None], R],
    method: functools.partial[Any],
    x: Table,
) -> R:
    """`run(method, x, sizes)`, padded if that leaves the result the same; else `sizes` is None."""
    options = _grown_options(method.keywords, x.shape)
    takes_sizes = "sizes" in inspect.signature(method.func).parameters
    if takes_sizes and options is not None and x.size <= _MOST_CELLS:
        with contextlib.suppress(PaddingError), fixed_share(network_share(x.shape)):
            return run(functools.partial(method, **options), grown(x), np.array(x.shape))
    return run(method, x, None)


def padded_result(method: functools.partial[Any], x: Table, call: Callable[..., Any]) -> Any:
    """The fields of `call(method, x=x, observed=...)` in NumPy, at the table's own shape."""

    def run(method: functools.partial[Any], table: Table, sizes: np.ndarray | None) -> Any:
        method = method if sizes is None else functools.partial(method, sizes=sizes)
        found = jax.device_get(call(method, x=table, observed=~np.isnan(table)))
        fields = vars(found) if isinstance(found, SimpleNamespace) else found._asdict()
        tables = [name for name in ("completed", "std_error", "draws") if name in fields]
        own = {name: fields[name][..., : len(x), : x.shape[1]] for name in tables}
        return SimpleNamespace(**fields | own)

    return padded(run, method, x)


def _grown_options(options: dict[str, Any], shape: tuple[int, ...]) -> dict[str, Any] | None:
    """None if one of them is a function or an array whose padding is not known."""

    def table(own: Any, blank: float) -> Any:
        return grown(np.asarray(own, float), blank) if np.shape(own) == shape else own

    found = {}
    for name, value in options.items():
        if value is None or name in ("params", "key", "method"):
            continue
        if name == "weights" and np.shape(value) == shape:
            found[name] = table(value, *_BLANKS[name])
        elif name in ("bounds", "censored"):
            found[name] = tuple(map(table, value, _BLANKS[name]))
        elif not np.isscalar(value):
            return None
    return found
