"""The default method's parameters, or the network's, in a versioned NumPy archive."""

import functools
import io
import os
import zipfile
import zlib
from collections.abc import Mapping
from importlib import resources
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxge.core import checks
from jaxge.default.factors.controls import SHAPES
from jaxge.default.network.layers import DEPTH, WIDTH, Params, shapes, size_of
from jaxge.errors import ArgumentError
from jaxge.files.atomic import atomic_write

FORMAT, VERSION = "jaxge-params", 3
# A thousand times the shipped network. Anything larger is refused unread.
_MOST_BYTES = 2**28


class ParamsError(ArgumentError):
    """Parameters of the learned imputer cannot be read or used."""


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
    wanted = shapes(*(max(side, 1) for side in size_of(dict(params)))) if network else SHAPES
    for name, array in params.items():
        if np.shape(array) != wanted[name] or array.dtype.kind != "f":
            raise ParamsError(f"params[{name!r}] must be floats of shape {wanted[name]}")
        if checks.known(array) and not np.isfinite(jax.device_get(array)).all():
            raise ParamsError(f"params[{name!r}] is not finite")
    return dict(params)


def save_params(path: str | os.PathLike[str], params: Params) -> None:
    """Write the default method's parameters or the network's, whole or not at all.

    Examples:
        >>> import jaxge, os, tempfile
        >>> path = os.path.join(tempfile.mkdtemp(), "own.params")
        >>> jaxge.save_params(path, jaxge.load_params())
        >>> jaxge.load_params(path)["row_out"].shape
        (25, 1)
    """
    if isinstance(path, Mapping) and isinstance(params, str | os.PathLike):
        path, params = params, path  # libraries differ in this order, and it cannot be mistaken
    arrays: dict[str, Any] = jax.device_get(checked(params))
    if sum(array.nbytes for array in arrays.values()) > _MOST_BYTES - 2**16:
        raise ParamsError(f"a file of parameters holds at most {_MOST_BYTES >> 20} MiB")
    # The earliest version that can hold them, so that the most releases read the file.
    version = 3 if not of_the_network(arrays) else 1 if size_of(arrays) == (DEPTH, WIDTH) else 2
    with atomic_write(Path(path)) as file:
        np.savez(file, format=FORMAT, version=version, **arrays)


def load_params(path: str | os.PathLike[str] | None = None) -> Params:
    """Read what `save_params` wrote, as NumPy arrays.

    Without a path, the shipped network's. Those of `impute` are `jaxge.factors.shipped()`.
    """
    if path is None:
        return jax.tree.map(np.copy, _stored("network"))
    try:
        with open(path, "rb") as file:
            return _parsed(file.read(_MOST_BYTES + 1), str(path))
    except OSError as error:
        raise ParamsError(f"cannot read {path}: {error.strerror or error}") from error


def shipped() -> Params:
    """The parameters with which `impute` comes, as NumPy arrays."""
    return jax.tree.map(np.copy, _stored("factors"))


def chosen(params: Params | None, network: bool) -> Params:
    """The caller's parameters, checked; or else the shipped ones of the network or the default."""
    return _stored("network" if network else "factors") if params is None else checked(params)


@functools.cache
def _stored(folder: str) -> Params:
    file = resources.files(__package__) / folder / "shipped.npz"
    return _parsed(file.read_bytes(), "shipped.npz")


def _parsed(data: bytes, name: str) -> Params:
    foreign = ParamsError(f"{name} is not a file of jaxge parameters; `jaxge train` writes one")
    if not data.startswith(b"PK") or len(data) > _MOST_BYTES:
        raise foreign
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            parts = archive.infolist()
            if (
                "format.npy" not in archive.namelist()
                or sum(a.file_size for a in parts) > _MOST_BYTES
            ):
                raise foreign
            # Reading each part whole checks its CRC.
            arrays = {
                part.filename.removesuffix(".npy"): np.load(io.BytesIO(archive.read(part)))
                for part in parts
            }
        kind, version = arrays.pop("format").tolist(), arrays.pop("version").tolist()
    except ParamsError:
        raise
    except (
        zipfile.BadZipFile,
        zlib.error,
        ValueError,
        KeyError,
        EOFError,
        OSError,
        RuntimeError,
        MemoryError,
    ) as error:
        raise ParamsError(f"{name} is damaged ({error}); copy or train it again") from error
    if kind != FORMAT:
        raise foreign
    if version not in range(1, VERSION + 1):
        raise ParamsError(
            f"{name} is {FORMAT} version {version}, and this jaxge reads up to version "
            f"{VERSION}; upgrade jaxge"
        )
    try:
        return checked(arrays)
    except ParamsError as error:
        raise ParamsError(f"{name} is damaged: {error}") from None
