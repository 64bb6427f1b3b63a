"""Which cells of a mask are linked by shared rows and columns. NumPy only."""

from typing import Any

import numpy as np
from jaxtyping import Bool
from scipy import sparse
from scipy.sparse import csgraph


def linked_to(observed: Bool[np.ndarray, "n p"], column: int) -> Bool[np.ndarray, " p"]:
    """The environments that a chain of observed cells joins to this one."""
    groups = csgraph.connected_components(_graph(observed), directed=False)[1][len(observed) :]
    return groups == groups[column]


def largest_group(observed: Bool[np.ndarray, "n p"]) -> Bool[np.ndarray, "n p"]:
    """The cells that are linked to the fullest column."""
    return observed & linked_to(observed, int(observed.sum(0).argmax()))


def linked_part(observed: Bool[np.ndarray, "n p"]) -> tuple[Any, Any] | None:
    """The rows and columns of that group; None unless two of its cells can be spared."""
    group = largest_group(observed)
    rows, columns = group.any(1), group.any(0)
    return (rows, columns) if group.sum() > rows.sum() + columns.sum() else None


def relinked(
    rng: np.random.Generator, kept: Bool[np.ndarray, "n p"], known: Bool[np.ndarray, "n p"]
) -> Bool[np.ndarray, "n p"]:
    """`kept`, with the fewest other cells, drawn at random, that link all that `known` links."""
    costs = np.where(kept[known], 1, 2 + rng.random(known.sum()))
    ends = np.sort(csgraph.minimum_spanning_tree(_graph(known, costs)).nonzero(), 0)
    linked = kept & known
    linked[ends[0], ends[1] - len(known)] = True
    return linked


def _graph(cells: Bool[np.ndarray, "n p"], costs: np.ndarray | None = None) -> sparse.csr_array:
    """An edge from row i to column j, which is node n + j, for each cell."""
    (n, p), columns = cells.shape, np.nonzero(cells)[1].astype(np.int32)
    starts = np.cumsum(np.concatenate([[0], cells.sum(1), np.zeros(p, int)]), dtype=np.int32)
    costs = np.ones(len(columns)) if costs is None else costs
    return sparse.csr_array((costs, n + columns, starts), (n + p, n + p))
