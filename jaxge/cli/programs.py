"""Traced methods kept on disk. JAX's own cache saves the compiling, but not the tracing."""

import contextlib
import functools
import hashlib
from importlib.metadata import version
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import jax
import numpy as np
from jax import Array

import jaxge
from jaxge.default.problem import Problem
from jaxge.files.atomic import atomic_write

_DIGEST_BYTES = hashlib.sha256().digest_size


def call(folder: Path, method: functools.partial[Any], problem: Problem) -> SimpleNamespace:
    """The fields of `method(problem=problem)`. No table's values are stored."""

    def is_array(option: Any) -> bool:
        return any(isinstance(leaf, np.ndarray | Array) for leaf in jax.tree.leaves(option))

    given = {k: v for k, v in method.keywords.items() if is_array(v)} | {"problem": problem}
    fixed = {k: getattr(v, "__name__", v) for k, v in method.keywords.items() if k not in given}
    arrays, structure = jax.tree.flatten(jax.tree.map(np.asarray, given))
    shapes = [(a.shape, a.dtype.name) for a in arrays]
    identity = repr((method.func.__name__, sorted(fixed.items()), structure, shapes, _software()))
    # One of 256 places, where it replaces any other program. So the folder needs no clearing.
    path = folder / hashlib.sha256(identity.encode()).hexdigest()[:2]

    def fields(arrays: list[Array]) -> dict[str, Array]:
        return method(**jax.tree.unflatten(structure, arrays))._asdict()

    exported = _read(path, identity)
    if exported is None:
        exported = bytes(jax.export.export(jax.jit(fields))(arrays).serialize())
        with contextlib.suppress(OSError), atomic_write(path) as file:
            file.write(_seal(identity, exported) + exported)
    # The first run goes through the bytes too, so that JAX's cache knows the later ones.
    program = jax.export.deserialize(bytearray(exported))
    return SimpleNamespace(**jax.device_get(jax.jit(program.call)(arrays)))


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


def _software() -> tuple[str, ...]:
    """What else a trace depends on. The source is hashed, because a checkout has no new version."""
    source = hashlib.sha256()
    package = Path(jaxge.__file__).parent
    for path in sorted([*package.rglob("*.py"), *package.rglob("*.npz")]):
        source.update(path.read_bytes())
    return source.hexdigest(), jax.__version__, version("jaxlib"), jax.default_backend()
