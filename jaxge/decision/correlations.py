"""The genetic and the error correlations of traits.

Each is a posterior mean, for one pair of traits at their own variances. An error correlation is 0
or uniform. A genetic one is 0, equal to the error correlation, or uniform. In the first two cases
the traits say little about each other, so a trial that cannot show more gets nearly the separate
BLUPs. The odds of these cases are even for two traits; with more, the other pairs inform them.
"""

import itertools
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxge.mixed.posterior import Records

Matrix = Float[np.ndarray, "traits traits"]
Matrices = Float[np.ndarray, "n traits traits"]
# The correlations with a prior weight of their own, and the log likelihood of any; None if unknown.
Pair = tuple[list[float], Callable[[np.ndarray], np.ndarray]] | None
# The least eigenvalue of a matrix of correlations. It is a judgement that keeps a trait which was
# computed from others from magnifying the small ways in which their separate fits disagree.
_LEAST = 0.02
_GRID, _ROUNDS = np.linspace(_LEAST - 1, 1 - _LEAST, 197), 30


def error_correlations(cells: Sequence[pd.DataFrame]) -> Matrix:
    """Of a cell's interaction plus error, from the cells that two traits share.

    With r the correlation of their additive residuals on d degrees of freedom, the likelihood of a
    correlation c is about (1 - c^2)^(d/2) / (1 - c r)^(d - 1/2) (Jeffreys).
    """
    keys = ["genotype", "environment"]
    tables = [each.dropna(subset="value").set_index(keys) for each in cells]

    def of_pair(s: int, t: int) -> Pair:
        first, second = tables[s].align(tables[t], "inner", axis=0)
        codes = [pd.factorize(first.index.codes[k])[0] for k in (1, 0)]
        df = len(first) + 1 - sum(each.max(initial=0) + 1 for each in codes)
        if df < 2:
            return None
        weights, residuals = 1 / (first["sd"] * second["sd"]).to_numpy(), []
        for table in (first, second):
            rest = (table["value"] - table["level"]).to_numpy()
            for group in codes * 3:
                rest = (
                    rest - (np.bincount(group, weights * rest) / np.bincount(group, weights))[group]
                )
            # Rounding errors, of a trait that is the same in every environment, are no residuals.
            residuals.append(rest * (np.abs(rest) > 1e-6 * table["sd"].to_numpy()) * weights**0.5)
        a, b = residuals
        r = a @ b / (np.sqrt(a @ a * (b @ b)) or 1)
        return [0], lambda c: df / 2 * np.log1p(-(c**2)) - (df - 0.5) * np.log1p(-c * r)

    return _matrix(of_pair, len(cells))[0]


def genetic_correlations(
    records: Records, signal: Matrices, noise: Matrices, errors: Matrix
) -> tuple[Matrix, Matrix]:
    """They and their standard errors, from the scores' likelihood with each trait's level free.

    The `records` have a column for each trait. A genotype's scores have the correlations
    `signal * genetic + noise * errors`.
    """

    def of_pair(s: int, t: int) -> Pair:
        if not signal[:, s, t].any():
            return None
        # For each trait: its column in the design of the two levels, and then its score.
        a, b = np.zeros((2, len(signal), 3))
        a[:, [0, 2]], b[:, 1:] = (
            np.c_[records.score_slope[:, k], records.score[:, k]] for k in (s, t)
        )
        squares = a[:, :, None] * a[:, None] + b[:, :, None] * b[:, None]
        products = a[:, :, None] * b[:, None] + b[:, :, None] * a[:, None]

        def likelihood(genetic: np.ndarray) -> np.ndarray:
            c = np.outer(genetic, signal[:, s, t]) + noise[:, s, t] * errors[s, t]
            left = 1 - c**2
            sums = np.tensordot(1 / left, squares, 1) - np.tensordot(c / left, products, 1)
            levels = np.linalg.det(sums[:, :2, :2])
            return -(np.log(left).sum(1) + np.log(levels) + np.linalg.det(sums) / levels) / 2

        return [0, errors[s, t]], likelihood

    return _matrix(of_pair, len(errors))


def _posteriors(
    likelihoods: Float[np.ndarray, "pairs values"],
) -> Float[np.ndarray, "pairs values"]:
    """From the log likelihoods of each pair's own values, and then of the grid.

    A case's prior odds are 1 plus the expected number of other pairs in it, as under a uniform
    prior for the cases' shares. Many unrelated traits would otherwise add up chance correlations.
    """
    points = likelihoods.shape[1] - len(_GRID)
    cases = np.eye(points + 1)[np.minimum(np.arange(likelihoods.shape[1]), points)]
    evidence = np.exp(likelihoods - likelihoods.max(1, keepdims=True)) / (cases @ cases.sum(0))
    chances = 0 * evidence
    for _ in range(_ROUNDS):
        chances = evidence * (1 + (chances.sum(0) - chances) @ cases @ cases.T)
        chances /= chances.sum(1, keepdims=True)
    return chances


def _matrix(of_pair: Callable[[int, int], Pair], count: int) -> tuple[Matrix, Matrix]:
    """With its eigenvalues raised to the least, since pairs need not fit together; and its sd."""
    matrix, sd, found = np.eye(count), np.zeros((count, count)), []
    for s, t in itertools.combinations(range(count), 2):
        if pair := of_pair(s, t):
            found.append((s, t, values := np.r_[pair[0], _GRID], pair[1](values)))
    if found:
        rows, columns, values, likelihoods = map(np.array, zip(*found, strict=True))
        chances, both = _posteriors(likelihoods), ((rows, columns), (columns, rows))
        matrix[both] = means = (chances * values).sum(1)
        sd[both] = np.sqrt((chances * (values - means[:, None]) ** 2).sum(1))
    values, vectors = np.linalg.eigh(matrix)
    matrix += vectors * np.maximum(_LEAST - values, 0) @ vectors.T
    return matrix / np.sqrt(np.outer(np.diag(matrix), np.diag(matrix))), sd
