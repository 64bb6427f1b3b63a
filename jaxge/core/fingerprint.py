"""What a traced program computes, as a digest that is the same in every process."""

import contextlib
import hashlib
import inspect
import weakref
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

from jaxge.arrays.jax_internals import Recording, is_number, literals

# Parameters that say how to transform or name an operation, and not what it returns.
_NOT_OF_THE_VALUE = frozenset(
    {"jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees", "rule", "policy", "name"}
    | {"in_tree", "out_tree", "computation", "callback"}
)
_DERIVATIVE_RULES = ("jvp_jaxpr_fun", "bwd")
_LIBRARIES = (Path(jax.__file__).parent, Path(__file__).parents[1])


class Fingerprint(NamedTuple):
    """Two programs with equal fingerprints have the same values and derivatives.

    Attributes:
        digest: Of the operations and of every constant among them.
        primitives: The names of the operations that a `vmap` of it would batch, at any depth.
        opaque: What bears on the values but cannot be read, such as a callback.
        rules: What cannot be read and bears only on derivatives or side effects.
    """

    digest: str
    primitives: frozenset[str]
    opaque: tuple[Any, ...]
    rules: tuple[Any, ...]


# The programs of jitted functions are long, and the same objects come again.
_known: weakref.WeakKeyDictionary[Jaxpr | Recording, Fingerprint] = weakref.WeakKeyDictionary()


def fingerprint(program: Jaxpr | Recording) -> Fingerprint:
    """Read a program, with those nested in it."""
    if (found := _known.get(program)) is None:
        found = _Reader().read(program)
        if not found.opaque and not found.rules:
            with contextlib.suppress(TypeError):
                _known[program] = found
    return found


def array_text(array: Any) -> str:
    """An array's dtype, shape and SHA-256."""
    if jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        return f"{array.dtype} {array_text(jax.random.key_data(array))}"
    array = np.asarray(jax.device_get(array))
    return f"{array.dtype}{list(array.shape)} sha256:{hashlib.sha256(array.tobytes()).hexdigest()}"


@dataclass(eq=False)
class _Input:
    """In place of a literal that is one of a recording's numbers."""

    aval: Any


class _Reader:
    def __init__(self) -> None:
        self.primitives: set[str] = set()
        self.opaque: list[Any] = []
        self.rules: list[Any] = []
        self.numbers: dict[Any, int] = {}
        self.lifted: Iterator[Any] | None = None

    def read(self, program: Jaxpr | Recording) -> Fingerprint:
        inputs = list(program.constvars)
        if isinstance(program, Recording):
            lifted = [_Input(literal.aval) for literal in literals(program)]
            inputs, self.lifted = inputs + lifted, iter(lifted)
        lines = [self.atoms(inputs), self.atoms(program.invars)]
        lines += [*map(self.operation, program.eqns), self.atoms(program.outvars)]
        digest = hashlib.sha256("\n".join(lines).encode()).hexdigest()
        return Fingerprint(
            digest, frozenset(self.primitives), tuple(self.opaque), tuple(self.rules)
        )

    def operation(self, equation: JaxprEqn) -> str:
        name, params = equation.primitive.name, equation.params
        self.primitives.add(name)
        rules = [params[key] for key in _DERIVATIVE_RULES if key in params]
        if rules and not _in_a_library(params["call_jaxpr"].jaxpr.debug_info.func_filename):
            self.rules += rules
        if "callback" in params:
            # One that only prints has no bearing on the values.
            (self.opaque if equation.outvars else self.rules).append(params["callback"])
        before = set(self.primitives)
        kept = self.text([(k, params[k]) for k in sorted(params) if k not in _NOT_OF_THE_VALUE])
        if name == "custom_vmap_call":
            self.primitives = before
        operands = [
            next(self.lifted) if self.lifted and is_number(a, equation) else a
            for a in equation.invars
        ]
        return f"{name} {kept} {self.atoms(operands)} {self.atoms(equation.outvars)}"

    def atoms(self, atoms: Any) -> str:
        return ",".join(
            f"{a.aval}={np.asarray(a.val).tolist()!r}"
            if isinstance(a, Literal)
            else f"{a.aval}#{self.numbers.setdefault(a, len(self.numbers))}"
            for a in atoms
        )

    def text(self, value: Any) -> str:
        if isinstance(value, Jaxpr | ClosedJaxpr):
            nested = fingerprint(value if isinstance(value, Jaxpr) else value.jaxpr)
            self.primitives |= nested.primitives
            self.opaque += nested.opaque
            self.rules += nested.rules
            return nested.digest + self.text(list(getattr(value, "consts", ())))
        if isinstance(value, tuple | list):
            return f"({','.join(map(self.text, value))})"
        if isinstance(value, frozenset | set):
            return self.text(sorted(map(self.text, value)))
        if isinstance(value, jax.core.Tracer):
            self.opaque.append(object())
            return "?"
        if hasattr(value, "__array__") and not isinstance(value, type):
            return array_text(value)
        if inspect.isfunction(value) and _in_a_library(value.__code__.co_filename):
            return value.__qualname__
        if " at 0x" in (shown := repr(value)):
            self.opaque.append(value)
            return "?"
        return shown


def _in_a_library(file: str | None) -> bool:
    return any(map(Path(file or "").is_relative_to, _LIBRARIES))
