"""What identifies a study's settings, so that a folder never mixes two studies."""

import hashlib
from typing import Any

import jax
import numpy as np

from jaxge.batching.binding import Bound, Method, unwrapped
from jaxge.core.closures import Closure
from jaxge.core.fingerprint import array_text
from jaxge.core.method import about
from jaxge.errors import StudyError
from jaxge.study import designs, metrics, turnover
from jaxge.study.tables import Generated, Tables

_PLAIN = (str, bool, int, float, np.generic, np.ndarray, jax.Array)


def of_function(what: str, function: Closure, for_a_folder: bool) -> dict[str, str]:
    """A function by what it computes: its traced program, and the numbers that it reads."""
    fingerprint = function.program.fingerprint
    if for_a_folder and fingerprint.opaque:
        raise StudyError(
            f"{what} calls back into Python, so a change to it would go unseen, and its results "
            "cannot be kept in a folder. Write it in JAX alone, or leave folder out"
        )
    numbers = " ".join(map(array_text, function.numbers[: function.program.first_on_mesh]))
    return {"program": fingerprint.digest, "numbers": hashlib.sha256(numbers.encode()).hexdigest()}


def of_method(name: str, method: Method, bound: Bound, for_a_folder: bool) -> dict[str, Any]:
    """A built-in method by its revision, which outlasts an upgrade; any other by its program."""
    built_in = about(unwrapped(method)[0])
    named = _by_name(method, "jaxge", built_in.revision) if built_in else None
    return named or of_function(f"the method {name!r}", bound.run, for_a_folder)


def of_library_function(given: Any) -> dict[str, Any] | None:
    """One of jaxge's designs or metrics likewise; None for any other function."""
    function = unwrapped(given)[0]
    public = {designs: "jaxge.masks", turnover: "jaxge.masks", metrics: "jaxge.metrics"}
    for module, public_name in public.items():
        if getattr(module, getattr(function, "__name__", ""), None) is function:
            return _by_name(given, public_name, module.REVISION)
    return None


def _by_name(given: Method, module: str, revision: int) -> dict[str, Any] | None:
    """None if an option is itself a function."""
    function, options = unwrapped(given)
    if not all(isinstance(leaf, _PLAIN) for leaf in jax.tree.leaves(options)):
        return None
    return {
        "function": f"{module}.{function.__name__}",
        "revision": revision,
        "options": {key: _plain(value) for key, value in sorted(options.items())},
    }


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    if isinstance(value, np.ma.MaskedArray):
        return _plain(np.ma.filled(value.astype(float), np.nan))
    if isinstance(value, np.generic | np.ndarray | jax.Array):
        return array_text(value) if value.ndim else _plain(jax.device_get(value).item())
    if isinstance(value, float) and not np.isfinite(value):
        return repr(value)
    return (
        value
        if value is None or isinstance(value, _PLAIN)
        else list(map(_plain, jax.tree.leaves(value)))
    )


def of_tables(tables: Tables, for_a_folder: bool) -> Any:
    """The observed values and any signal, or the function that makes them."""
    if isinstance(tables, Generated):
        return of_function("x", tables.make, for_a_folder)
    x, observed, signal = jax.device_get(tables)
    table = array_text(np.where(observed, x, np.nan))
    # In one entry, so that a release that knows no signal also refuses to add to the folder.
    return table if signal is None else [table, array_text(signal)]
