"""A Gaussian model of a table whose covariance is a sum of Kronecker products.

Each term is a kernel between genotypes times one between environments, and each environment
has a fixed mean. Solves are by conjugate gradients, so no covariance between cells is formed.
Tables are stacked on their middle axis, which makes a genotype kernel one matrix product.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxge.arrays.numerics import safe_sqrt
from jaxge.arrays.shapes import Key, Matrix
from jaxge.kernels.definite import cholesky

Stack: TypeAlias = Float[Array, "n tables p"]
GenotypeKernel: TypeAlias = Float[Array, "n n"]

# All five were chosen on the four trials of `experiments/kinship.py`.
# REML updates, conjugate-gradient steps in each, and simulated tables behind each trace.
_ROUNDS, _STEPS, _PROBES = 14, 10, 6
# The last solve gives up after so many steps, and the status then says so.
_MOST_STEPS = 300
# A floor on each cell's noise variance, and the exponent that speeds up the updates.
_LEAST_NOISE, _POWER = 0.01, 1.3
# The steps fade out once the squared residual, in z-scores, is this small. Beyond it they would
# divide rounding errors, and spoil float32's derivatives. Ten times more begins to move the fit.
_SOLVED = 1e-3
# Tables of either precision get the same random numbers.
_DRAWN_AS = jnp.float32


class Model(NamedTuple):
    """The covariance of a stack of tables.

    Attributes:
        genotypes: The kernels besides the identity, which comes first.
        environments: For each genotype kernel and table, the covariance that multiplies it.
        noise: A further variance of each cell alone.
        seen: 1 in the observed cells of each table.
    """

    genotypes: tuple[GenotypeKernel, ...]
    environments: Float[Array, "kernels #tables p p"]
    noise: Float[Array, "n 1 p"]
    seen: Float[Array, "n #tables p"]

    def times(self, v: Stack) -> Stack:
        """The covariance of all cells, times v."""
        private, *others = (_along(v, covariance) for covariance in self.environments)
        return sum(map(_down, self.genotypes, others), private + self.noise * v)

    def contrasts(self, v: Stack) -> Stack:
        """The observed cells, less their environment's mean."""
        return self.seen * (v - self.means(v))

    def means(self, v: Stack) -> Float[Array, "tables p"]:
        """The mean of each environment's observed cells."""
        return (self.seen * v).sum(0) / jnp.maximum(self.seen.sum(0), 1)

    def roughly_solved(self, v: Stack) -> Stack:
        """The preconditioner: unrelated genotypes, in equally correlated environments."""
        covariance, p = self.environments.sum(0), v.shape[2]
        variances = jnp.diagonal(covariance, 0, 1, 2)
        shared = jnp.clip(
            (covariance.sum((1, 2)) - variances.sum(1)) / (p * p - p), 0, 0.9 * variances.min(1)
        )[:, None]
        precision = self.seen / (variances - shared + self.noise)
        row_score = (precision * v).sum(2, keepdims=True) / (
            1 + shared * precision.sum(2, keepdims=True)
        )
        return self.contrasts(precision * (v - shared * row_score))

    def predict(self, y: Stack, tolerance: float) -> tuple[Stack, Array]:
        """Each hole's expectation, and whether the solve converged.

        With V the covariance of all cells and C the projection `contrasts`, it solves
        `C V C w = C y`. The fit is `V C w`, plus each environment's observed mean of `y - V C w`.
        """

        def operator(v: Stack) -> Stack:
            inside = self.contrasts(v)
            return self.contrasts(self.times(inside)) + (v - inside)

        def preconditioner(v: Stack) -> Stack:
            inside = self.contrasts(v)
            return self.roughly_solved(inside) + (v - inside)

        right = self.contrasts(y)
        solve = functools.partial(
            conjugate_gradients, preconditioner=preconditioner, tolerance=tolerance
        )
        weights = lax.custom_linear_solve(operator, right, solve, symmetric=True)
        fit = self.times(self.contrasts(weights))
        residual_squares = jnp.square(self.contrasts(y - fit)).sum()
        return fit + self.means(y - fit), residual_squares <= 1e-3 * jnp.square(right).sum()


def conjugate_gradients(
    operator: Callable[[Stack], Stack],
    right: Stack,
    preconditioner: Callable[[Stack], Stack],
    tolerance: float,
) -> Stack:
    """Conjugate gradients. JAX's own cannot run under a `vmap` over an explicit mesh axis."""
    goal = tolerance**2 * jnp.vdot(right, right)

    def unsolved(state: tuple) -> Array:
        return (jnp.vdot(state[1], state[1]) > goal) & (state[-1] < _MOST_STEPS)

    def step(state: tuple) -> tuple:
        found, residual, direction, size, count = state
        product = operator(direction)
        length = size / jnp.vdot(direction, product)
        residual -= length * product
        preconditioned = preconditioner(residual)
        new_size = jnp.vdot(residual, preconditioned)
        turned = preconditioned + new_size / size * direction
        return found + length * direction, residual, turned, new_size, count + 1

    first = preconditioner(right)
    start = 0 * right, right, first, jnp.vdot(right, first), 0 * goal
    return lax.while_loop(unsolved, step, start)[0]


def _down(kernel: GenotypeKernel, v: Stack) -> Stack:
    """Multiply each table by a genotype kernel, from the left."""
    return (kernel @ v.reshape(len(v), -1)).reshape(v.shape)


def _along(v: Stack, matrices: Float[Array, "#tables p p"]) -> Stack:
    """Multiply each table by its covariance between environments, from the right."""
    return v @ matrices[0] if len(matrices) == 1 else jnp.einsum("itj,tjk->itk", v, matrices)


def innovations(key: Key, roots: tuple[GenotypeKernel, ...], like: Stack) -> list[Stack]:
    """Independent tables for the noise and for each genotype kernel, whose `roots` are given."""
    normal = jax.random.normal(key, (len(roots) + 2, *like.shape), _DRAWN_AS)
    noise, private, *others = normal.astype(like.dtype)
    return [noise, private, *map(_down, roots, others)]


def simulated(model: Model, parts: list[Stack]) -> list[Stack]:
    """Tables from the model, as the part that is the genotype's own and that which is shared."""
    identity = jnp.eye(model.environments.shape[-1], dtype=model.noise.dtype)
    # The root of a nearly singular covariance follows the ridge, so both precisions share one.
    ridge = float(jnp.finfo(_DRAWN_AS).eps) ** 0.5
    roots = jax.vmap(cholesky)(model.environments[:, 0] + ridge * identity)
    private, *shared = (part @ root.T for part, root in zip(parts[1:], roots, strict=True))
    return [private + safe_sqrt(model.noise) * parts[0], sum(shared, jnp.zeros_like(private))]


class Variances(NamedTuple):
    """The weight of each pair of kernels, and of the cells' own errors."""

    pairs: Float[Array, "genotype_kernels environment_kernels"]
    error: Array

    def model(
        self,
        genotypes: tuple[GenotypeKernel, ...],
        kernels: Float[Array, "k #tables p p"],
        errors: Matrix,
        seen: Stack,
    ) -> Model:
        """The model at these variances. `errors` are the cells' relative error variances."""
        noise = _LEAST_NOISE + self.error * errors[:, None]
        return Model(genotypes, jnp.tensordot(self.pairs, kernels, 1), noise, seen)


def estimate(
    y: Matrix,
    seen: Matrix,
    errors: Matrix,
    genotypes: tuple[GenotypeKernel, ...],
    kernels: Float[Array, "k p p"],
) -> Variances:
    """REML by multiplicative updates (Fellner and Schall), with traces from simulated tables.

    With P the REML projection and V_k the covariance that theta_k multiplies, a round is

        theta_k <- theta_k exp(tanh(1.3 log(y'P V_k P y / tr(P V_k))))

    and the trace is the mean of the same form over tables simulated from the model. The numbers of
    rounds and steps are fixed, so the result is smooth in the data.

    References:
        Wood and Fasiolo (2017), Biometrics 73, 1071-1081. https://doi.org/10.1111/biom.12666
    """
    like = jnp.broadcast_to(y[:, None], (len(y), _PROBES, y.shape[1]))
    parts = innovations(jax.random.key(0), tuple(map(cholesky, genotypes)), like)

    def round_(variances: Variances, _: None) -> tuple[Variances, None]:
        model = variances.model(genotypes, kernels[:, None], errors, seen[:, None])
        tables = jnp.concatenate([y[:, None], sum(simulated(model, parts))], 1)  # type: ignore[list-item]
        solved = _nearly_solved(model, tables)
        products = jnp.stack([solved, *(_down(kernel, solved) for kernel in genotypes)])
        explained = jnp.einsum(
            "tgjk,ejk->tge", jnp.einsum("gitj,itk->tgjk", products, solved), kernels
        )
        private = (errors[:, None] * solved * solved).sum((0, 2))

        def updated(weights: Array, forms: Array) -> Array:
            ratio = (jnp.abs(forms[0]) + 1e-3) / (jnp.abs(forms[1:]).mean(0) + 1e-3)
            # The ratios are near 1 where a term is small, so they are taken to a power.
            return weights * jnp.exp(jnp.tanh(_POWER * jnp.log(ratio)))

        return jax.tree.map(updated, variances, Variances(explained, private)), None

    pairs = jnp.full(
        (len(genotypes) + 1, len(kernels)), 0.8 / (len(genotypes) + 1) / len(kernels), y.dtype
    )
    # A plain constant would lie on no mesh, and a sharded `vmap` could not carry it.
    first = Variances(pairs, 0 * pairs[0, 0] + 0.2)
    return lax.scan(jax.checkpoint(round_), first, length=_ROUNDS)[0]


def _nearly_solved(model: Model, tables: Stack) -> Stack:
    """A few steps of conjugate gradients. From the last round's solution they would be chaotic."""

    def dot(a: Stack, b: Stack) -> Array:
        return (a * b).sum((0, 2))[:, None]

    def step(state: tuple, _: None) -> tuple[tuple, None]:
        solved, residual, direction, old = state
        preconditioned = model.roughly_solved(residual)
        size = dot(residual, preconditioned)
        direction = preconditioned + size / (old + _SOLVED) * direction
        product = model.contrasts(model.times(direction))
        length = size / (dot(direction, product) + _SOLVED)
        return (solved + length * direction, residual - length * product, direction, size), None

    zero = jnp.zeros_like(tables)
    start = zero, model.contrasts(tables), zero, dot(zero, zero) + 1
    return lax.scan(step, start, length=_STEPS)[0][0]
