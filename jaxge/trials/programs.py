"""Traced methods kept on disk. JAX's own cache saves the compiling, but not the tracing."""

import contextlib
import ctypes
import functools
import hashlib
import os
import threading
from collections.abc import Callable
from pathlib import Path
from platform import libc_ver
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
# The number of this option in glibc's malloc.h.
_M_MMAP_THRESHOLD = -3


class Programs:
    """Runs methods by their programs in a folder. No table's values are stored."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.software, self.loaded = folder, _software(), dict[str, Any]()

    def __call__(self, method: functools.partial[Any], problem: Problem) -> SimpleNamespace:
        """The fields of `method(problem=problem)`."""
        return self.traced(method, problem)()

    def traced(
        self, method: functools.partial[Any], problem: Problem
    ) -> Callable[[], SimpleNamespace]:
        """Do the part that needs the interpreter. What is returned compiles and runs."""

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
            exported = self._program(identity + self.software, fields, arrays)
            lowered = jax.jit(exported.call).lower(arrays)
            compiled = functools.cache(lambda: _compiled(lowered, "plan" in fixed))
            self.loaded[identity] = compiled, threading.Lock()
        compiled, lock = self.loaded[identity]

        def run() -> SimpleNamespace:
            # Two runs at once would compile twice, and take twice the memory.
            with lock:
                return SimpleNamespace(**jax.device_get(compiled()(arrays)))

        return run

    def _program(self, identity: str, function: Callable[..., Any], arrays: list) -> Any:
        # One of 256 places, where it replaces any other program. So the folder needs no clearing.
        path = self.folder / hashlib.sha256(identity.encode()).hexdigest()[:2]
        exported = _read(path, identity)
        if exported is None:
            exported = bytes(jax.export.export(jax.jit(function))(arrays).serialize())
            with contextlib.suppress(OSError), atomic_write(path) as file:
                file.write(_seal(identity, exported) + exported)
        # The first run goes through the bytes too, so that JAX's cache knows the later ones.
        return jax.export.deserialize(bytearray(exported))


def _compiled(lowered: jax.stages.Lowered, by_default: bool) -> jax.stages.Compiled:
    """The default method runs briefly, but compiles slowly and stores several tables."""
    options: dict[str, Any] = {}
    if platform() == "cpu":
        options = sooner_options()
        if by_default and options:
            options["xla_cpu_scheduler_type"] = "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED"
        if by_default and "optimization_level" not in os.environ.get("XLA_FLAGS", ""):
            options["xla_backend_optimization_level"] = 1
    compiled = lowered.compile(options)
    # glibc would keep the compiler's memory, which large arrays cannot use again.
    if libc_ver()[0] == "glibc":
        (libc := ctypes.CDLL(None)).malloc_trim(0)
        if by_default:
            # Each thread would also keep the buffers that it has freed, of up to 32 MiB.
            libc.mallopt(_M_MMAP_THRESHOLD, 2**22)
    return compiled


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
