"""Henderson's equations, (Z'WZ + G^-1) u = r, solved in the three stages of a design.

Z links the plots to all effects u, fixed and random, W holds the plots' weights, and r is Z'Wy.
G holds each random effect's variance over the residual's. A fixed effect has no G^-1.

The solve is block elimination. Each stage's block is formed from the plots' residuals after the
stages before it, which makes it their Schur complement.

References:
    Henderson (1975), Biometrics 31, 423-447. https://doi.org/10.2307/2529430
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike
from jaxtyping import Bool, Float

from jaxge.arrays.numerics import epsilon, safe_divide
from jaxge.arrays.shapes import Scalar
from jaxge.kernels.definite import independent, inverse_and_logdet
from jaxge.mixed.design import Design

PerPlot = Float[Array, "plots columns"]
PerEffect = Float[Array, "effects columns"]

# Numbers in one block of columns: 8 MB in float64, to stay near the cache.
_BLOCK = 2**20


class Equations(NamedTuple):
    """A design's equations, factorised at given variance ratios.

    Attributes:
        design: The terms.
        weights: Of the plots; 0 for one without a value.
        first: The inverse of the first stage, which is diagonal.
        groups: The inverse of each group's block, once the first stage is eliminated.
        rest: The inverse of the dense block, once both are.
        logdet: Of the plots' covariance and the fixed effects' information, less constants.
    """

    design: Design
    weights: Float[Array, " plots"]
    first: Float[Array, " levels"]
    groups: Float[Array, "groups each each"]
    rest: Float[Array, "dense dense"]
    logdet: Scalar

    def solve(self, right: PerEffect) -> PerEffect:
        """The effects, for each column of right sides."""
        first, groups, each, _ = self.design.sizes
        of_first, of_groups, of_rest = jnp.split(right, [first, first + groups * each])
        # Forward, `pull` is what the stages so far account for, as seen by the plots.
        pull = self.weights[:, None] * self._spread(0, self.first[:, None] * of_first)
        nested = self._by_group(of_groups - self._collect(1, pull))
        pull += self._without_first(self._spread(1, nested))
        rest = self.rest @ (of_rest - self._collect(2, pull))
        fit = self._spread(2, rest)
        nested -= self._by_group(self._collect(1, self._without_first(fit)))
        fit = self.weights[:, None] * (fit + self._spread(1, nested))
        return jnp.concatenate(
            [self.first[:, None] * (of_first - self._collect(0, fit)), nested, rest]
        )

    def effects(self, y: PerPlot) -> PerEffect:
        """The estimates and predictions from these values."""
        slots = self.design.slots
        right = jnp.zeros((self.design.effects, y.shape[1]), y.dtype)
        return self.solve(right.at[slots].add(self.weights[:, None] * y))

    def project(self, y: PerPlot) -> PerPlot:
        """Py: the weighted residuals."""
        return self.weights[:, None] * (y - self.effects(y)[self.design.slots].sum(0))

    def _stage(self, stage: int) -> tuple[Array, int]:
        """The slots of a stage's terms, counted from its start, and its length."""
        first, groups, each, rest = self.design.sizes
        terms = (0, 1, 1 + self.design.nested, len(self.design.terms))
        lengths = (first, groups * each, rest)
        slots = self.design.slots[terms[stage] : terms[stage + 1]]
        return slots - sum(lengths[:stage]), lengths[stage]

    def _spread(self, stage: int, effects: PerEffect) -> PerPlot:
        """Zu: each plot's sum of one stage's effects."""
        zeros = jnp.zeros((len(self.weights), effects.shape[1]), effects.dtype)
        slots = self._stage(stage)[0]
        return sum((effects.at[term].get(mode="promise_in_bounds") for term in slots), zeros)

    def _collect(self, stage: int, values: PerPlot) -> PerEffect:
        """Z'v: the sum over the plots of each of one stage's effects."""
        slots, length = self._stage(stage)
        sums = jnp.zeros((length, values.shape[1]), values.dtype)
        for term_slots in slots:
            sums = sums.at[term_slots].add(values, mode="promise_in_bounds")
        return sums

    def _by_group(self, right: PerEffect) -> PerEffect:
        """Multiply the second stage's right sides by each group's inverse."""
        grouped = right.reshape(*self.groups.shape[:2], right.shape[1])
        return (self.groups @ grouped).reshape(right.shape)

    def _without_first(self, values: PerPlot) -> PerPlot:
        """Weighted residuals from the first stage alone."""
        weighted = self.weights[:, None] * values
        shrunk = self.first[:, None] * self._collect(0, weighted)
        return weighted - self.weights[:, None] * self._spread(0, shrunk)

    def _without_groups(self, values: PerPlot) -> PerPlot:
        """Weighted residuals from the first two stages."""
        left = self._without_first(values)
        if not self.design.nested:
            return left
        return left - self._without_first(self._spread(1, self._by_group(self._collect(1, left))))

    def _dense_block(self, residuals: Callable[[PerPlot], PerPlot]) -> Float[Array, "dense dense"]:
        """Z'RZ for the third stage, where `residuals` multiplies by R."""
        slots, length = self._stage(2)

        def columns(numbers: Array) -> PerEffect:
            indicators = (slots[..., None] == numbers).sum(0, dtype=self.weights.dtype)
            return self._collect(2, residuals(indicators))

        return in_blocks(columns, length, len(self.weights) + self.design.effects)


def in_blocks(columns: Callable[[Array], Array], count: int, height: int) -> Array:
    """`columns(arange(count))`, a few at a time. Numbers past the end must do no harm."""
    blocks = -(-count // max(16, _BLOCK // height))
    if blocks <= 1:
        return columns(jnp.arange(count))
    width = -(-count // blocks)
    by_block = lax.map(jax.checkpoint(columns), jnp.arange(blocks * width).reshape(blocks, width))
    return jnp.moveaxis(by_block, 0, -2).reshape(*by_block.shape[1:-1], -1)[..., :count]


def estimable_effects(design: Design, weights: Float[Array, " plots"]) -> Bool[Array, " effects"]:
    """The fixed effects that those before them do not already account for."""
    weights = lax.stop_gradient(weights)
    fixed = _per_effect(design, [not term.random for term in design.terms], bool)
    counts = jnp.zeros(design.effects, weights.dtype).at[design.slots].add(weights)
    first, *_, dense = design.sizes
    kept = fixed & (counts > 0)
    stage = design.terms[1 + design.nested :]
    if sum(not term.random for term in design.terms) == 1 or all(term.random for term in stage):
        return kept
    inverse = kept[:first] * safe_divide(1, counts[:first])
    partial = Equations(design, weights, inverse, *[None] * 3)  # type: ignore[arg-type]
    block = partial._dense_block(partial._without_first)
    return kept.at[-dense:].set(independent(block, jnp.where(kept, counts, 0)[-dense:]))


def factorised(
    design: Design,
    weights: Float[Array, " plots"],
    ratios: Float[Array, " random"],
    kept: Bool[Array, " effects"],
) -> Equations:
    """Invert the three stages at these variance ratios.

    `ratios` are in the design's `order`, and `kept` is from `estimable_effects`.
    """
    first, groups, each, dense = design.sizes
    # Scaled by the root of G, the equations stay regular as a variance goes to 0.
    roots = jnp.sqrt(ratios + epsilon(ratios) ** 2)
    by_term = [roots[design.order.index(term.name)] if term.random else 0 for term in design.terms]
    scale = _per_effect(design, by_term, weights.dtype) + kept
    scales, priors = (
        jnp.split(a, [first, first + groups * each]) for a in (scale, (~kept).astype(scale.dtype))
    )
    equations = Equations(design, weights, *[None] * 4)  # type: ignore[arg-type]

    def inverted(block: Array, stage: int) -> tuple[Array, Scalar]:
        root, prior = (a[stage].reshape(block.shape[:-1]) for a in (scales, priors))
        both = root[..., None] * root[..., None, :]
        inverse, logdet = inverse_and_logdet(
            both * block + prior[..., None] * jnp.eye(block.shape[-1], dtype=root.dtype)
        )
        return both * inverse, logdet.sum()

    pivots = scales[0] ** 2 * equations._collect(0, weights[:, None])[:, 0] + priors[0]
    equations = equations._replace(
        first=scales[0] ** 2 / pivots, groups=jnp.zeros((0, 0, 0), scale.dtype)
    )
    logdet = jnp.log(pivots).sum()
    if design.nested:
        within_group = equations._stage(1)[0][..., None] % each
        indicators = (within_group == jnp.arange(each)).sum(0, dtype=scale.dtype)
        blocks = equations._collect(1, equations._without_first(indicators))
        inverse, of_groups = inverted(blocks.reshape(groups, each, each), 1)
        equations, logdet = equations._replace(groups=inverse), logdet + of_groups
    if not dense:
        return equations._replace(rest=jnp.zeros((0, 0), scale.dtype), logdet=logdet)
    inverse, of_rest = inverted(equations._dense_block(equations._without_groups), 2)
    return equations._replace(rest=inverse, logdet=logdet + of_rest)


def _per_effect(design: Design, by_term: list, dtype: DTypeLike) -> Array:
    """A vector over all effects, in which each has its term's value."""

    def put(vector: Array, pair: tuple) -> Array:
        return vector.at[pair[0]].set(pair[1], mode="drop")

    return functools.reduce(
        put, zip(design.places, by_term, strict=True), jnp.zeros(design.effects, dtype)
    )
