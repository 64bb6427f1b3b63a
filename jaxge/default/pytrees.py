"""Any pytree as named arrays and a JSON outline, with no pickle."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import keystr

from jaxge.arrays.shapes import PyTree

_SEQUENCES = {"list": list, "tuple": tuple}
_IN_JSON = (type(None), bool, int, float, str)


def plain(leaf: Any) -> np.ndarray:
    """An array in NumPy; of a random key, its bits."""
    return np.asarray(jax.random.key_data(leaf) if _is_key(leaf) else leaf)


def like(example: Any, stored: Any) -> Any:
    """What `plain` gave, with the example's dtype and shape."""
    # NumPy saves a dtype that it does not know, such as bfloat16, as bytes.
    array = stored.view(plain(example).dtype).reshape(plain(example).shape)
    if _is_key(example):
        return jax.random.wrap_key_data(array, impl=jax.random.key_impl(example))
    return array


def _is_key(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _is_array(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray | np.generic)


def taken_apart(tree: PyTree) -> tuple[dict[str, Any], list[np.ndarray]]:
    """The outline, and the arrays in the order of the leaves."""
    found = _leaves(tree, _is_array)
    outline: dict[str, Any] = {
        "arrays": [[path, plain(a).dtype.name, a.shape] for path, a in found.items()],
        "floats": _leaves(tree, lambda leaf: type(leaf) is float),
    }
    try:
        outline["containers"] = _containers(tree)
    except TypeError:  # a module's class cannot be stored, so loading will need an example
        outline["containers"] = None
    return outline, [plain(a) for a in found.values()]


def _leaves(tree: PyTree, wanted: Callable[[Any], bool]) -> dict[str, Any]:
    return {keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(tree) if wanted(leaf)}


def _containers(tree: PyTree) -> list[Any]:
    if type(tree) is dict and all(type(key) in _IN_JSON for key in tree):
        return ["dict", [[key, _containers(tree[key])] for key in sorted(tree)]]
    if type(tree) in _SEQUENCES.values():
        return [type(tree).__name__, list(map(_containers, tree))]
    if type(tree) in _IN_JSON:
        return ["value", tree]
    if _is_array(tree):
        return ["array", str(jax.random.key_impl(tree)) if _is_key(tree) else None]
    raise TypeError


def put_together(outline: dict[str, Any], arrays: list[np.ndarray], example: PyTree) -> PyTree:
    """The tree again, in the example's classes if there is one. A mismatch is a `LookupError`."""
    described = outline["arrays"]
    typed = (a.view(jnp.dtype(dtype)) for a, (_, dtype, _) in zip(arrays, described, strict=True))
    if example is None:
        if outline["containers"] is None:
            raise LookupError("holds a model with classes of its own; pass one such as like=")
        return _rebuilt(outline["containers"], typed)
    saved = dict(zip((path for path, _, _ in described), typed, strict=True)) | outline["floats"]
    slots = _leaves(example, lambda leaf: hasattr(leaf, "shape") or type(leaf) is float)
    for path in saved | slots:
        ours, theirs = (
            f"the shape {_shape(side[path])}" if path in side else "nothing"
            for side in (saved, slots)
        )
        if ours != theirs:
            raise LookupError(
                f"does not match like=: at {path} it has {ours}, and like has {theirs}"
            )

    def filled(keys: Any, leaf: Any) -> Any:
        if (path := keystr(keys)) not in saved:
            return leaf
        if _is_key(leaf):
            return like(leaf, saved[path])
        return saved[path] if path in outline["floats"] else jnp.asarray(saved[path])

    return jax.tree.map_with_path(filled, example)


def _shape(leaf: Any) -> tuple[int, ...]:
    return np.shape(plain(leaf) if _is_key(leaf) else leaf)


def _rebuilt(node: list[Any], arrays: Iterator[Any]) -> PyTree:
    kind, content = node
    if kind == "dict":
        return {key: _rebuilt(part, arrays) for key, part in content}
    if kind in _SEQUENCES:
        return _SEQUENCES[kind](_rebuilt(part, arrays) for part in content)
    if kind == "array":
        return jax.random.wrap_key_data(next(arrays), impl=content) if content else next(arrays)
    return content
