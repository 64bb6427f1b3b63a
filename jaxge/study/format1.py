"""How format 1 described a study's settings. It is kept to recognise such folders.

It read a function's bytecode, and so missed whatever lay in an object's attributes. A study of
this format is therefore also checked by running one of its blocks again.
"""

import hashlib
import inspect
import json
from functools import partial
from typing import Any

import jax
import numpy as np


def describe(value: Any, depth: int = 0) -> Any:
    """A setting as a JSON value."""
    if value is None or isinstance(value, str | bool | int):
        return value
    if isinstance(value, float):
        return value if np.isfinite(value) else repr(value)
    if isinstance(value, dict):
        return {str(name): describe(item, depth) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [describe(item, depth) for item in value]
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        return jax.device_get(jax.random.key_data(value)).tolist()
    if isinstance(value, jax.Array | np.ndarray | np.generic):
        array = np.asarray(jax.device_get(value))
        return (
            array.tolist()
            if array.size <= 4
            else f"{array.dtype}{list(array.shape)} {_digest(array.tobytes())}"
        )
    if isinstance(value, partial):
        return describe(
            {"function": value.func, "args": value.args, "options": value.keywords}, depth
        )
    function = inspect.unwrap(value) if callable(value) else value
    if not inspect.isfunction(function):
        state = getattr(value, "__dict__", None) if callable(value) and depth < 2 else None
        return describe([type(value).__qualname__, state], depth + 1)
    if function.__module__ and function.__module__.startswith("jaxge."):
        return f"jaxge.{function.__name__}"
    if depth > 2:
        return function.__qualname__
    captured = inspect.getclosurevars(function)
    context = [
        function.__defaults__,
        function.__kwdefaults__,
        {**captured.nonlocals, **captured.globals},
    ]
    text = json.dumps([_code(function.__code__), describe(context, depth + 1)], sort_keys=True)
    return f"{function.__name__} {_digest(text.encode())}"


def _code(code: Any) -> list[Any]:
    constants = [
        _code(c)
        if inspect.iscode(c)
        else sorted(map(repr, c))
        if isinstance(c, frozenset)
        else repr(c)
        for c in code.co_consts
    ]
    return [code.co_code.hex(), code.co_names, constants]


def _digest(data: bytes) -> str:
    return "sha256:" + hashlib.sha256(data).hexdigest()
