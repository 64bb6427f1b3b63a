"""Synthetic trials with a known rank and noise."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxge.arrays import lapack
from jaxge.arrays.numerics import compiled
from jaxge.arrays.shapes import Key, Matrix, Number
from jaxge.core import checks


class SyntheticTrial(NamedTuple):
    """`table` is `signal` plus noise."""

    table: Matrix
    signal: Matrix


def synthetic_trial(
    key: Key,
    genotypes: int,
    environments: int,
    *,
    rank: int = 1,
    noise: Number = 0.5,
    mean: Number = 10.0,
    genotype_sd: Number = 1.0,
    environment_sd: Number = 2.0,
    interaction_sd: Number = 0.7,
) -> SyntheticTrial:
    """A complete table from the AMMI model, with normal effects and noise.

    The interaction is doubly centred, has exactly `rank` terms with singular values in
    the ratio 1 : 1/2 : 1/3 ..., and has root mean square `interaction_sd`.

    Examples:
        >>> import jax, jaxge
        >>> jaxge.synthetic_trial(jax.random.key(0), 20, 7, rank=2).table.shape
        (20, 7)
    """
    n, p = checks.size("genotypes", genotypes, 2), checks.size("environments", environments, 2)
    checks.number("rank", checks.size("rank", rank, 0), 0, min(n, p) - 1)
    checks.number("mean", mean, -jnp.inf)
    sds = {
        "noise": noise,
        "genotype_sd": genotype_sd,
        "environment_sd": environment_sd,
        "interaction_sd": interaction_sd,
    }
    for name, sd in sds.items():
        checks.number(name, sd)
    return _generate(key, mean, sds, n, p, rank)


@compiled("n", "p", "rank")
def _generate(key: Key, mean: Number, sd: dict, n: int, p: int, rank: int) -> SyntheticTrial:
    shapes = ((n, 1), (1, p), (n, rank), (p, rank), (n, p))
    rows, columns, u, v, noise = map(jax.random.normal, jax.random.split(key, 5), shapes)
    signal = mean + sd["genotype_sd"] * rows + sd["environment_sd"] * columns
    if rank:
        u, v = (lapack.serial(jnp.linalg.qr)(a - a.mean(0))[0] for a in (u, v))
        d = 1 / jnp.arange(1.0, rank + 1)
        signal += sd["interaction_sd"] * (n * p) ** 0.5 * (u * d / jnp.linalg.norm(d)) @ v.T
    return SyntheticTrial(signal + sd["noise"] * noise, signal)
