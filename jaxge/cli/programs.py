"""Traced methods kept on disk. JAX's own cache saves the compiling, but not the tracing."""

import contextlib
import functools
import hashlib
from collections.abc import Callable
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import jax
import jaxlib.version
import numpy as np
from jax import Array

import jaxge
from jaxge.arrays.numerics import sooner_options
from jaxge.arrays.placement import platform
from jaxge.default.problem import Problem
from jaxge.files.atomic import atomic_write

_DIGEST_BYTES = hashlib.sha256().digest_size


class Programs:
    """Runs methods by their programs in a folder. No table's values are stored."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.software, self.loaded = folder, _software(), dict[str, Any]()

    def __call__(self, method: functools.partial[Any], problem: Problem) -> SimpleNamespace:
        """The fields of `method(problem=problem)`."""

        def is_array(option: Any) -> bool:
            return any(isinstance(leaf, np.ndarray | Array) for leaf in jax.tree.leaves(option))

        given = {k: v for k, v in method.keywords.items() if is_array(v)} | {"problem": problem}
        fixed = {k: getattr(v, "__name__", v) for k, v in method.keywords.items() if k not in given}
        arrays, structure = jax.tree.flatten(jax.tree.map(np.asarray, given))
        shapes = [(a.shape, a.dtype.name) for a in arrays]
        identity = repr((method.func.__name__, sorted(fixed.items()), structure, shapes))

        def fields(arrays: list[Array]) -> dict[str, Array]:
            return method(**jax.tree.unflatten(structure, arrays))._asdict()

        if identity not in self.loaded:
            self.loaded[identity] = self._program(identity + self.software, fields, arrays)
        return SimpleNamespace(**jax.device_get(self.loaded[identity](arrays)))

    def _program(self, identity: str, function: Callable[..., Any], arrays: list) -> Any:
        # One of 256 places, where it replaces any other program. So the folder needs no clearing.
        path = self.folder / hashlib.sha256(identity.encode()).hexdigest()[:2]
        exported = _read(path, identity)
        if exported is None:
            exported = bytes(jax.export.export(jax.jit(function))(arrays).serialize())
            with contextlib.suppress(OSError), atomic_write(path) as file:
                file.write(_seal(identity, exported) + exported)
        # The first run goes through the bytes too, so that JAX's cache knows the later ones.
        program = jax.export.deserialize(bytearray(exported))
        return jax.jit(
            program.call, compiler_options=sooner_options() if platform() == "cpu" else {}
        )


def _read(path: Path, identity: str) -> bytes | None:
    """The program, unless it is absent, damaged, or another."""
    try:
        content = path.read_bytes()
    except OSError:
        return None
    digest, exported = content[:_DIGEST_BYTES], content[_DIGEST_BYTES:]
    return exported if _seal(identity, exported) == digest else None


def _seal(identity: str, program: bytes) -> bytes:
    return hashlib.sha256(identity.encode() + program).digest()


def _software() -> str:
    """What else a trace depends on. The source is hashed, because a checkout has no new version."""
    source = hashlib.sha256()
    package = Path(jaxge.__file__).parent
    for path in sorted([*package.rglob("*.py"), *package.rglob("*.npz")]):
        source.update(path.read_bytes())
    return repr((source.hexdigest(), jax.__version__, jaxlib.version.__version__, platform()))
