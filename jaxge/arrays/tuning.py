"""Every block size and kernel choice, per backend. None of them changes an answer."""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

import jax

from jaxge.arrays import placement
from jaxge.errors import ArgumentError


class Tuning(NamedTuple):
    """Block sizes and kernel choices.

    Attributes:
        lanes: The most tables that iterate side by side.
        group_numbers: Numbers in the largest array of one such group.
        refill: Share of a group that must finish before new tables take their lanes.
        early_refill: The same for methods whose sweeps cost much more than a refill.
        block_numbers: Numbers in one block of small matrices, such as Gabriel's minors.
        jacobi_size: Largest matrix decomposed by Jacobi rotations.
        jacobi_lanes: Fewest float64 matrices for which the rotations are used.
        fused_size: Largest side for which a product is a fused multiply and sum.
        chunk_cells: The most cells per device that a batch driver holds in flight.
        custom_chunk: The most tables per `vmap` for a method outside the shared loop.
        plain_sums: Leave sums to XLA's library. That is slower on a CPU, but needed there
            if a single table is sharded across devices inside `jax.jit`.
        serial_lapack: Decompose one matrix a call. A CPU always does, as batched calls can hang it.
    """

    lanes: int
    group_numbers: int
    refill: float
    early_refill: float
    block_numbers: int
    jacobi_size: int
    jacobi_lanes: int
    fused_size: int
    chunk_cells: int
    custom_chunk: int
    plain_sums: bool
    serial_lapack: bool

    @classmethod
    def for_backend(cls, backend: str) -> "Tuning":
        """The defaults for `"cpu"`, or for an accelerator such as `"gpu"` or `"tpu"`."""
        return _CPU if backend == "cpu" else _ACCELERATOR


# Sized so that a group stays in the second-level cache: 3 * 2**12 float64 numbers are 96 KiB.
_CPU = Tuning(
    lanes=64,
    group_numbers=3 * 2**12,
    refill=0.75,
    early_refill=0.25,
    block_numbers=2**13,
    jacobi_size=16,
    jacobi_lanes=16,
    fused_size=20,
    chunk_cells=2**19,
    custom_chunk=128,
    plain_sums=False,
    serial_lapack=True,
)
# Reasoned, not measured: wide groups, because each sweep pays for kernel launches.
_ACCELERATOR = Tuning(
    lanes=2**14,
    group_numbers=2**24,
    refill=0.5,
    early_refill=0.25,
    block_numbers=2**22,
    jacobi_size=32,
    jacobi_lanes=1,
    fused_size=32,
    chunk_cells=2**25,
    custom_chunk=2**13,
    plain_sums=True,
    serial_lapack=False,
)

_override = jax.make_user_context(default_value=None)
# True while a short run on one table is traced, which nothing encloses: all that counts is how soon
# it compiles.
brief = jax.make_user_context(default_value=False)
memory = jax.make_user_context(default_value=None)


def current() -> Tuning:
    """The tuning in force: the caller's, or that for where the work runs."""
    return _override.value or Tuning.for_backend(placement.platform())


@contextlib.contextmanager
def tuned(base: Tuning | None = None, **changes: float) -> Iterator[Tuning]:
    """Override the tuning for the calls made inside a `with` block.

    Besides the fields of `Tuning` there is `memory`: the bytes that a chunk may take on each
    device, by default half of what it has, or less if much of that is taken.

    Examples:
        >>> import jaxge
        >>> with jaxge.tuned(jaxge.Tuning.for_backend("gpu"), lanes=4096) as tuning:
        ...     tuning.lanes
        4096
    """
    for name, value in changes.items():
        if name not in (*Tuning._fields, "memory"):
            raise ArgumentError(f"unknown tuning {name!r}; choose from {Tuning._fields}")
        if value <= 0 and not isinstance(value, bool):
            raise ArgumentError(f"{name} must be positive, not {value}")
    budget = changes.pop("memory", memory.value)
    chosen = (base or current())._replace(**changes)  # type: ignore[arg-type]
    with _override(chosen), memory(budget):
        yield chosen


def tiled() -> bool:
    """Whether to lay arrays out for an accelerator, which pads a gather's short axes to tiles."""
    return current().plain_sums


def stride() -> int:
    """Sweeps between two tests of the stop. On a GPU each test is a trip to the host."""
    return 4 if tiled() else 1


def group_width(numbers_per_table: int) -> int:
    """How many tables iterate side by side."""
    tuning = current()
    fitting = _power_of_two_below(tuning.group_numbers // numbers_per_table)
    if fitting < tuning.jacobi_lanes:
        # A narrow group gains more from twice the lanes than it loses by overfilling the cache.
        fitting = _power_of_two_below(4 * tuning.group_numbers // (3 * numbers_per_table))
    # A few lanes are worse than one: they fill no vector and stride every row.
    return min(tuning.lanes, fitting if fitting >= 8 else 1)


def block_width(numbers_per_item: int, items: int) -> int:
    """How many small matrices are handled at once."""
    tuning = current()
    fitting = _power_of_two_below(tuning.block_numbers // numbers_per_item)
    vectorised = numbers_per_item <= tuning.jacobi_size**2
    # Rows a power of two apart would compete for the same cache sets.
    return min(items, max(fitting, 64) + 8 if vectorised else max(fitting, 4))


def _power_of_two_below(count: int) -> int:
    return 1 << (max(count, 1).bit_length() - 1)
