"""What a traced program computes, as a digest that is the same in every process."""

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

from jaxge.arrays.jax_internals import HAVE_RULES, Recording, is_number, jvp_of, literals

# Parameters that say how to transform or name an operation, and not what it returns.
_NOT_OF_THE_VALUE = frozenset(
    {"jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees", "rule", "policy", "name"}
    | {"in_tree", "out_tree", "computation", "callback"}
)
# How many times a rule may bring in a further rule before the reading is given up. A rule that is
# not read costs a new compilation, and never a wrong answer.
_DEEPEST_RULE = 4
_LIBRARIES = (Path(jax.__file__).parent, Path(__file__).parents[1])


class Fingerprint(NamedTuple):
    """Two programs with equal fingerprints have the same values and derivatives.

    Attributes:
        digest: Of the operations and of every constant among them.
        primitives: The names of the operations that a `vmap` of it would batch, at any depth.
        opaque: What bears on the values but cannot be read, such as a callback.
        rules: What bears only on derivatives, batches or side effects: the digest of a rule
            that can be read, and otherwise an object that equals only itself.
    """

    digest: str
    primitives: frozenset[str]
    opaque: tuple[Any, ...]
    rules: tuple[Any, ...]


# The programs of jitted functions are long, and the same objects come again.
_jitted: weakref.WeakKeyDictionary[Jaxpr, Fingerprint] = weakref.WeakKeyDictionary()


def fingerprint(program: Recording) -> Fingerprint:
    """Read a program, with those nested in it."""
    return _Reader(()).read(program)


def _of_jitted(program: Jaxpr) -> Fingerprint:
    """The fingerprint of a jitted function's program, read only once.

    JAX fixes the rules inside such a function with its trace, so one token stands for them all.
    """
    if (reading := _jitted.get(program)) is None:
        reading = _Reader(None).read(program)
        reading = reading._replace(rules=(object(),) * bool(reading.rules))
        if not reading.opaque:
            _jitted[program] = reading
    return reading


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
    """Writes a program out as text to digest, and collects what cannot be written.

    `within` are the functions whose rules are being read; with None, no rule is read.
    """

    def __init__(self, within: tuple[Any, ...] | None) -> None:
        self.within = within
        self.primitives: set[str] = set()
        self.opaque: list[Any] = []
        self.rules: list[Any] = []
        self.numbers: dict[Any, int] = {}
        self.lifted: Iterator[Any] | None = None

    def read(self, program: Jaxpr | Recording) -> Fingerprint:
        inputs: list[Any] = list(program.constvars)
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
        if name in HAVE_RULES:
            self.rules.append(self.rule(equation))
        if "callback" in params:
            # One that only prints has no bearing on the values.
            (self.opaque if equation.outvars else self.rules).append(params["callback"])
        before = set(self.primitives)
        shown = [(k, params[k]) for k in sorted(params) if k not in _NOT_OF_THE_VALUE]
        kept = self.text(shown, jitted=name == "jit")
        if name == "custom_vmap_call":
            self.primitives = before
        operands = [
            next(self.lifted) if self.lifted and is_number(a, equation) else a
            for a in equation.invars
        ]
        return f"{name} {kept} {self.atoms(operands)} {self.atoms(equation.outvars)}"

    def rule(self, equation: JaxprEqn) -> Any:
        """A forward rule by its program, so that `jax.nn.relu`, say, is the same at every call.

        Where a rule was defined says nothing: a user's may be wrapped in JAX's own code.
        """
        params, unreadable = equation.params, object()
        if equation.primitive.name != "custom_jvp_call" or params["symbolic_zeros"]:
            return unreadable
        if self.within is None or len(self.within) > _DEEPEST_RULE:
            return unreadable
        try:
            derivative = jvp_of(equation)
        except Exception:  # raised again if the derivative is asked for
            return unreadable
        # A rule usually calls its own function, and so brings itself in again.
        outline = _Reader(None).text(derivative)
        if outline in self.within:
            return outline
        reader = _Reader((*self.within, outline))
        reader.text(derivative)
        return unreadable if reader.opaque else (outline, *reader.rules)

    def atoms(self, atoms: Any) -> str:
        return ",".join(
            f"{a.aval}={np.asarray(a.val).tolist()!r}"
            if isinstance(a, Literal)
            else f"{a.aval}#{self.numbers.setdefault(a, len(self.numbers))}"
            for a in atoms
        )

    def text(self, value: Any, jitted: bool = False) -> str:
        if isinstance(value, Jaxpr | ClosedJaxpr):
            jaxpr = value if isinstance(value, Jaxpr) else value.jaxpr
            nested = _of_jitted(jaxpr) if jitted else _Reader(self.within).read(jaxpr)
            self.primitives |= nested.primitives
            self.opaque += nested.opaque
            self.rules += nested.rules
            return nested.digest + self.text(list(getattr(value, "consts", ())))
        if isinstance(value, tuple | list):
            return f"({','.join(self.text(each, jitted) for each in value)})"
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
