"""Parameters in a versioned NumPy archive: the default method's, the network's, or a user's."""

import functools
import json
import os
from collections.abc import Mapping
from importlib import resources
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxge.arrays.shapes import PyTree
from jaxge.core import checks
from jaxge.default import pytrees
from jaxge.default.factors.controls import SHAPES, shapes_like, sweeps_of
from jaxge.default.network.layers import DEPTH, WIDTH, Params, shapes, size_of
from jaxge.errors import ArgumentError
from jaxge.files.archive import DAMAGE, read_arrays
from jaxge.files.atomic import atomic_write

FORMAT, VERSION = "jaxge-params", 5
# Version 3 holds the default method's parameters only if they have this many sweeps.
_OF_A_PYTREE, _SWEEPS_OF_VERSION_3 = 4, 8
# A thousand times the shipped network. Anything larger is refused unread.
_MOST_BYTES = 2**28


class ParamsError(ArgumentError):
    """Parameters cannot be read or used."""


def of_the_network(params: Mapping[str, Any]) -> bool:
    """Whether these are the network's, as opposed to the default method's."""
    return len(params.keys() & shapes(DEPTH, WIDTH)) >= len(params.keys() & SHAPES)


def checked(params: Any) -> Params:
    """Refuse anything but the arrays of one of the two. Values are checked unless traced."""
    if not isinstance(params, Mapping):
        raise ParamsError(
            "params must be the default method's or the network's, as from load_params or "
            f"train_imputer; not {type(params).__name__}"
        )
    network = of_the_network(params)
    names = (shapes(DEPTH, WIDTH) if network else SHAPES).keys()
    for name in sorted(map(str, params.keys() ^ names)):
        raise ParamsError(
            f"params {'lacks' if name in names else 'has the unknown'} array {name!r}"
        )
    wanted = (
        shapes(*(max(side, 1) for side in size_of(dict(params))))
        if network
        else shapes_like(dict(params))
    )
    for name, array in params.items():
        if np.shape(array) != wanted[name] or array.dtype.kind != "f":
            raise ParamsError(f"params[{name!r}] must be floats of shape {wanted[name]}")
        if checks.known(array) and not np.isfinite(jax.device_get(array)).all():
            raise ParamsError(f"params[{name!r}] is not finite")
    return dict(params)


def save_params(path: str | os.PathLike[str], params: PyTree) -> None:
    """Write any parameters that `train_imputer` returns, whole or not at all.

    Examples:
        >>> import jaxge, numpy as np, os, tempfile
        >>> path = os.path.join(tempfile.mkdtemp(), "own.params")
        >>> jaxge.save_params(path, {"share": np.float32(0.5), "layers": [np.ones(2)]})
        >>> jaxge.load_params(path)["layers"]
        [array([1., 1.])]
    """
    if not isinstance(path, str | os.PathLike):
        raise ParamsError(f"path comes first, and must name a file; not {type(path).__name__}")
    # jaxge's own get the earliest version that can hold them, so that the most releases read it.
    if isinstance(params, Mapping) and params.keys() in (
        SHAPES.keys(),
        shapes(DEPTH, WIDTH).keys(),
    ):
        arrays: dict[str, Any] = jax.device_get(checked(params))
        if of_the_network(arrays):
            version = 1 if size_of(arrays) == (DEPTH, WIDTH) else 2
        else:
            version = 3 if sweeps_of(arrays) == _SWEEPS_OF_VERSION_3 else 5
    else:
        outline, leaves = pytrees.taken_apart(params)
        if not (leaves or outline["floats"]) or any(leaf.dtype.hasobject for leaf in leaves):
            raise ParamsError("params must be a pytree that holds arrays of numbers")
        version, arrays = _OF_A_PYTREE, {f"array_{k}": leaf for k, leaf in enumerate(leaves)}
        arrays["outline"] = np.array(json.dumps(outline))
    if sum(array.nbytes + 256 for array in arrays.values()) > _MOST_BYTES - 2**16:
        raise ParamsError(f"a file of parameters holds at most {_MOST_BYTES >> 20} MiB")
    with atomic_write(Path(path)) as file:
        np.savez(file, format=FORMAT, version=version, **arrays)


def load_params(path: str | os.PathLike[str] | None = None, *, like: PyTree = None) -> PyTree:
    """Read what `save_params` wrote. Without a path, the parameters with which `impute` comes.

    Args:
        path: The file. Dictionaries, lists and tuples come back as they were, with NumPy's arrays.
        like: For a model with classes of its own, such as an Equinox module: one of the same
            structure, whose arrays and floats are replaced by the file's.
    """
    if path is None and like is None:
        return shipped()
    if path is None:
        raise ParamsError("like= needs the path of a file")
    try:
        arrays = read_arrays(path, _MOST_BYTES)
        if arrays.pop("format").tolist() != FORMAT:
            raise ValueError("it is of another format")
        if (version := arrays.pop("version").tolist()) <= VERSION and version != _OF_A_PYTREE:
            if like is not None and not (
                isinstance(like, Mapping) and like.keys() == arrays.keys()
            ):
                raise LookupError("does not match like=: it holds parameters of jaxge's own")
            return checked(arrays)
        if version == _OF_A_PYTREE:
            outline = json.loads(arrays["outline"].item())
            leaves = [arrays[f"array_{k}"] for k in range(len(outline["arrays"]))]
            return pytrees.put_together(outline, leaves, like)
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise ParamsError(f"cannot read {path}: {error.strerror}") from error
    except (*DAMAGE, RuntimeError, MemoryError) as error:
        raise ParamsError(
            f"{path} is damaged, or is not a file of jaxge parameters ({error}); "
            "`jaxge train` writes one"
        ) from error
    except LookupError as error:
        raise ParamsError(f"{path} {error}") from None
    raise ParamsError(
        f"{path} is {FORMAT} version {version}, and this jaxge reads up to version {VERSION}; "
        "upgrade jaxge"
    )


def shipped() -> Params:
    """The parameters with which `impute` comes, as NumPy arrays."""
    return jax.tree.map(np.copy, chosen(None))


def shipped_network() -> Params:
    """The parameters with which `learned_shrinkage` comes, as NumPy arrays."""
    return jax.tree.map(np.copy, of_a_network(None))


def chosen(params: Params | None) -> Params:
    """The caller's parameters, checked; or else the default method's own."""
    return _stored("factors") if params is None else checked(params)


def of_a_network(params: Params | None) -> Params:
    """Likewise for the network, which takes no others."""
    params = _stored("network") if params is None else checked(params)
    if not of_the_network(params):
        raise ParamsError(
            "these parameters are the default method's, for impute; learned_shrinkage takes a "
            "network's, such as jaxge.network.shipped()"
        )
    return params


@functools.cache
def _stored(folder: str) -> Params:
    with resources.as_file(resources.files(__package__) / folder / "shipped.npz") as path:
        return load_params(path)
