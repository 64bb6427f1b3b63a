"""Sparse-testing designs: which cells to sow. `rate` is the share that is left out.

Each is a function `(key, x, rate) -> observed`, which `simulate` takes as its `scheme`; give
its options with `functools.partial`. A hole of `x` stays a hole.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Int

from jaxge.arrays.numerics import compiled
from jaxge.arrays.shapes import Count, Key, Mask, Number, TableLike
from jaxge.core import checks as arguments
from jaxge.errors import ArgumentError

# Raised whenever a design's masks change, so that no study mixes two definitions.
REVISION = 1


def balanced(key: Key, x: TableLike, rate: Number) -> Mask:
    """Balanced incomplete allocation.

    Genotypes get equally many environments, and environments equally many genotypes, to
    within one. Pairs of environments share about equally many genotypes.

    Examples:
        >>> import jax, jaxge, numpy as np
        >>> sown = jaxge.masks.balanced(jax.random.key(0), np.ones((12, 4)), 0.5)
        >>> sown.sum(0).tolist(), set(sown.sum(1).tolist())
        ([6, 6, 6, 6], {2})
    """
    return common_checks(key, x, rate, checks=0)


def common_checks(key: Key, x: TableLike, rate: Number, *, checks: int | Sequence[int] = 3) -> Mask:
    """A few checks are sown everywhere, and the other plots go to the rest as in `balanced`.

    Args:
        key: A random key.
        x: The table.
        rate: The share of all cells that is not sown.
        checks: How many, drawn at random, or their rows.
    """
    observed, plots = _budget(x, rate)
    n, p = observed.shape
    check_key, key = jax.random.split(key)
    count, common = chosen_checks(check_key, checks, n)
    if arguments.known(rate) and count * p > round((1 - float(rate)) * n * p):
        raise ArgumentError(f"checks: {count} of them need more plots than a rate of {rate} leaves")
    return observed & _allocate(key, common, plots, p)


def overlapping(key: Key, x: TableLike, rate: Number, *, overlap: Number = 0.2) -> Mask:
    """Each environment has a common set of genotypes, and a set that is as far as can be its own.

    The genotypes outside the common set are dealt in runs of environments, so that they fall
    into few sets. With no overlap, those sets may share no environment.

    Args:
        key: A random key.
        x: The table.
        rate: The share of all cells that is not sown.
        overlap: The share of an environment's plots that go to the common set. It is lowered
            if some genotype would otherwise get no plot.
    """
    arguments.number("overlap", overlap, 0, 1)
    observed, plots = _budget(x, rate)
    return observed & _in_sets(key, plots, overlap, *observed.shape)


def chosen_checks(key: Key, checks: int | Sequence[int], n: int) -> tuple[int, Bool[Array, " n"]]:
    """How many checks there are, and their rows: those given, or so many at random."""
    if np.ndim(checks) == 0:
        if (count := arguments.size("checks", checks, 0)) > n:
            raise ArgumentError(f"checks is {count}, but x has {n} rows")
        return count, jax.random.permutation(key, n) < count
    if len(checks) and np.asarray(checks).dtype.kind in "bUO":  # type: ignore[arg-type]
        raise ArgumentError("checks must be a count, or the numbers of rows; not labels or a mask")
    rows = {arguments.size("checks", row, 0) for row in checks}  # type: ignore[union-attr]
    if max(rows, default=0) >= n:
        raise ArgumentError(f"checks names row {max(rows)}, but x has {n} rows")
    return len(rows), jnp.asarray(np.isin(np.arange(n), list(rows)))


def _budget(x: TableLike, rate: Number) -> tuple[Mask, Count]:
    _, observed = arguments.masked_table(x, None)
    arguments.number("rate", rate, 0, 1, strict=True)
    return observed, jnp.round((1 - jnp.asarray(rate)) * observed.size).astype(jnp.int32)


def _shares(common: Bool[Array, " n"], plots: Count, p: int) -> Int[Array, " n"]:
    """Each genotype's plots: all for the common ones, and the rest dealt evenly."""
    left, others = jnp.maximum(plots - p * common.sum(), 0), jnp.maximum((~common).sum(), 1)
    return jnp.where(common, p, left // others + (jnp.cumsum(~common) <= left % others))


@compiled("p")
def _allocate(key: Key, common: Bool[Array, " n"], plots: Count, p: int) -> Mask:
    order_key, tie_key = jax.random.split(key)
    order = jax.random.permutation(order_key, len(common))

    def sow(together: Array, genotype: tuple[Array, Array]) -> tuple[Array, Array]:
        wanted, ties = genotype
        load = jnp.diagonal(together)

        def one_more(_: Array, chosen: Array) -> Array:
            # The emptiest environment; among those, the one that least often met the chosen.
            emptiest = ~chosen & (load == jnp.where(chosen, len(common), load).min())
            met = jnp.where(chosen, together, 0).sum(1) + ties
            return chosen.at[jnp.argmin(jnp.where(emptiest, met, jnp.inf))].set(True)

        chosen = lax.fori_loop(0, wanted, one_more, jnp.zeros(p, bool))
        return together + (chosen[:, None] & chosen), chosen

    ties = jax.random.uniform(tie_key, (len(common), p), jnp.float32)
    sown = lax.scan(sow, jnp.zeros((p, p), jnp.int32), (_shares(common[order], plots, p), ties))[1]
    return sown[jnp.argsort(order)]


@compiled("n", "p")
def _in_sets(key: Key, plots: Count, overlap: Number, n: int, p: int) -> Mask:
    count = jnp.minimum(jnp.round(overlap * plots / p), jnp.maximum(plots - n, 0) // (p - 1))
    shares = _shares(jnp.arange(n) < count, plots, p)
    first = jnp.cumsum(shares) - shares
    sown = (jnp.arange(p) - first[:, None]) % p < shares[:, None]
    row_key, column_key = jax.random.split(key)
    return sown[jax.random.permutation(row_key, n)][:, jax.random.permutation(column_key, p)]
