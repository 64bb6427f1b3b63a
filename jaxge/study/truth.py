"""A trial whose cells are to be hidden, from any of the forms that users give. In NumPy."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxge.arrays.links import linked_part
from jaxge.arrays.shapes import Key
from jaxge.core import checks
from jaxge.errors import ArgumentError


class Truth(NamedTuple):
    """All that is known of a trial.

    Attributes:
        table: NaN where the value is not known.
        signal: The table without its noise, if it was simulated.
        grown: The cells that a simulated programme grew; the others are its holes.
    """

    table: Float[np.ndarray, "n p"]
    signal: Float[np.ndarray, "n p"] | None = None
    grown: Bool[np.ndarray, "n p"] | None = None

    @classmethod
    def of(cls, given: Any, name: str) -> "Truth":
        """From an array, a data frame, a `Trial`, a synthetic trial or a programme."""
        simulated = isinstance(given, tuple) and hasattr(given, "table")
        values = given.table if simulated else getattr(given, "values", given)
        wrong = ArgumentError(f"{name} must be a table of finite numbers, with NaN in its holes")
        try:
            table: np.ndarray = np.ma.filled(np.ma.asarray(values, float), np.nan)
        except (TypeError, ValueError) as error:
            raise wrong from error
        if table.ndim != 2 or min(table.shape) < 2 or np.isinf(table).any():
            raise wrong
        if not simulated:
            return cls(table)
        signal, grown = getattr(given, "signal", None), getattr(given, "observed", None)
        truth = cls(
            table,
            None if signal is None else np.asarray(signal, float),
            None if grown is None else np.asarray(grown, bool),
        )
        if {part.shape for part in truth if part is not None} != {table.shape}:
            raise ArgumentError(f"{name} must have a signal and a mask of its table's shape")
        return truth

    @classmethod
    def usable(cls, given: Any, name: str) -> "Truth":
        """Its largest linked part, which must have cells to spare."""
        trial = cls.of(given, name)
        if not (part := linked_part(trial.known)):
            raise ArgumentError(f"{name} has too few observed cells to hide any")
        return trial.subset(*part)

    @property
    def known(self) -> Bool[np.ndarray, "n p"]:
        """True where there is a value."""
        return ~np.isnan(self.table)

    def subset(self, rows: np.ndarray, columns: np.ndarray) -> "Truth":
        """These genotypes and environments, by flags or by number."""
        return jax.tree.map(lambda a: a[np.ix_(rows, columns)], self)


def new_key(rng: np.random.Generator) -> Key:
    """A JAX key from NumPy's generator."""
    bits: Any = rng.integers(2**32, size=2, dtype=np.uint32)
    return jax.random.wrap_key_data(bits, impl="threefry2x32")


def stream(key: Key, *numbers: int) -> np.random.Generator:
    """NumPy's generator for this key and these numbers, independent of that for any others."""
    bits = np.ravel(jax.device_get(jax.random.key_data(checks.key(key)))).tolist()
    return np.random.default_rng(np.random.SeedSequence(bits, spawn_key=numbers))


def jitted_if_possible(function: Callable[..., Any], *arguments: Any) -> Callable[..., Any]:
    """A function of a key and arrays like these, compiled unless it is written in NumPy.

    Such a function either cannot be traced, or has its random numbers frozen by the trace.
    """
    jitted = jax.jit(lambda *given: function(*given))
    try:
        first, second = (jax.tree.leaves(jitted(jax.random.key(k), *arguments)) for k in (0, 1))
    except Exception:  # the plain call raises it again, unless tracing was the cause
        return function
    frozen = all(np.array_equal(a, b, equal_nan=True) for a, b in zip(first, second, strict=True))
    return function if frozen else jitted
