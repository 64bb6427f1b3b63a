"""The errors of a fitted model's effects, and which of its means can be estimated."""

import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxge.arrays.numerics import epsilon, safe_divide
from jaxge.arrays.numpy_or_jax import constant, namespace, sums_by
from jaxge.arrays.shapes import Scalar
from jaxge.mixed.equations import Equations


def effect_errors(
    equations: Equations, name: str
) -> tuple[Float[Array, " effects"], Array, Scalar]:
    """The other effects' share in a mean, each level's error variance, and that of a difference."""
    design, xp = equations.design, namespace(equations.weights)
    present = sums_by(design.slots, equations.weights, design.sizes.effects) > 0

    def evenly(term: str) -> Array:
        own = (present & (design.term_of == design.number(term))).astype(equations.weights.dtype)
        return safe_divide(own, own.sum())

    average, diagonal = evenly(name), equations.covariances()[0]
    others = [term.name for term in design.terms if not term.random and term.name != name]
    shares = sum(map(evenly, () if name in design.order else others), 0 * average)
    with_shares, with_average = equations.solve(xp.column_stack([shares, average])).T
    variances = xp.where(present, diagonal + 2 * with_shares + shares @ with_shares, np.nan)
    differences = safe_divide(2 * average @ (diagonal - with_average), 1 - average.max())
    places = design.places[design.number(name)]
    return shares, xp.append(variances, xp.full(1, np.nan, variances.dtype))[places], differences


def not_comparable(equations: Equations, name: str, shares: Array) -> Bool[Array, " levels"]:
    """The levels whose means depend on which fixed effects were held at 0.

    Any other mean is recovered from values that are made of arbitrary fixed effects.
    """
    design, xp = equations.design, namespace(shares)
    fixed = xp.array([*(not term.random for term in design.terms), False])[design.term_of]
    probe = fixed * xp.asarray(np.random.default_rng(0).normal(size=len(shares)), shares.dtype)
    missed = constant(probe - equations.effects(probe[design.slots].sum(0)[:, None])[:, 0])
    gaps = xp.append(missed + constant(shares) @ missed, xp.zeros(1, shares.dtype))
    return abs(gaps[design.places[design.number(name)]]) > epsilon(shares) ** 0.3
