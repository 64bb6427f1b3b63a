"""Simulated trials as varied as real ones, on which the learned imputer is trained."""

import math

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtr
from jaxtyping import Float

from jaxge.arrays.numerics import compiled
from jaxge.arrays.shapes import Key, Matrix
from jaxge.core import checks
from jaxge.study.synthetic import SyntheticTrial

_FACTORS, _MOST_GROUPS = 8, 7


def realistic_trial(key: Key, genotypes: int, environments: int) -> SyntheticTrial:
    """A complete table whose model is itself drawn at random, with noise of about 1.

    Trials differ in heritability, in the number and size of their interaction terms, in
    groups of genotypes and of environments, in unequal variances both ways, in the tails
    of their noise, and in how far the trait's scale is bent. `signal` is free of the noise.

    Examples:
        >>> import jax, jaxge
        >>> jaxge.realistic_trial(jax.random.key(0), 20, 7).table.shape
        (20, 7)
    """
    sides = checks.size("genotypes", genotypes, 2), checks.size("environments", environments, 2)
    return _generate(key, *sides)


class _Draws:
    """Slices of one long normal draw. Each draw of its own would take a while to compile."""

    def __init__(self, key: Key, count: int) -> None:
        self.normals, self.used = jax.random.normal(key, (count,)), 0
        self.uniforms = ndtr(self.normals)

    def _next(self, source: Array, shape: tuple[int, ...]) -> Array:
        self.used += (count := math.prod(shape))
        return source[self.used - count : self.used].reshape(shape)

    def normal(self, *shape: int) -> Array:
        return self._next(self.normals, shape)

    def uniform(self, low: float, high: float, *shape: int) -> Array:
        return low + (high - low) * self._next(self.uniforms, shape)

    def log_uniform(self, low: float, high: float) -> Array:
        return jnp.exp(self.uniform(math.log(low), math.log(high)))

    def maybe(self, chance: float) -> Array:
        return self.uniform(0, 1) < chance


def _blend(a: Array, b: Array, correlation: Array) -> Array:
    return correlation * a + jnp.sqrt(1 - jnp.square(correlation)) * b


def _latent(draw: _Draws, count: int) -> tuple[Float[Array, "count 1"], Float[Array, "count k"]]:
    """Main effects and factor scores of one side: grouped, skewed, and related to each other."""
    groups = draw.uniform(0, 1, count) ** draw.uniform(1, 2) * draw.uniform(1.5, _MOST_GROUPS)
    centres = draw.normal(_MOST_GROUPS, _FACTORS + 1)[groups.astype(jnp.int32)]
    between = draw.maybe(0.5) * jnp.sqrt(draw.uniform(0, 0.95))
    normal = _blend(centres, draw.normal(count, _FACTORS + 1), between)
    tail, skew = draw.uniform(0.01, 0.6), 0.35 * draw.normal(_FACTORS + 1)
    values = (jnp.sinh(tail * normal + skew) - jnp.sinh(skew)) / (tail * (1 + tail * tail))
    correlations = jnp.tanh(0.9 * draw.normal(_FACTORS) * 0.5 ** jnp.arange(_FACTORS))
    return values[:, :1], _blend(values[:, :1], values[:, 1:], correlations)


def _interaction(draw: _Draws, scores: Array, loadings: Array) -> Matrix:
    sizes = draw.uniform(0.3, 0.95) ** jnp.arange(_FACTORS) * jnp.exp(0.3 * draw.normal(_FACTORS))
    linear = (scores * sizes) @ loadings.T / jnp.linalg.norm(sizes)
    # Each environment may suit a score best, as it suits a maturity group.
    place = draw.uniform(0.5, 1.8) * scores[:, :1] + draw.uniform(0.3, 1.5) * loadings[:, 0]
    curved = 1.4 * jnp.cos(place + 3 * draw.normal())
    return _blend(curved, linear, draw.maybe(0.2) * draw.uniform(0.3, 0.999))


def _bent(draw: _Draws, signal: Matrix, noise: Matrix) -> tuple[Matrix, Matrix]:
    """One trait in five runs into a floor or a ceiling, where its noise shrinks too."""
    bend = draw.uniform(0.3, 2.7) * jnp.where(draw.maybe(0.7), 1, -1) / signal.std()
    place, wanted = bend * (signal - signal.mean()) + draw.normal(), draw.maybe(0.2)
    return (
        jnp.where(wanted, jax.nn.softplus(place) / bend, signal),
        jnp.where(wanted, noise * (jax.nn.sigmoid(place) + 0.02) ** 0.7, noise),
    )


@compiled("n", "p")
def _generate(key: Key, n: int, p: int) -> SyntheticTrial:
    draw = _Draws(key, 2 * n * p + 14 * (n + p) + 256)
    (g, scores), (e, loadings) = _latent(draw, n), _latent(draw, p)
    strength = draw.maybe(0.88) * jnp.exp(0.65 * draw.normal() - 0.35)
    g_sd = jnp.exp(0.65 * draw.normal() + 0.05) * jnp.sqrt(1 + strength**2 / 2)
    e_sd = draw.log_uniform(0.7, 12) * jnp.sqrt(1 + g_sd**2 / 4)
    trend = draw.maybe(0.6) * (0.2 * draw.normal() + 0.1)
    scale = jnp.exp(2 * trend * jnp.tanh(e.T / 2) + draw.log_uniform(0.04, 0.5) * draw.normal(p))
    slopes = 1 + draw.log_uniform(0.05, 0.5) * draw.normal(p)
    genetic = g_sd * g * slopes + strength * _interaction(draw, scores, loadings)
    responses = draw.maybe(0.3) * draw.log_uniform(0.1, 1) * scores[:, :1] * e.T
    signal = e_sd * e.T + scale * genetic + responses

    log_sd = (
        draw.log_uniform(0.05, 0.35) * draw.normal(p)
        + draw.log_uniform(0.03, 0.35) * draw.normal(n, 1)
        + draw.maybe(0.3) * 0.15 * draw.normal() * jnp.tanh(g)
        + draw.uniform(0, 0.45) * draw.normal(n, p)
        - draw.maybe(0.06) * draw.uniform(0.5, 2.8)
    )
    noise = scale ** draw.uniform(0.3, 1.1) * jnp.exp(log_sd) * draw.normal(n, p)
    signal, noise = _bent(draw, signal, noise)
    return SyntheticTrial(signal + noise, signal)
