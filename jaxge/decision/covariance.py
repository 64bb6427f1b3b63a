"""The covariance of plots or cell means, as far as it lies within single genotypes.

    V = R + U U'

R is the diagonal of the residual variances, and U holds the indicators of random terms, each times
its standard deviation. By Woodbury's identity, with T = (I + U' R^-1 U)^-1,

    V^-1 = R^-1 - R^-1 U T U' R^-1

No term links two genotypes, so T falls into small blocks.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from jaxge.decision.units import Codes, PerUnit


def indicators(codes: Codes, levels: int | None = None) -> sparse.csr_array:
    """A row for each unit, with a 1 in the column of its level."""
    count = len(codes)
    shape = count, levels or codes.max() + 1
    return sparse.csr_array((np.ones(count), codes, np.arange(count + 1)), shape)


class Covariance:
    """V, from the residual variances, and the terms' levels and variances by name."""

    def __init__(
        self, noise: PerUnit, terms: Mapping[str, Codes], variances: Mapping[str, float]
    ) -> None:
        self.precision = sparse.diags_array(1 / noise)
        scaled = [variances[name] ** 0.5 * indicators(codes) for name, codes in terms.items()]
        self.loadings = sparse.hstack([*scaled, sparse.csr_array((len(noise), 1))], "csr")
        self.weighted = self.precision @ self.loadings
        identity = sparse.eye_array(self.loadings.shape[1])
        self.inner = _inverse_by_blocks(identity + self.loadings.T @ self.weighted)

    def solve(self, values: PerUnit) -> PerUnit:
        """V^-1 values."""
        return self.precision @ values - self.weighted @ (self.inner @ (self.weighted.T @ values))

    def between(self, left: Any, right: Any) -> sparse.csr_array:
        """The product left' V^-1 right of two sparse matrices."""
        absorbed = (self.weighted.T @ left).T @ self.inner @ (self.weighted.T @ right)
        return left.T @ self.precision @ right - absorbed

    def inverse_diagonal(self, units: np.ndarray) -> np.ndarray:
        """The diagonal of V^-1 at these positions."""
        rows = self.weighted[units]
        return self.precision.diagonal()[units] - ((rows @ self.inner) * rows).sum(1)


def _inverse_by_blocks(matrix: Any) -> sparse.csr_array:
    """Of a sparse matrix that is block diagonal in some order. Blocks of one size go together."""
    entries = sparse.coo_array(matrix)
    block = connected_components(entries, directed=False)[1]
    sizes = np.bincount(block)[block]
    order, place = np.lexsort((block, sizes)), np.zeros_like(block)
    parts = []
    for size in np.unique(sizes):
        members = order[sizes[order] == size].reshape(-1, size)
        place[members] = np.arange(members.size).reshape(members.shape)
        inside, stack = sizes[entries.row] == size, np.zeros((members.size, size))
        stack[place[entries.row[inside]], place[entries.col[inside]] % size] = entries.data[inside]
        inverses = np.linalg.inv(stack.reshape(-1, size, size))
        parts.append((inverses.ravel(), members.repeat(size), members.repeat(size, 0).ravel()))
    values, rows, columns = map(np.concatenate, zip(*parts, strict=True))
    return sparse.csr_array((values, (rows, columns)), matrix.shape)
