"""Henderson's equations, C u = r, solved in the three stages of a design; in NumPy or in JAX.

C is Z'WZ + G^-1, and r is Z'Wy. Z links the plots to all effects u, fixed and random, W holds the
plots' precisions, and G the random effects' variances. A fixed effect has no G^-1.

The solve is block elimination. Of C^-1, only the entries that lie in a plot's equations are formed,
by going back through the stages (Takahashi's recursion). They are all that REML needs of it.

References:
    Henderson (1975), Biometrics 31, 423-447. https://doi.org/10.2307/2529430
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxge.arrays.numerics import safe_sqrt
from jaxge.arrays.numpy_or_jax import (
    as_operator,
    constant,
    namespace,
    replaced,
    sparse_product,
    sums_by,
)
from jaxge.arrays.shapes import Scalar
from jaxge.kernels.definite import independent, inverse_and_logdet
from jaxge.mixed.design import Design

PerPlot = Float[Array, "plots *columns"]
PerEffect = Float[Array, "effects *columns"]


class Prior(NamedTuple):
    """Of each effect: its variance, or whether it is fixed. With neither, it is held at 0."""

    variance: Float[Array, " effects"]
    fixed: Bool[Array, " effects"]

    @classmethod
    def of(cls, design: Design, variances: Float[Array, " random"], fixed: Array) -> "Prior":
        """From the variances of the random terms, in the design's `order`."""
        xp, none = namespace(variances, fixed), len(design.order)
        places = [design.order.index(t.name) if t.random else none for t in design.terms]
        by_term = xp.append(variances, xp.zeros(1, variances.dtype))[np.array([*places, none])]
        return cls(by_term[design.term_of], fixed)

    def inverted(self, block: Array, start: int) -> tuple[Array, Scalar]:
        """The inverses of these blocks plus G^-1, for the effects from `start` on, and log|G C|.

        Scaled by the root of G, the equations stay regular as a variance goes to 0.
        """
        xp, shape = namespace(block), block.shape[:-1]
        variance, fixed = (a[start : start + int(np.prod(shape))].reshape(shape) for a in self)
        root = safe_sqrt(variance) + fixed
        both = root[..., None] * root[..., None, :]
        scaled = both * block + ~fixed[..., None] * xp.eye(shape[-1], dtype=block.dtype)
        if shape[-1] == 1:
            return both / scaled, xp.log(scaled).sum()
        inverse, logdet = inverse_and_logdet(scaled)
        return both * inverse, logdet.sum()


class Equations(NamedTuple):
    """A design's equations, with the first two stages eliminated.

    Attributes:
        design: The terms.
        weights: The plots' precisions; 0 for one without a value.
        first: The inverse of the first stage, which is diagonal.
        multipliers: For each link, how far its level falls when its later effect rises by 1.
        groups: For each stack, the inverses of its groups' blocks.
        crossed: For each stack, its coefficients with the dense effects, from `as_operator`.
        shares: For each stack, how far its effects fall when a dense effect rises by 1.
        information: What is left on the dense effects, without their G^-1.
        logdet: Of G C, over the stages that are inverted.
        rest: The inverse of the dense block, once it is `factorised`.
    """

    design: Design
    weights: Float[Array, " plots"]
    first: Float[Array, " levels"]
    multipliers: Float[Array, " links"]
    groups: tuple[Float[Array, "count each each"], ...]
    crossed: tuple[Any, ...]
    shares: tuple[Float[Array, "count each dense"], ...]
    information: Float[Array, "dense dense"]
    logdet: Scalar
    rest: Float[Array, "dense dense"] | None = None

    def right_sides(self, y: PerPlot) -> PerEffect:
        """Z'Wy."""
        slots, effects = self.design.slots, self.design.sizes.effects
        return sparse_product(slots, np.arange(len(y)), self.weights, y, effects)

    def fit(self, effects: PerEffect) -> PerPlot:
        """Zu."""
        slots, one = self.design.slots, effects.dtype.type(1)
        return sparse_product(np.arange(slots.shape[1]), slots, one, effects, slots.shape[1])

    def forward(self, right: PerEffect) -> tuple[PerEffect, PerEffect, PerEffect]:
        """Each stage's right sides, once those before it are eliminated."""
        sizes, links = self.design.sizes, self.design.links
        first, later = right[: sizes.first], right[sizes.first :]
        later = later - sparse_product(
            links.effect, links.level, self.multipliers, first, len(later)
        )
        nested, dense = later[: sizes.nested], later[sizes.nested :]
        for shares, part in zip(self.shares, by_stack(self.design, nested), strict=True):
            dense = dense - shares.reshape(-1, sizes.dense).T @ part.reshape(-1, right.shape[1])
        return first, nested, dense

    def backward(self, first: PerEffect, nested: PerEffect, dense: PerEffect) -> PerEffect:
        """All effects, from the first two right sides of `forward` and the dense effects."""
        xp, links = namespace(first), self.design.links
        parts = zip(self.groups, self.shares, by_stack(self.design, nested), strict=True)
        solved = [(a @ right - b @ dense).reshape(-1, dense.shape[1]) for a, b, right in parts]
        later = xp.concatenate([*solved, dense])
        correction = sparse_product(links.level, links.effect, self.multipliers, later, len(first))
        return xp.concatenate([self.first[:, None] * first - correction, later])

    def solve(self, right: PerEffect) -> PerEffect:
        """C^-1 times each column."""
        first, nested, dense = self.forward(right)
        return self.backward(first, nested, self.rest @ dense)  # type: ignore[operator]

    def effects(self, y: PerPlot) -> PerEffect:
        """The estimates and predictions from each column of values."""
        return self.solve(self.right_sides(y))

    def projected_products(self, y: PerPlot) -> Float[Array, "columns columns"]:
        """y'Py, where P takes values to their residuals times W."""
        return y.T @ (self.weights[:, None] * (y - self.fit(self.effects(y))))

    def covariances(self) -> tuple[Float[Array, " effects"], Float[Array, "terms plots"]]:
        """The diagonal of C^-1; and the covariance of each of a plot's effects with their sum."""
        design, links, rest = self.design, self.design.links, self.rest
        assert rest is not None
        xp = namespace(rest)
        front, diagonals, start = xp.zeros(design.sizes.front, rest.dtype), [], 0
        for inverse, crossed, shares in zip(self.groups, self.crossed, self.shares, strict=True):
            (each, dense), end = shares.shape[1:], start + crossed.shape[0]
            with_dense = -inverse @ (crossed @ rest).reshape(shares.shape)
            block = inverse - with_dense @ shares.mT
            front = replaced(front, np.s_[start:end, :each], block.reshape(-1, each))
            front = replaced(front, np.s_[start:end, -dense:], with_dense.reshape(-1, dense))
            diagonals.append(xp.diagonal(block, 0, 1, 2).ravel())
            start = end
        front = replaced(front, np.s_[start:, -len(rest) :], rest).ravel()
        later = xp.concatenate([*diagonals, xp.diagonal(rest)])

        # Each link's covariance, between its level and its effect.
        others = front[links.entries] * self.multipliers[links.pairs[::-1]]
        linked = -self.multipliers * later[links.effect] - sums_by(
            links.pairs, others, len(self.multipliers)
        )
        first = self.first - sums_by(links.level, self.multipliers * linked, len(self.first))
        diagonal = xp.concatenate([first, later])

        count = len(design.terms) - design.first_terms
        in_pair = (np.array(np.triu_indices(count, 1)) == np.arange(count)[:, None, None]).any(1)
        between = in_pair.astype(rest.dtype) @ front[design.entries]
        if design.first_terms:
            with_first = linked[links.of_plots]
            between = xp.concatenate([with_first.sum(0, keepdims=True), between + with_first])
        return diagonal, diagonal[design.slots] + between


def by_stack(design: Design, nested: Array) -> Iterator[Array]:
    """The rows of the nested effects, as (groups, effects in each, columns) for each stack."""
    start = 0
    for count, each in design.sizes.stacks:
        yield nested[start : start + count * each].reshape(count, each, nested.shape[1])
        start += count * each


def eliminated(design: Design, weights: Float[Array, " plots"], prior: Prior) -> Equations:
    """Eliminate the first two stages."""
    xp, links, sizes = namespace(weights), design.links, design.sizes
    totals = sums_by(design.slots, weights, sizes.effects)
    first, logdet = prior.inverted(totals[: sizes.first, None, None], 0)
    first, linked = first[:, 0, 0], sums_by(links.of_plots, weights, len(links.level))
    multipliers, (height, width) = first[links.level] * linked, sizes.front
    # The front holds each coefficient off the diagonal once, in the earlier effect's row.
    diagonal = totals[sizes.first :] - sums_by(links.effect, multipliers * linked, height)
    front = sums_by(design.entries, weights, height * width)
    front -= sums_by(
        links.entries, multipliers[links.pairs[0]] * linked[links.pairs[1]], height * width
    )
    front = front.reshape(height, width)

    def whole(upper: Array, diagonal: Array) -> Array:
        return upper + upper.mT + diagonal * xp.eye(upper.shape[-1], dtype=upper.dtype)

    information = whole(front[sizes.nested :, -sizes.dense :], diagonal[sizes.nested :])
    groups, crossed, shares, start = [], [], [], sizes.first
    for rows, own in zip(by_stack(design, front), by_stack(design, diagonal[:, None]), strict=True):
        (count, each, _), with_dense = rows.shape, rows[..., -sizes.dense :]
        inverse, of_stack = prior.inverted(whole(rows[..., :each], own), start)
        groups.append(inverse)
        crossed.append(as_operator(with_dense.reshape(-1, sizes.dense)))
        shares.append(inverse @ with_dense)
        information -= crossed[-1].T @ shares[-1].reshape(-1, sizes.dense)
        logdet, start = logdet + of_stack, start + count * each
    return Equations(
        design,
        weights,
        first,
        multipliers,
        tuple(groups),
        tuple(crossed),
        tuple(shares),
        information,
        logdet,
    )


def factorised(design: Design, weights: Float[Array, " plots"], prior: Prior) -> Equations:
    """Invert all three stages."""
    equations = eliminated(design, weights, prior)
    rest, logdet = prior.inverted(equations.information, design.sizes.effects - design.sizes.dense)
    return equations._replace(rest=rest, logdet=equations.logdet + logdet)


def estimable_effects(design: Design, weights: Float[Array, " plots"]) -> Bool[Array, " effects"]:
    """The fixed effects that those before them do not already account for."""
    xp, weights = namespace(weights), constant(weights)
    totals = sums_by(design.slots, weights, design.sizes.effects)
    fixed = xp.array([*(not term.random for term in design.terms), False])[design.term_of]
    kept = fixed & (totals > 0)
    terms = [term for term in design.terms if not term.random]
    if len(terms) == 1:
        return kept
    # Fixed terms come first among the dense ones, and at most one is in an earlier stage.
    start = design.sizes.effects - design.sizes.dense
    count = min(sum(term.levels for term in terms), design.sizes.dense)
    information = eliminated(design, weights, Prior(0 * totals, kept)).information[:count, :count]
    distinct = independent(information, (kept * totals)[start : start + count])
    return replaced(kept, slice(start, start + count), distinct)
